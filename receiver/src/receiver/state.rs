//! How the receiver stands, for status pages and for saving.

use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::address::Address;
use bdisk_protocol::directory::{Directory, Version};
use bdisk_protocol::{ObjectRef, Tag};
use bdisk_strategy::policy::PolicyKind;

use super::Receiver;
use crate::air::Signal;
use crate::assemble::SymbolStore;
use crate::cache::RequestHistory;
use crate::directory::Directories;
use crate::holds::{PageFiles, PageState, Reason};
use crate::requests::{Availability, Standing, availability_of, standing_of};

impl<S: SymbolStore> Receiver<S> {
    /// The directory in use, and any that is coming in.
    pub fn directories(&self) -> &Directories {
        &self.stock.directories
    }

    /// The directories whose files are still served in place of newer ones, the newest first. Save them with the one in use.
    pub fn superseded_directories(&self) -> Vec<Arc<Directory>> {
        self.stale.directories()
    }

    /// The newest version that the server has been heard to send.
    pub fn announced_version(&self) -> Option<Version> {
        self.tuner.announced()
    }

    /// Whether the server is heard.
    pub fn signal(&self) -> &Signal {
        &self.signal
    }

    /// The policy in use.
    pub fn policy(&self) -> PolicyKind {
        self.stock
            .cache
            .policy_kind(self.stock.directories.current())
    }

    /// The most that the cache may hold, in bytes.
    pub fn cache_size(&self) -> u64 {
        self.stock.cache.size()
    }

    /// The bytes of the pages that the policy has chosen.
    pub fn cached_bytes(&self) -> u64 {
        self.stock.holds.table.totals().cached_bytes
    }

    /// The bytes of the spool that are taken, or set aside for pages that have yet to come.
    pub fn spool_bytes(&self) -> u64 {
        self.stock.holds.total()
    }

    /// How many more bytes of patched copies the spool could take.
    pub fn room_for_patched(&self) -> u64 {
        self.stock.holds.room_for(Reason::Patched)
    }

    /// The requests that the policy has heard of.
    pub fn history(&self) -> &RequestHistory {
        &self.stock.cache.history
    }

    /// A copy of the history to save, if it has changed since the last one was taken.
    pub fn take_unsaved_history(&mut self) -> Option<RequestHistory> {
        self.stock.cache.history.take_unsaved()
    }

    /// Takes word that the last copy of the history could not be saved.
    pub fn handle_unsaved_history(&mut self) {
        self.stock.cache.history.mark_unsaved();
    }

    /// Whether a page can be read now.
    pub fn has_page(&self, page: ObjectRef) -> bool {
        self.stock.holds.table.has(page)
    }

    /// The bytes of the pages of the directory in use that could not be read after a power cut.
    pub fn missing_len(&self) -> u64 {
        let pages = self
            .directories()
            .current()
            .into_iter()
            .flat_map(|current| current.pages());
        let missing = pages.filter(|&page| !self.stock.holds.table.is_safe(page));
        missing.map(|page| u64::from(page.len)).sum()
    }

    /// Whether the policy has chosen a page, so that it stays though nothing holds it.
    pub fn is_cached(&self, page: ObjectRef) -> bool {
        self.stock
            .holds
            .table
            .get(page)
            .is_some_and(|state| state.is_cached)
    }

    /// The page on disk that has this tag. Patches name their bases so.
    pub fn page_on_disk(&self, tag: Tag) -> Option<ObjectRef> {
        let state = self.stock.holds.table.by_tag(tag);
        state
            .filter(|state| state.is_on_disk())
            .map(|state| state.page)
    }

    /// All pages on disk, the least recently used first.
    pub fn pages_on_disk(&self) -> Vec<ObjectRef> {
        self.stock.holds.table.on_disk()
    }

    /// Where to read a page. A copy is quicker to inflate than the page as aired. `None` if it is not on disk.
    pub fn files_of(&self, page: ObjectRef) -> Option<PageFiles> {
        let state = self.stock.holds.table.get(page);
        state
            .filter(|state| PageState::is_on_disk(state))
            .map(|state| state.files)
    }

    /// Whether the file at an address is here, or when it will be. This is no request for it.
    pub fn availability(&self, address: &Address) -> Availability {
        availability_of(address, &self.stock, &self.stale)
    }

    /// How the file at an address stands, with all that it may embed or play. This is no request for it.
    pub fn standing(&self, address: &Address) -> Standing {
        standing_of(address, &self.stock, &self.stale)
    }

    /// How long until those of `pages` that are not on disk have aired, if that is known.
    pub fn time_until(&self, pages: impl IntoIterator<Item = ObjectRef>) -> Option<Duration> {
        self.stock.time_until(pages)
    }
}
