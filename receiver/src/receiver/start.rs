//! Setting a receiver up, and giving it what an earlier run has left.
//!
//! Make all these calls before the first event is polled, and [`Receiver::restore`] last. Until then nothing is removed.

use std::sync::Arc;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::directory::{Directory, Version};

use super::Receiver;
use crate::assemble::SymbolStore;
use crate::cache::{Occasion, RequestHistory};
use crate::holds::{FileChange, LocalCopy, Location, Written};
use crate::rejected::Rejected;
use crate::stock::MirrorNeeds;

/// The directories that an earlier run had in use.
#[derive(Default)]
pub struct Saved {
    /// The newest version known to have been in use. No older one is taken.
    pub floor: Version,
    /// The directory in use, without any shards that were damaged.
    pub current: Option<Directory>,
    /// The directories whose files were still being served, the newest first.
    pub superseded: Vec<Arc<Directory>>,
}

/// How a file of an earlier run stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Survived {
    /// A sync has covered the file.
    Synced,
    /// The file is newer than the last sync. The caller has checked it, but a power cut could still take it.
    Unsynced,
}

impl<S: SymbolStore> Receiver<S> {
    /// Lets the policy that the server has planned for go before the one in the settings.
    pub fn follow_planned_policy(&mut self) {
        self.stock.cache.follow_planned_policy();
    }

    /// Says that the caller keeps a mirror, and will call [`want_for_mirror`](Self::want_for_mirror) for each directory.
    pub fn attach_mirror(&mut self) {
        self.stock.mirror = MirrorNeeds::Undecided;
    }

    /// Says that the caller keeps the catalogue, and holds these parts of it.
    pub fn want_catalogue(&mut self, held_parts: impl IntoIterator<Item = ObjectRef>) {
        self.stock
            .directories
            .change_held_parts(|held| held.extend(held_parts));
    }

    /// Takes the requests that [`take_unsaved_history`](Self::take_unsaved_history) gave in an earlier run.
    pub fn restore_history(&mut self, history: RequestHistory) {
        self.stock.cache.history = history;
    }

    /// Takes a page that an earlier run left on disk as it was aired. Give those in the cache first.
    pub fn restore_page(&mut self, page: ObjectRef, location: Location, survived: Survived) {
        let written = self.written_as(survived);
        let table = &mut self.stock.holds.table;
        if table.by_tag(page.id.tag()).is_some() {
            return table.remove_stray(page, FileChange::Remove(location));
        }
        let fits = table.totals().cached_bytes + u64::from(page.len) <= self.stock.cache.size();
        table.add_aired(page, location, written);
        if location == Location::Cache && fits {
            table.update(page, |state| state.is_cached = true);
        } else {
            self.stock.keep_provisionally(page);
        }
    }

    /// Takes a copy that an earlier run left in the spool, after the pages.
    pub fn restore_copy(&mut self, page: ObjectRef, copy: LocalCopy, survived: Survived) {
        let written = self.written_as(survived);
        let table = &mut self.stock.holds.table;
        let known = table.by_tag(page.id.tag());
        if known.is_some_and(|state| state.page != page || state.files.copy.is_some()) {
            return table.remove_stray(page, FileChange::RemoveCopy(copy.content));
        }
        if table.has(page) && !table.is_safe(page) {
            // This may be the patched copy that the page was about to replace.
            self.syncing.drop_copy_after_sync(page);
        }
        table.add_copy(page, copy, written);
        self.stock.keep_provisionally(page);
    }

    /// Takes the directories of an earlier run, and so decides which of its pages stay.
    pub fn restore(&mut self, saved: Saved) -> Result<(), Rejected> {
        self.tuner.refuse_older_than(saved.floor);
        self.stock
            .directories
            .next
            .restore(saved.floor, saved.current)?;
        match self.stock.directories.next.take_complete() {
            Some(directory) => {
                self.install(directory, saved.superseded, Occasion::Restart)?;
                self.stock.keep_unfinished();
            }
            None => self.wishes.on_directory(&mut self.stock, &self.stale),
        }
        self.stock.directories.await_catalogue();
        Ok(())
    }

    fn written_as(&mut self, survived: Survived) -> Written {
        match survived {
            Survived::Synced => Written::As(0),
            Survived::Unsynced => self.stock.holds.table.next_write(),
        }
    }
}
