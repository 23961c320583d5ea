//! Pages on their way to the disk, and pages that turn out to be damaged there.

use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::ObjectKey;
use bdisk_protocol::{ObjectId, ObjectRef};

use super::Receiver;
use crate::assemble::SymbolStore;
use crate::holds::{FileChange, LocalCopy, Location, PageFiles, PageState, Reason, Written};
use crate::rejected::Rejected;
use crate::stock::MirrorNeeds;
use crate::update::Rebuild;

/// The memory for needed pages that a full disk has refused, and what each counts as at the least.
const MAX_IN_MEMORY_LEN: u64 = 16 << 20;
const MIN_IN_MEMORY_PAGE_LEN: u64 = 16 << 10;

/// A mirror's old page has no dates and types, so it must never pass for the page as aired.
/// It goes by this length, which no listed page has.
const MIRRORED_BASE_LEN: u32 = 0;

impl<S: SymbolStore> Receiver<S> {
    /// Takes the hash of a decoded page. Says whether to write the page to the spool, and then to
    /// call [`handle_stored`](Self::handle_stored).
    pub fn handle_page(&mut self, object: ObjectKey, page: ObjectRef) -> bool {
        let is_sound = page.id.tag() == object.tag;
        if !is_sound {
            self.assembler.forget(object, &mut self.symbols);
            self.reject(Rejected::Hash);
        }
        let is_kept = is_sound && self.begin_page(page);
        if !is_kept {
            self.decoded_pages.retain(|&other| other != object);
        }
        is_kept
    }

    /// As [`handle_page`](Self::handle_page), for a page that has come whole, as from an export.
    pub fn begin_page(&mut self, page: ObjectRef) -> bool {
        let is_kept = !self.pages_being_written.contains(&page) && self.stock.would_keep(page);
        if is_kept {
            self.pages_being_written.push(page);
        }
        is_kept
    }

    /// Takes word that a page is in the spool. If `is_stored` is false, it will not be, and the requests that wait for
    /// it are refused.
    pub fn handle_stored(&mut self, page: ObjectRef, is_stored: bool) {
        self.end_page_write(page);
        if is_stored {
            let written = self.stock.holds.table.next_write();
            self.add_aired(page, written);
        } else {
            self.requests.refuse_page(page, &mut self.stock);
        }
    }

    /// In place of [`handle_stored`](Self::handle_stored), takes word that the disk has refused a page.
    ///
    /// Says whether to keep the page in memory as if it lay in the spool, and to write it at the next sync.
    pub fn handle_refused(&mut self, page: ObjectRef) -> bool {
        let reason = match self.stock.holds.table.get(page) {
            Some(state) if state.is_needed() && !state.is_on_disk() => state.strongest_hold(),
            _ => None,
        };
        if reason.is_some_and(|reason| self.make_room_in_memory(page, reason)) {
            self.end_page_write(page);
            self.pages_in_memory.push(page);
            self.add_aired(page, Written::InMemory);
            true
        } else {
            self.handle_stored(page, false);
            false
        }
    }

    /// For a caller that is behind with writing: gives up a page that the mirror takes and nothing else needs, so that it
    /// is cached at its next airing. Says whether it is such a page.
    pub fn put_off(&mut self, page: ObjectRef) -> bool {
        let is_needed = self
            .stock
            .holds
            .table
            .get(page)
            .is_some_and(PageState::is_needed);
        let can_wait = self.stock.mirror.lacks(page.id.tag()) && !is_needed;
        if can_wait {
            self.end_page_write(page);
        }
        can_wait
    }

    /// Says whether to write a `copy` of a page to the spool, and then to call [`end_copy`](Self::end_copy).
    ///
    /// The copy is what patches have made of a page that is not on disk, or a quick one of a page that is slow to inflate.
    pub fn begin_copy(&mut self, page: ObjectRef, copy: LocalCopy) -> bool {
        let is_kept = !self.copies_being_written.contains(&page)
            && self.stock.would_keep_copy(page, copy.len);
        if is_kept {
            self.copies_being_written.push(page);
        }
        is_kept
    }

    /// As [`begin_copy`](Self::begin_copy), for an old page that a mirror has put together again from its files so that
    /// patches work without a cache. Gives the name to write it under.
    pub fn begin_mirrored_base(&mut self, id: ObjectId, copy: LocalCopy) -> Option<ObjectRef> {
        // A base only saves air, so it must not push out a page that a reader may have been told is here.
        let holds = &self.stock.holds;
        let room = holds
            .room_for(Reason::OldVersion)
            .min(holds.left_by(Reason::Linger));
        let has_room = u64::from(copy.len) <= room;
        if has_room && self.wants_mirrored_base(id) {
            Some(ObjectRef {
                id,
                len: MIRRORED_BASE_LEN,
            })
        } else {
            None
        }
    }

    /// Whether patches may need this old page, and the receiver does not have it.
    pub fn wants_mirrored_base(&self, id: ObjectId) -> bool {
        self.patches.wants_bases()
            && self.stock.directories.page(id.tag()).is_none()
            && self.stock.holds.table.by_tag(id.tag()).is_none()
    }

    /// Takes word that the copy of a page is in the spool, or with `None` that it could not be written.
    pub fn end_copy(&mut self, page: ObjectRef, copy: Option<LocalCopy>) {
        self.copies_being_written.retain(|&other| other != page);
        let Some(copy) = copy else {
            return;
        };
        let table = &mut self.stock.holds.table;
        match table.by_tag(page.id.tag()) {
            Some(state) if state.page != page => {
                return table.remove_stray(page, FileChange::RemoveCopy(copy.content));
            }
            Some(state) if state.files.copy.is_some() => return,
            _ => {}
        }
        let is_new = !table.has(page);
        let written = table.next_write();
        table.add_copy(page, copy, written);
        if page.len == MIRRORED_BASE_LEN {
            self.patches.add_mirrored_base(page, &mut self.stock.holds);
        } else if is_new {
            self.on_new_page(page);
        }
    }

    /// Says that a page is slow to inflate, so that a copy which it was to replace stays. Says whether it has a copy.
    pub fn keep_copy_as_quick(&mut self, page: ObjectRef) -> bool {
        self.syncing.keep_copy(page);
        self.files_of(page)
            .is_some_and(|files| files.copy.is_some())
    }

    /// Whether a copy that patches have made of a page is likely to be kept, before its length is known.
    ///
    /// A client asks this to save itself the work of compressing the copy. [`begin_copy`](Self::begin_copy) decides.
    pub fn wants_patched(&mut self, page: ObjectRef) -> bool {
        !self.has_page(page) && self.stock.would_keep_copy(page, page.len)
    }

    /// Says whether to keep the page of a rebuild. This is for a simulation such as `bdlab sim`, which writes no copy
    /// and takes each to be as long as its page.
    pub fn keeps_rebuilt(&mut self, rebuild: &Rebuild) -> bool {
        self.wants_patched(rebuild.page)
    }

    /// Takes the end of an [`Event::Rebuild`](crate::Event::Rebuild).
    ///
    /// A simulation passes the answer of [`keeps_rebuilt`](Self::keeps_rebuilt) as `is_stored`. A real client passes
    /// `false`, since it has reported any copy through [`end_copy`](Self::end_copy).
    pub fn handle_rebuilt(&mut self, rebuild: &Rebuild, is_stored: bool) {
        if is_stored {
            let copy = LocalCopy {
                content: rebuild.content,
                len: rebuild.page.len,
            };
            self.end_copy(rebuild.page, Some(copy));
        }
        self.patches.on_rebuilt(rebuild.page);
    }

    /// Takes word that one of a page's `files` was damaged or gone: its copy if it has one, or else the page as aired.
    ///
    /// Says whether that was so. If not, the receiver has changed the page's files since, and reading again will work.
    pub fn handle_damaged(&mut self, page: ObjectRef, files: PageFiles) -> bool {
        let table = &mut self.stock.holds.table;
        let Some(now) = table.get(page).map(|state| state.files) else {
            return false;
        };
        let is_copy = files.copy.is_some();
        if (is_copy && files.copy != now.copy) || (!is_copy && files.aired != now.aired) {
            return false;
        }
        let was_only_file = now.copy.is_none() || now.aired.is_none();
        if was_only_file {
            self.stock.lose(page);
        } else if is_copy {
            table.remove_copy(page);
        } else {
            table.remove_aired(page);
        }
        true
    }

    /// Takes the pages that the mirror lacks of the directory with this `version`. Gives those of them that are on disk.
    ///
    /// Pages that the cache does not take stay until [`release_provisional`](Self::release_provisional).
    pub fn want_for_mirror(
        &mut self,
        version: Version,
        mut pages: Vec<ObjectRef>,
    ) -> Vec<ObjectRef> {
        if self.stock.directories.version() != Some(version) {
            return Vec::new();
        }
        self.stock.mirror = MirrorNeeds::Lacks(pages.iter().map(|page| page.id.tag()).collect());
        pages.retain(|&page| self.stock.holds.table.has(page));
        pages
    }

    /// Says whether the mirror lacks this page. The caller then hands it over, so the receiver stops listening for it.
    pub fn take_for_mirror(&mut self, page: ObjectRef) -> bool {
        let tag = page.id.tag();
        self.stock.directories.page(tag) == Some(page) && self.stock.mirror.take(tag)
    }

    /// Lets go of the pages that were kept for the mirror, unless a directory has come that it has not seen.
    pub fn release_provisional(&mut self) {
        if !self.stock.mirror.is_undecided() {
            self.stock.release_provisional();
        }
    }

    fn end_page_write(&mut self, page: ObjectRef) {
        self.pages_being_written.retain(|&other| other != page);
        self.decoded_pages
            .retain(|object| object.tag != page.id.tag());
    }

    fn add_aired(&mut self, page: ObjectRef, written: Written) {
        let table = &mut self.stock.holds.table;
        match table.by_tag(page.id.tag()) {
            Some(state) if state.page != page => {
                table.remove_stray(page, FileChange::Remove(Location::Spool));
            }
            Some(state) if state.files.aired.is_some() => {}
            Some(state) if state.is_patched() => {
                table.add_aired(page, Location::Spool, written);
                self.syncing.drop_copy_after_sync(page);
            }
            _ => {
                table.add_aired(page, Location::Spool, written);
                self.on_new_page(page);
            }
        }
    }

    /// Tells everybody who waits for a page that it can be read now.
    fn on_new_page(&mut self, page: ObjectRef) {
        self.stock.on_new_page(page);
        self.stale.on_page(page);
        self.wishes.on_page(page, &self.stock.holds);
        self.requests.on_page(page, &self.stock);
    }

    /// Drops pages in memory that are held more weakly than for `reason`, until `page` fits. Says whether it does.
    fn make_room_in_memory(&mut self, page: ObjectRef, reason: Reason) -> bool {
        loop {
            self.prune_pages_in_memory();
            let lens = self.pages_in_memory.iter().map(|page| u64::from(page.len));
            let used: u64 = lens.map(|len| len.max(MIN_IN_MEMORY_PAGE_LEN)).sum();
            if used + u64::from(page.len) <= MAX_IN_MEMORY_LEN {
                return true;
            }
            let table = &self.stock.holds.table;
            let is_weaker = |&other: &ObjectRef| {
                let strongest = table.get(other).and_then(PageState::strongest_hold);
                strongest.is_none_or(|strongest| strongest > reason)
            };
            match self.pages_in_memory.iter().copied().find(is_weaker) {
                Some(weaker) => self.stock.lose(weaker),
                None => return false,
            }
        }
    }

    /// Takes the pages that have since been removed, or written to disk, off the list `pages_in_memory`.
    pub(super) fn prune_pages_in_memory(&mut self) {
        let table = &self.stock.holds.table;
        self.pages_in_memory.retain(|&page| {
            let aired = table.get(page).and_then(|state| state.files.aired);
            aired.is_some_and(|file| file.written == Written::InMemory)
        });
    }
}
