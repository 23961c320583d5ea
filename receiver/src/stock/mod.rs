//! What the receiver has: its directories, its cache and the ledger of its spool, kept in step with one another.
//!
//! Requests, wishes and updates all work on the [`Stock`]. It knows nothing of them but their holds.

mod interest;
mod linger;
mod mirror;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::directory::{Directory, EditionId};
use bdisk_protocol::{AirTime, BadObject, ObjectRef};

use crate::cache::{Cache, Occasion};
use crate::directory::{CurrentDirectory, Directories, MissingPage, Outlook};
use crate::holds::{HoldId, Holds, Reason, RequestId};
use crate::settings::ReceiverSettings;
use linger::Lingering;
pub(crate) use mirror::MirrorNeeds;

/// Whether the policy has heard of a request. A request is looked up again at every update, and must count only once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counted {
    NotYet,
    Already,
}

pub(crate) struct Stock {
    pub(crate) directories: Directories,
    pub(crate) holds: Holds,
    pub(crate) cache: Cache,
    pub(crate) mirror: MirrorNeeds,
    lingering: Lingering,
    /// The pages that are kept until a directory, and any mirror, has said whether they are of use.
    provisional: BTreeMap<ObjectRef, HoldId>,
}

impl Stock {
    pub(crate) fn new(settings: ReceiverSettings) -> Stock {
        Stock {
            directories: Directories::default(),
            holds: Holds::new(settings.spool_size),
            cache: Cache::new(settings.cache_size, settings.policy),
            mirror: MirrorNeeds::NoMirror,
            lingering: Lingering::default(),
            provisional: BTreeMap::new(),
        }
    }

    /// Notes where the program on air stands.
    pub(crate) fn on_position(&mut self, edition: EditionId, position: AirTime) {
        let then = self.directories.current().map(CurrentDirectory::now);
        let follows_gap = self.directories.on_position(edition, position);
        if let (Some(current), Some(then)) = (self.directories.current(), then)
            && current.edition() == edition
        {
            if follows_gap {
                self.lingering.on_jump(then, current, &mut self.holds);
            }
            self.lingering.expire(current.now(), &mut self.holds);
        }
    }

    /// Puts a complete directory in use. Pages that it does not list leave the cache, and go unless they are held now.
    pub(crate) fn install(
        &mut self,
        directory: Directory,
        occasion: Occasion,
    ) -> Result<Arc<Directory>, BadObject> {
        let before = self.directories.current();
        let policy_time = before.map_or(AirTime(0), |before| before.air().now);
        let current = CurrentDirectory::new(directory, policy_time.max(self.cache.history.end()))?;
        let installed = current.directory().clone();
        self.check_pages_against(&current, occasion);
        let before = self.directories.replace_current(current);
        let current = self
            .directories
            .current()
            .expect("it has just been put in use");

        let old_directory = before.as_ref().map(|before| &**before.directory());
        self.cache
            .start_policy(old_directory, current, occasion, &mut self.holds.table);
        let then = before.as_ref().map_or(AirTime(0), CurrentDirectory::now);
        self.lingering.on_jump(then, current, &mut self.holds);

        if self.mirror == MirrorNeeds::NoMirror {
            self.release_provisional();
        } else {
            self.mirror = MirrorNeeds::Undecided;
            for page in self.holds.table.on_disk() {
                if self
                    .holds
                    .table
                    .get(page)
                    .is_some_and(|state| !state.is_cached)
                {
                    self.keep_provisionally(page);
                }
            }
        }
        Ok(installed)
    }

    /// Looks at the pages on disk in the light of a `new` directory, which is not in use yet.
    fn check_pages_against(&mut self, new: &CurrentDirectory, occasion: Occasion) {
        for page in self.holds.table.on_disk() {
            let Some(listed) = new.page(page.id.tag()) else {
                continue;
            };
            if listed != page {
                self.drop_misfit(listed);
            } else if occasion == Occasion::Update && self.directories.page(page.id.tag()).is_none()
            {
                // After a power cut the page is of use only if the new directory has been saved, as the next sync does.
                self.holds.table.mark_unsynced(page);
            }
        }
    }

    /// A directory vouches for `page`. Anything on disk under its tag with another length is damaged, or is no whole page.
    pub(crate) fn drop_misfit(&mut self, page: ObjectRef) {
        if let Some(state) = self.holds.table.by_tag(page.id.tag())
            && state.page != page
        {
            self.lose(state.page);
            // Whatever held the misfit keeps its entry in the table, which must not keep out the page itself.
            self.holds.table.update(page, |state| state.page = page);
        }
    }

    /// Removes a page from the disk, whoever holds it. If it is held, it is awaited again.
    pub(crate) fn lose(&mut self, page: ObjectRef) {
        let table = &mut self.holds.table;
        if table.get(page).is_some() {
            self.cache.remove(page, self.directories.current(), table);
            table.remove_copy(page);
            table.remove_aired(page);
        }
    }

    /// Decides what keeps a page that has just got its first file.
    pub(crate) fn on_new_page(&mut self, page: ObjectRef) {
        let is_listed = self.directories.page(page.id.tag()).is_some();
        let may_be_listed_soon = !is_listed && self.directories.expect_another();
        if let Some(current) = self.directories.current()
            && !may_be_listed_soon
        {
            self.cache.on_page(page, current, &mut self.holds.table);
        }
        if may_be_listed_soon || self.mirror.is_undecided() {
            self.keep_provisionally(page);
        }
    }

    /// Notes that a request needs `pages` of a file that has `file_len` bytes in all. Gives whether it has been counted now.
    pub(crate) fn on_request(
        &mut self,
        id: RequestId,
        pages: &[ObjectRef],
        file_len: u64,
        counted: Counted,
    ) -> Counted {
        // A file that can never be whole in the cache would only empty it.
        if file_len > self.cache.size() {
            return counted;
        }
        let table = &mut self.holds.table;
        for &page in pages {
            table.update(page, |state| state.last_use = state.last_use.max(Some(id)));
        }
        let Some(current) = self.directories.current() else {
            return counted;
        };
        if counted == Counted::NotYet {
            for &page in pages {
                self.cache.on_request(page, current, table);
            }
        }
        Counted::Already
    }

    /// Notes that a reader waits for those of the held `pages` that are missing, so that missed airings can be counted.
    pub(crate) fn note_awaited(&mut self, pages: &[ObjectRef]) {
        let Some(current) = self.directories.current() else {
            return;
        };
        let now = current.air().now;
        for &page in pages {
            if !self.holds.table.has(page) {
                self.holds.table.update(page, |state| {
                    state.awaited_since.get_or_insert(now);
                });
            }
        }
    }

    /// When those of `pages` that are not on disk will have come, if the program and its position are known.
    pub(crate) fn outlook(&self, pages: impl IntoIterator<Item = ObjectRef>) -> Option<Outlook> {
        let table = &self.holds.table;
        let missing = pages.into_iter().filter(|&page| !table.has(page));
        self.directories.outlook(missing.map(|page| MissingPage {
            page,
            awaited_since: table.get(page).and_then(|state| state.awaited_since),
        }))
    }

    /// The time that [`Stock::outlook`] gives.
    pub(crate) fn time_until(
        &self,
        pages: impl IntoIterator<Item = ObjectRef>,
    ) -> Option<Duration> {
        Some(self.outlook(pages)?.remaining)
    }

    /// Keeps `pages` wanted until a little after the last that is missing has aired.
    pub(crate) fn linger(&mut self, pages: &[ObjectRef]) {
        let until = match self.directories.current() {
            Some(current) => linger::deadline_for(pages, current, &self.holds),
            // The pages get their time when a directory comes in use.
            None => AirTime(0),
        };
        for &page in pages {
            self.lingering.add(page, until, &mut self.holds);
        }
    }

    /// After a restart, keeps the listed pages in the spool for two cycles, for whoever was fetching them.
    pub(crate) fn keep_unfinished(&mut self) {
        let Some(current) = self.directories.current() else {
            return;
        };
        let until = current.now() + current.cycle_length() + current.cycle_length();
        for page in self.holds.table.on_disk() {
            let is_cached = self
                .holds
                .table
                .get(page)
                .is_some_and(|state| state.is_cached);
            if !is_cached && current.number(page).is_some() {
                self.lingering.add(page, until, &mut self.holds);
            }
        }
    }

    /// Keeps a page that is on disk until [`Stock::release_provisional`].
    pub(crate) fn keep_provisionally(&mut self, page: ObjectRef) {
        let hold = self.holds.keep(Reason::Provisional, &[page]);
        if let Some(earlier) = self.provisional.insert(page, hold) {
            self.holds.release(earlier);
        }
    }

    pub(crate) fn release_provisional(&mut self) {
        for hold in std::mem::take(&mut self.provisional).into_values() {
            self.holds.release(hold);
        }
    }

    /// Forgets the provisional holds that have given way, so that a flood of pages leaves nothing in memory.
    pub(crate) fn forget_ended_holds(&mut self) {
        self.provisional
            .retain(|_, hold| self.holds.contains(*hold));
    }
}

/// The bytes of `pages` as aired.
pub(crate) fn total_len(pages: &[ObjectRef]) -> u64 {
    pages.iter().map(|page| u64::from(page.len)).sum()
}
