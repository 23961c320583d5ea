//! Carrying out what the receiver decides about the disk, in its order and outside its lock.
//!
//! Changes are queued while the receiver's lock is held, which fixes their order. The thread that queued them applies
//! them after it has let the lock go. So the disk may be a moment behind the receiver: whoever writes a file, or fails
//! to read one, applies the queue first.

use std::collections::VecDeque;
use std::io;
use std::sync::Mutex;

use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::packet::ObjectKey;
use bdisk_receiver::{Location, PageMove, SpillChange};

use super::pages::PageFolders;
use super::scratch::Scratch;

pub(crate) enum DiskChange {
    Page(PageMove),
    Symbols(SpillChange),
    ResizeScratch(u64),
}

/// A change that the disk has refused.
pub(crate) enum Failure {
    Move(PageMove, io::Error),
    Spill(ObjectKey),
}

/// The cache and the spool.
pub(crate) struct Store {
    pub(crate) pages: PageFolders,
    pub(crate) scratch: Scratch,
    queue: Mutex<VecDeque<DiskChange>>,
    /// Held while changes are applied, so that two threads cannot overtake one another.
    applying: Mutex<()>,
}

impl Store {
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<Store> {
        let pages = PageFolders::open(state)?;
        Ok(Store {
            scratch: Scratch::new(pages.folder(Location::Spool).into()),
            pages,
            queue: Mutex::default(),
            applying: Mutex::default(),
        })
    }

    /// Touches no file, so it may be called under the receiver's lock.
    pub(crate) fn enqueue(&self, change: DiskChange) {
        lock(&self.queue).push_back(change);
    }

    /// Returns when every change that was queued before the call has been made, or has failed.
    pub(crate) fn apply_queued(&self) -> Vec<Failure> {
        let _in_order = lock(&self.applying);
        let changes = std::mem::take(&mut *lock(&self.queue));
        changes
            .into_iter()
            .filter_map(|change| self.apply(change).err())
            .collect()
    }

    /// Writes one of the pages that are kept in memory to the disk, and gives it. `None` if there is none.
    pub(crate) fn write_from_memory(&self) -> io::Result<Option<ObjectRef>> {
        // The page must not be moved or removed while it is written.
        let _in_order = lock(&self.applying);
        self.pages.write_from_memory()
    }

    fn apply(&self, change: DiskChange) -> Result<(), Failure> {
        match change {
            DiskChange::Page(change) => self
                .pages
                .apply(change)
                .map_err(|error| Failure::Move(change, error)),
            DiskChange::Symbols(SpillChange::Append(object, bytes)) => self
                .pages
                .append_symbols(object, &bytes)
                .map_err(|_| Failure::Spill(object)),
            DiskChange::Symbols(SpillChange::Remove(object)) => {
                self.pages.remove_symbols(object);
                Ok(())
            }
            DiskChange::ResizeScratch(len) => {
                self.scratch.resize(len);
                Ok(())
            }
        }
    }
}
