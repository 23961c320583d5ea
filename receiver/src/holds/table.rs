//! Every page that is on disk or awaited, with running totals and the moves that follow from changes.

use std::collections::{BTreeSet, VecDeque};

use bdisk_protocol::{ObjectRef, Tag};
use foldhash::HashMap;

use super::page::{
    AiredFile, CopyFile, FileChange, LocalCopy, Location, PageMove, PageState, Written,
};
use super::reason::{ByReason, Reason};

/// Sums over all pages.
#[derive(Default)]
pub(crate) struct Totals {
    /// The bytes of the spool that pages take or have set aside, by the reason that each is charged to.
    pub(crate) spool: ByReason<u64>,
    pub(crate) cached_bytes: u64,
    /// The pages of which there is only a copy.
    pub(crate) patched_pages: u64,
    /// The pages that are needed and have yet to come.
    pub(crate) awaited_pages: u64,
}

impl Totals {
    /// Calls `apply` with each sum that the page counts in, and what it counts there.
    fn count(&mut self, state: &PageState, apply: impl Fn(&mut u64, u64)) {
        if let Some(reason) = state.charged_to() {
            apply(&mut self.spool[reason], state.spool_len(reason));
        }
        apply(&mut self.spool[Reason::Derived], state.derived_len());
        if state.is_cached {
            apply(&mut self.cached_bytes, state.page.len.into());
        }
        if state.is_patched() {
            apply(&mut self.patched_pages, 1);
        }
        if !state.is_on_disk() && state.is_needed() {
            apply(&mut self.awaited_pages, 1);
        }
    }
}

/// The state of each page, by its tag.
///
/// A page that loses its last hold is not removed at once, but at the next [`PageTable::plan_moves`]. So one step of
/// the receiver may let go of pages and hold them again, in any order.
///
/// Pages are read by their whole hash, so two with one tag could fail a request but not falsify it.
pub(crate) struct PageTable {
    pages: HashMap<Tag, PageState>,
    totals: Totals,
    /// The pages that have a copy.
    copies: BTreeSet<ObjectRef>,
    /// The pages that a change has left in the wrong place. A later change may have put that right.
    misplaced: Vec<Tag>,
    moves: VecDeque<PageMove>,
    /// The number of the last write.
    writes: u64,
    /// The number of the last write that a sync has covered. It is `u64::MAX` for a caller that never syncs, as in a simulation.
    synced_writes: u64,
}

impl PageTable {
    /// A table in which every write is safe at once.
    pub(crate) fn new() -> PageTable {
        PageTable {
            pages: HashMap::default(),
            totals: Totals::default(),
            copies: BTreeSet::new(),
            misplaced: Vec::new(),
            moves: VecDeque::new(),
            writes: 0,
            synced_writes: u64::MAX,
        }
    }

    pub(crate) fn totals(&self) -> &Totals {
        &self.totals
    }

    /// The page with this tag, whatever its length and the rest of its hash.
    pub(crate) fn by_tag(&self, tag: Tag) -> Option<&PageState> {
        self.pages.get(&tag)
    }

    pub(crate) fn get(&self, page: ObjectRef) -> Option<&PageState> {
        self.by_tag(page.id.tag())
            .filter(|state| state.page == page)
    }

    /// Whether the page can be read now.
    pub(crate) fn has(&self, page: ObjectRef) -> bool {
        self.get(page).is_some_and(PageState::is_on_disk)
    }

    pub(crate) fn has_all(&self, pages: &[ObjectRef]) -> bool {
        pages.iter().all(|&page| self.has(page))
    }

    /// Whether the page can be read after a power cut too.
    pub(crate) fn is_safe(&self, page: ObjectRef) -> bool {
        self.get(page)
            .is_some_and(|state| state.is_safe(self.synced_writes))
    }

    pub(crate) fn is_synced(&self, written: Written) -> bool {
        written.is_safe(self.synced_writes)
    }

    pub(crate) fn are_safe(&self, pages: &[ObjectRef]) -> bool {
        pages.iter().all(|&page| self.is_safe(page))
    }

    /// The pages on disk, the least recently used first.
    pub(crate) fn on_disk(&self) -> Vec<ObjectRef> {
        let mut states: Vec<_> = self
            .pages
            .values()
            .filter(|state| state.is_on_disk())
            .collect();
        states.sort_unstable_by_key(|state| (state.last_use, state.page));
        states.into_iter().map(|state| state.page).collect()
    }

    /// The pages that have a copy.
    pub(crate) fn with_copies(&self) -> impl Iterator<Item = &PageState> {
        self.copies.iter().filter_map(|&page| self.get(page))
    }

    /// Changes a page's state, which is made if there is none, and keeps the totals right.
    pub(crate) fn update(&mut self, page: ObjectRef, change: impl FnOnce(&mut PageState)) {
        let tag = page.id.tag();
        let state = self
            .pages
            .entry(tag)
            .or_insert_with(|| PageState::new(page));
        self.totals.count(state, |sum, amount| *sum -= amount);
        change(state);
        self.totals.count(state, |sum, amount| *sum += amount);
        if state.is_misplaced() {
            self.misplaced.push(tag);
        }
    }

    /// Numbers a write that has just been made.
    pub(crate) fn next_write(&mut self) -> Written {
        self.writes += 1;
        Written::As(self.writes)
    }

    pub(crate) fn writes(&self) -> u64 {
        self.writes
    }

    pub(crate) fn has_unsynced_writes(&self) -> bool {
        self.writes > self.synced_writes
    }

    /// The writes up to this number are safe, and no others.
    pub(crate) fn set_synced_writes(&mut self, number: u64) {
        self.synced_writes = number;
    }

    /// Treats a page as if it had just been written, so that it is safe only after the next sync.
    pub(crate) fn mark_unsynced(&mut self, page: ObjectRef) {
        let written = self.next_write();
        self.update(page, |state| {
            if let Some(file) = &mut state.files.aired
                && file.written != Written::InMemory
            {
                file.written = written;
            }
            if let Some(file) = &mut state.files.copy {
                file.written = written;
            }
        });
    }

    pub(crate) fn add_aired(&mut self, page: ObjectRef, location: Location, written: Written) {
        self.update(page, |state| {
            state.files.aired = Some(AiredFile { location, written });
            state.awaited_since = None;
        });
    }

    pub(crate) fn add_copy(&mut self, page: ObjectRef, copy: LocalCopy, written: Written) {
        self.copies.insert(page);
        self.update(page, |state| {
            state.files.copy = Some(CopyFile { copy, written });
            state.awaited_since = None;
        });
    }

    /// Removes a page's copy, if it has one.
    pub(crate) fn remove_copy(&mut self, page: ObjectRef) {
        let Some(state) = self.get(page) else {
            return;
        };
        let Some(copy) = state.files.copy() else {
            return;
        };
        self.moves
            .push_back(state.to_move(FileChange::RemoveCopy(copy.content)));
        self.copies.remove(&page);
        self.update(page, |state| state.files.copy = None);
    }

    /// Removes a page's aired file, if it has one.
    pub(crate) fn remove_aired(&mut self, page: ObjectRef) {
        let Some(state) = self.get(page) else {
            return;
        };
        let Some(location) = state.files.location() else {
            return;
        };
        self.moves
            .push_back(state.to_move(FileChange::Remove(location)));
        self.update(page, |state| state.files.aired = None);
    }

    /// Removes a file that the caller has written and the table has not taken.
    pub(crate) fn remove_stray(&mut self, page: ObjectRef, change: FileChange) {
        self.moves.push_back(PageState::new(page).to_move(change));
    }

    /// Queues the moves that bring every page to where it belongs, and forgets those that nothing keeps.
    pub(crate) fn plan_moves(&mut self) {
        if self.misplaced.is_empty() {
            return;
        }
        let misplaced = std::mem::take(&mut self.misplaced);
        // Pages leave the cache before others enter it, so that it is never too full.
        for destination in [None, Some(Location::Spool), Some(Location::Cache)] {
            for &tag in &misplaced {
                if let Some(state) = self.by_tag(tag)
                    && state.destination() == destination
                {
                    self.move_to(state.page, destination);
                }
            }
        }
        self.misplaced.clear();
    }

    fn move_to(&mut self, page: ObjectRef, destination: Option<Location>) {
        let tag = page.id.tag();
        let Some(to) = destination else {
            self.remove_copy(page);
            self.remove_aired(page);
            // A page with no file and no hold counts in no total.
            self.pages.remove(&tag);
            return;
        };
        if let Some(state) = self.pages.get_mut(&tag)
            && let Some(file) = &mut state.files.aired
            && file.location != to
        {
            let from = std::mem::replace(&mut file.location, to);
            self.moves
                .push_back(state.to_move(FileChange::Rename { from, to }));
        }
    }

    pub(crate) fn poll_move(&mut self) -> Option<PageMove> {
        self.moves.pop_front()
    }
}
