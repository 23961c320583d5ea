//! What the mirror has written. A record goes in before its bytes do, and proves nothing until the
//! bytes have been hashed, so a crash at any moment neither disowns a file nor vouches for one.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_protocol::limits::MAX_OBJECT_LEN;
use bdisk_protocol::{ObjectId, SitePath};
use serde::{Deserialize, Serialize};

/// The hash of the mirror's path, then records of a path and a [`Piece`], in bincode.
const LEDGER: StateFile = StateFile {
    name: "mirror",
    format: 1,
};
const MAX_RECORD_LEN: usize = 16 << 10;

/// A small file, or a piece of a large one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Piece {
    pub(super) offset: u64,
    pub(super) len: u32,
    /// The file's date, in seconds since 1970.
    pub(super) modified: u64,
    /// The page that the piece came in.
    pub(super) page: ObjectId,
    /// The hash of the piece's own bytes.
    pub(super) hash: ObjectId,
}

impl Piece {
    /// The piece's bytes, if `file` holds them.
    pub(super) fn read(self, file: &File) -> Option<Vec<u8>> {
        // The length comes from a record, which may be damaged.
        if self.len as usize > MAX_OBJECT_LEN {
            return None;
        }
        let mut content = vec![0; self.len as usize];
        file.read_exact_at(&mut content, self.offset).ok()?;
        (ObjectId::of(&content) == self.hash).then_some(content)
    }
}

/// The state file that records each piece that the mirror writes.
pub(super) struct Ledger {
    state: StateDir,
    /// The hash of the mirror's path. A ledger for another folder is ignored.
    owner: ObjectId,
    /// The ledger, open for appending. `None` until it has been written anew, and after a write has failed.
    file: Option<File>,
    /// How many records the file holds, obsolete ones included.
    records: usize,
}

/// Appends records to `out`, and says how many.
fn encode<'a>(records: impl Iterator<Item = (&'a SitePath, Piece)>, out: &mut Vec<u8>) -> usize {
    let mut count = 0;
    for record in records {
        if bincode::serde::encode_into_std_write(record, out, bincode::config::standard()).is_ok() {
            count += 1;
        }
    }
    count
}

impl Ledger {
    /// Reads the ledger of the folder `mirror`. Also gives the pieces recorded for each path, the oldest first.
    pub(super) fn open(
        state: &StateDir,
        mirror: &Path,
    ) -> anyhow::Result<(Ledger, BTreeMap<SitePath, Vec<Piece>>)> {
        let owner = ObjectId::of(mirror.as_os_str().as_bytes());
        let mut recorded: BTreeMap<_, Vec<_>> = BTreeMap::new();
        if let Stored::Body(body) = state.read(LEDGER)? {
            let mut rest = body.strip_prefix(owner.as_bytes()).unwrap_or_default();
            let config = bincode::config::standard().with_limit::<MAX_RECORD_LEN>();
            while let Ok(((path, piece), len)) =
                bincode::serde::decode_from_slice::<(SitePath, Piece), _>(rest, config)
            {
                recorded
                    .entry(path)
                    .or_insert_with(|| Vec::with_capacity(1))
                    .push(piece);
                rest = &rest[len..];
            }
        }
        Ok((
            Ledger {
                state: state.clone(),
                owner,
                file: None,
                records: 0,
            },
            recorded,
        ))
    }

    /// Whether the ledger should be written anew, given how many of its records still count.
    pub(super) fn is_due(&self, live: usize) -> bool {
        self.file.is_none() || self.records > 2 * live + 100
    }

    /// Replaces all records with these.
    pub(super) fn rewrite<'a>(
        &mut self,
        records: impl Iterator<Item = (&'a SitePath, Piece)>,
    ) -> anyhow::Result<()> {
        let mut body = self.owner.as_bytes().to_vec();
        self.records = encode(records, &mut body);
        self.file = None;
        self.state.write(LEDGER, &body)?;
        self.file = Some(self.state.append_to(LEDGER)?);
        Ok(())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.as_ref().map_or(Ok(()), File::sync_data)
    }

    /// Adds records. After a failed write nothing more is added until a rewrite, since no record that
    /// follows a torn one could be read.
    pub(super) fn append<'a>(
        &mut self,
        records: impl Iterator<Item = (&'a SitePath, Piece)>,
    ) -> io::Result<()> {
        let mut bytes = Vec::new();
        self.records += encode(records, &mut bytes);
        let file = self
            .file
            .as_mut()
            .ok_or_else(|| io::Error::other("the state folder cannot be written"))?;
        file.write_all(&bytes).inspect_err(|_| self.file = None)
    }
}
