//! The state folder: the packed pages, and the records that outlive the process.

pub(crate) mod edition;
pub(crate) mod identity;
pub(crate) mod logs;
mod record;
pub(crate) mod refresh;

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::{Context, bail};
use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::{Lock, StateDir, StateFile};
use bdisk_protocol::{ObjectId, ObjectRef};
use serde::Serialize;

pub(crate) use record::{Record, read};

/// The folder of the pages, each named by its hash.
pub(crate) const PAGES: &str = "pages";
const PADDING_ROOM: usize = 1500;

/// A state folder that this process has claimed.
pub(crate) struct Store {
    pub(crate) state: StateDir,
    pages: PathBuf,
    /// Pages that could not be read. They are built again, and stay until that has worked.
    unreadable: Mutex<HashSet<ObjectId>>,
    /// Of the pages that have matched their hash once. Hashing each airing would take a quarter of a fast server's time.
    checksums: Mutex<HashMap<ObjectId, u32>>,
    _lock: Lock,
}

impl Store {
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<Store> {
        Ok(Store {
            _lock: state.lock()?,
            pages: state.make_folder(PAGES)?,
            state: state.clone(),
            unreadable: Mutex::default(),
            checksums: Mutex::default(),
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
        let (checksum, known) = (
            crc32fast::hash(&bytes),
            lock(&self.checksums).get(&page.id).copied(),
        );
        if known != Some(checksum) && ObjectRef::of(&bytes) != page {
            fs::remove_file(&path)
                .with_context(|| format!("cannot remove the damaged {}", path.display()))?;
            bail!("{} was damaged", path.display());
        }
        lock(&self.checksums).insert(page.id, checksum);
        Ok(bytes)
    }

    pub(crate) fn has(&self, page: ObjectRef) -> bool {
        !lock(&self.unreadable).contains(&page.id)
            && fs::metadata(self.path_of(page)).is_ok_and(|file| file.len() == u64::from(page.len))
    }

    pub(crate) fn put(&self, page: ObjectRef, bytes: &[u8]) -> anyhow::Result<()> {
        let path = self.path_of(page);
        // The transmitter may be reading a page of this name.
        let draft = path.with_extension("draft");
        let written = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))?;
        lock(&self.unreadable).remove(&page.id);
        Ok(())
    }

    /// Removes every page but these.
    pub(crate) fn keep_only(&self, pages: impl Iterator<Item = ObjectRef>) -> anyhow::Result<()> {
        let used: HashSet<ObjectId> = pages.map(|page| page.id).collect();
        lock(&self.unreadable).retain(|id| used.contains(id));
        lock(&self.checksums).retain(|id, _| used.contains(id));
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

    pub(crate) fn write(&self, file: StateFile, value: &impl Serialize) -> anyhow::Result<()> {
        Record::of(value, None::<()>, self.state.path())?.write(&self.state, file)
    }
}
