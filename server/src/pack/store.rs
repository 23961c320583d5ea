//! The packing and the packed pages on disk.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, bail};
use bdisk_daemon::state::{Lock, StateDir, StateFile, Stored};
use bdisk_protocol::ObjectRef;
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

    /// Reads and checks a page. A damaged one is removed, so that the next start builds it again.
    pub(crate) fn load(&self, page: ObjectRef) -> anyhow::Result<Vec<u8>> {
        let path = self.path_of(page);
        let bytes = fs::read(&path)
            .with_context(|| format!("cannot read {}; a restart packs it again", path.display()))?;
        if ObjectRef::of(&bytes) != page {
            fs::remove_file(&path)
                .with_context(|| format!("cannot remove the damaged {}", path.display()))?;
            bail!("{} was damaged; a restart packs it again", path.display());
        }
        Ok(bytes)
    }

    pub(super) fn has(&self, page: ObjectRef) -> bool {
        fs::metadata(self.path_of(page)).is_ok_and(|file| file.len() == u64::from(page.len))
    }

    pub(super) fn put(&self, page: ObjectRef, bytes: &[u8]) -> anyhow::Result<()> {
        let path = self.path_of(page);
        fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))
    }

    /// Records the packing, and only then removes the pages that it does not use.
    pub(super) fn commit(&self, packing: &Packing, digests: &Digests) -> anyhow::Result<()> {
        self.write(PACKING, packing)?;
        self.write(DIGESTS, digests)?;
        let used: HashSet<OsString> = packing
            .pages
            .iter()
            .flatten()
            .map(|page| page.object.id.to_string().into())
            .collect();
        let is_page = |name: &OsString| {
            name.to_str()
                .is_some_and(|name| name.parse::<bdisk_protocol::ObjectId>().is_ok())
        };
        let tidy = || {
            fs::read_dir(&self.pages)?.try_for_each(|entry| match entry?.file_name() {
                name if is_page(&name) && !used.contains(&name) => {
                    fs::remove_file(self.pages.join(name))
                }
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
