//! The packing and the packed pages on disk.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, bail};
use bdisk_daemon::state::{Lock, StateDir, StateFile, Stored};
use bdisk_protocol::{ObjectId, ObjectRef};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Packing;
use crate::site::Digests;

/// Each holds the BLAKE3 hash of the rest, then one value in bincode.
const PACKING: StateFile = StateFile {
    name: "packing",
    format: 1,
};
const DIGESTS: StateFile = StateFile {
    name: "digests",
    format: 1,
};
const PADDING_ROOM: usize = 1500;
const MAX_DECODED_LEN: usize = 2_000_000_000;

/// A state folder that this process has claimed.
pub(crate) struct Store {
    state: StateDir,
    pages: PathBuf,
    _lock: Lock,
}

impl Store {
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<Store> {
        Ok(Store {
            _lock: state.lock()?,
            pages: state.make_folder("pages")?,
            state: state.clone(),
        })
    }

    /// Reads and checks a page. A damaged one is removed, so that the next scan builds it again.
    pub(crate) fn load(&self, page: ObjectRef) -> anyhow::Result<Vec<u8>> {
        let path = self.path_of(page);
        // The encoder pads the last symbol, and should find room for that.
        let mut bytes = Vec::with_capacity(page.len as usize + PADDING_ROOM);
        let read = File::open(&path)
            .and_then(|file| file.take(u64::from(page.len) + 1).read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read {}", path.display()))?;
        if ObjectRef::of(&bytes) != page {
            fs::remove_file(&path)
                .with_context(|| format!("cannot remove the damaged {}", path.display()))?;
            bail!("{} was damaged", path.display());
        }
        Ok(bytes)
    }

    pub(super) fn has(&self, page: ObjectRef) -> bool {
        fs::metadata(self.path_of(page)).is_ok_and(|file| file.len() == u64::from(page.len))
    }

    pub(super) fn put(&self, page: ObjectRef, bytes: &[u8]) -> anyhow::Result<()> {
        let path = self.path_of(page);
        // The transmitter may be reading a page of this name.
        let draft = path.with_extension("draft");
        let written = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Records what has changed.
    pub(super) fn commit(
        &self,
        packing: Option<&Packing>,
        digests: Option<&Digests>,
    ) -> anyhow::Result<()> {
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
    read(state, PACKING)
}

pub(super) fn read_digests(state: &StateDir) -> anyhow::Result<Digests> {
    read(state, DIGESTS)
}

/// Both files can be made again from the site, so damage costs only time.
fn read<T: DeserializeOwned + Default>(state: &StateDir, file: StateFile) -> anyhow::Result<T> {
    let decode = |body: &[u8]| {
        let (hash, value) = body.split_first_chunk::<32>()?;
        let config = bincode::config::standard().with_limit::<MAX_DECODED_LEN>();
        (blake3::hash(value) == *hash)
            .then(|| bincode::serde::decode_from_slice(value, config).ok())?
    };
    let value = match state.read(file)? {
        Stored::Missing => return Ok(T::default()),
        Stored::Damaged => None,
        Stored::Body(body) => decode(&body).map(|(value, _)| value),
    };
    Ok(value.unwrap_or_else(|| {
        tracing::warn!(
            "{} is damaged, and is made anew",
            state.path().join(file.name).display()
        );
        T::default()
    }))
}
