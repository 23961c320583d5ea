//! The packing and the packed pages on disk.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::{Context, bail};
use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::{Lock, StateDir, StateFile, Stored};
use bdisk_protocol::{ObjectId, ObjectRef};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Packing;
use crate::site::{Admitted, Digests};

/// Each holds the BLAKE3 hash of the rest, then one value in bincode.
const PACKING: StateFile = StateFile {
    name: "packing",
    format: 1,
};
const DIGESTS: StateFile = StateFile {
    name: "digests",
    format: 1,
};
const ADMITTED: StateFile = StateFile {
    name: "admitted",
    format: 1,
};
const PADDING_ROOM: usize = 1500;
const MAX_DECODED_LEN: usize = 2_000_000_000;

/// A state folder that this process has claimed.
pub(crate) struct Store {
    state: StateDir,
    pages: PathBuf,
    /// Pages that could not be read. They are built again, and stay until that has worked.
    unreadable: Mutex<HashSet<ObjectId>>,
    _lock: Lock,
}

impl Store {
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<Store> {
        Ok(Store {
            _lock: state.lock()?,
            pages: state.make_folder("pages")?,
            state: state.clone(),
            unreadable: Mutex::default(),
        })
    }

    /// Reads and checks a page. A damaged one is removed, so that the next scan builds it again.
    pub(crate) fn load(&self, page: ObjectRef) -> anyhow::Result<Vec<u8>> {
        let path = self.path_of(page);
        // The encoder pads the last symbol, and should find room for that.
        let mut bytes = Vec::with_capacity(page.len as usize + PADDING_ROOM);
        let read = File::open(&path)
            .and_then(|file| file.take(u64::from(page.len) + 1).read_to_end(&mut bytes));
        if read.is_err() {
            lock(&self.unreadable).insert(page.id);
        }
        read.with_context(|| format!("cannot read {}", path.display()))?;
        if ObjectRef::of(&bytes) != page {
            fs::remove_file(&path)
                .with_context(|| format!("cannot remove the damaged {}", path.display()))?;
            bail!("{} was damaged", path.display());
        }
        Ok(bytes)
    }

    pub(super) fn has(&self, page: ObjectRef) -> bool {
        !lock(&self.unreadable).contains(&page.id)
            && fs::metadata(self.path_of(page)).is_ok_and(|file| file.len() == u64::from(page.len))
    }

    pub(super) fn put(&self, page: ObjectRef, bytes: &[u8]) -> anyhow::Result<()> {
        let path = self.path_of(page);
        // The transmitter may be reading a page of this name.
        let draft = path.with_extension("draft");
        let written = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))?;
        lock(&self.unreadable).remove(&page.id);
        Ok(())
    }

    /// Records what has changed.
    pub(super) fn commit(
        &self,
        admitted: Option<&Admitted>,
        packing: Option<&Packing>,
        digests: Option<&Digests>,
    ) -> anyhow::Result<()> {
        // At 0 the record holds nothing that could be lost, so a full disk need not stop the site.
        match admitted.map(|admitted| (admitted.min_requests, self.write(ADMITTED, admitted))) {
            Some((0, Err(error))) => tracing::warn!("{error:#}"),
            Some((_, written)) => written?,
            None => {}
        }
        packing.map_or(Ok(()), |packing| self.write(PACKING, packing))?;
        // They only save time, so a full disk need not stop the site.
        if let Some(Err(error)) = digests.map(|digests| self.write(DIGESTS, digests)) {
            tracing::warn!("{error:#}");
        }
        Ok(())
    }

    /// Removes every page but these.
    pub(crate) fn keep_only(&self, pages: impl Iterator<Item = ObjectRef>) -> anyhow::Result<()> {
        let used: HashSet<ObjectId> = pages.map(|page| page.id).collect();
        lock(&self.unreadable).retain(|id| used.contains(id));
        let is_unused = |name: &str| {
            let draft_of = name.strip_suffix(".draft");
            draft_of
                .unwrap_or(name)
                .parse()
                .is_ok_and(|id| draft_of.is_some() || !used.contains(&id))
        };
        let tidy = || {
            fs::read_dir(&self.pages)?.try_for_each(|entry| match entry?.file_name().to_str() {
                Some(name) if is_unused(name) => fs::remove_file(self.pages.join(name)),
                _ => Ok(()),
            })
        };
        tidy().with_context(|| format!("cannot remove old pages from {}", self.pages.display()))
    }

    fn path_of(&self, page: ObjectRef) -> PathBuf {
        self.pages.join(page.id.to_string())
    }

    fn write(&self, file: StateFile, value: &impl Serialize) -> anyhow::Result<()> {
        let body = bincode::serde::encode_to_vec(value, bincode::config::standard())?;
        self.state
            .write(file, &[blake3::hash(&body).as_bytes(), &body[..]].concat())
    }
}

pub(super) fn read_packing(state: &StateDir) -> anyhow::Result<Packing> {
    read(state, PACKING).map(Option::unwrap_or_default)
}

pub(super) fn read_digests(state: &StateDir) -> anyhow::Result<Digests> {
    read(state, DIGESTS).map(Option::unwrap_or_default)
}

pub(super) fn read_admitted(state: &StateDir) -> anyhow::Result<Option<Admitted>> {
    read(state, ADMITTED)
}

/// Each file can be made again from the site and the others, so damage costs only time.
fn read<T: DeserializeOwned>(state: &StateDir, file: StateFile) -> anyhow::Result<Option<T>> {
    let decode = |body: &[u8]| {
        let (hash, value) = body.split_first_chunk::<32>()?;
        let config = bincode::config::standard().with_limit::<MAX_DECODED_LEN>();
        (blake3::hash(value) == *hash)
            .then(|| bincode::serde::decode_from_slice(value, config).ok())?
    };
    let value = match state.read(file)? {
        Stored::Missing => return Ok(None),
        Stored::Damaged => None,
        Stored::Body(body) => decode(&body).map(|(value, _)| value),
    };
    if value.is_none() {
        tracing::warn!(
            "{} is damaged, and is made anew",
            state.path().join(file.name).display()
        );
    }
    Ok(value)
}
