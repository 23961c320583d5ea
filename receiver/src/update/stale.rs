//! Files on disk that an update has changed. Each is served as it was, *stale*, until all of its new version has come.
//!
//! The old version stays until the new one has been synced too, so that a power cut cannot take both.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::address::Address;
use bdisk_protocol::directory::{Directory, Located, Lookup, Place, Version};
use bdisk_protocol::{ObjectRef, PageNo, SitePath, Tag};

use super::removed::RemovedFiles;
use crate::holds::{HoldId, Holds, Reason};

/// How many superseded directories may have files that await their replacement.
pub const MAX_SUPERSEDED: usize = 8;

/// Names the change of a file. Small files that move from one page to another together share a key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ChangeKey {
    /// The superseded directory that has the old version.
    version: Version,
    old_first_page: PageNo,
    new_first_page: PageNo,
}

impl ChangeKey {
    fn new(superseded: &Directory, old: &Place, new: &Place) -> ChangeKey {
        ChangeKey {
            version: superseded.root().version(),
            old_first_page: old.pages()[0],
            new_first_page: new.pages()[0],
        }
    }
}

/// A file on its way from an old version to the new one.
struct Replacement {
    /// Holds the pages of both versions.
    hold: HoldId,
    new_pages: Vec<ObjectRef>,
    missing: usize,
}

/// A directory that was in use before the current one.
struct Superseded {
    directory: Arc<Directory>,
    /// When one of its documents could last have been served.
    last_used: Duration,
    removed: RemovedFiles,
}

#[derive(Default)]
pub(crate) struct StaleFiles {
    now: Duration,
    /// The newest first.
    superseded: Vec<Superseded>,
    replacements: BTreeMap<ChangeKey, Replacement>,
    /// For each new page that has yet to come, the replacements that wait for it.
    awaited: HashMap<Tag, Vec<ChangeKey>>,
    /// The replacements whose new pages have all come, and that wait for a sync.
    arrived: Vec<ChangeKey>,
}

impl StaleFiles {
    /// The superseded directories that still serve files, the newest first.
    pub(crate) fn directories(&self) -> Vec<Arc<Directory>> {
        let all = self.superseded.iter();
        let in_use = all.filter(|old| self.has_files_of(old) || old.removed.are_held());
        in_use.map(|old| old.directory.clone()).collect()
    }

    /// The first step of an update: lets go of everything, and takes the directories that are `superseded` now.
    pub(crate) fn start_over(&mut self, superseded: Vec<Arc<Directory>>, holds: &mut Holds) {
        for replacement in std::mem::take(&mut self.replacements).into_values() {
            holds.release(replacement.hold);
        }
        self.awaited.clear();
        self.arrived.clear();
        let mut before = std::mem::take(&mut self.superseded);
        for old in &mut before {
            old.removed.release(holds);
        }
        for directory in superseded.into_iter().take(MAX_SUPERSEDED) {
            let known = before
                .iter()
                .find(|old| Arc::ptr_eq(&old.directory, &directory));
            self.superseded.push(Superseded {
                last_used: known.map_or(self.now, |old| old.last_used),
                removed: RemovedFiles::default(),
                directory,
            });
        }
    }

    /// The second step of an update: holds the files on disk that `current` has changed or removed, as far as there is room.
    pub(crate) fn hold_old_versions(&mut self, current: &Directory, holds: &mut Holds) {
        // A file that is safe in one superseded directory needs no version from an older one.
        let mut covered: HashSet<*const Place> = HashSet::new();
        let directories: Vec<_> = self
            .superseded
            .iter()
            .map(|old| old.directory.clone())
            .collect();
        for directory in directories {
            for (old, new) in directory.places_with(current) {
                if !covered.contains(&std::ptr::from_ref(new))
                    && self.replace(&directory, old, current, new, holds)
                {
                    covered.insert(new);
                }
            }
        }
        for old in &mut self.superseded {
            old.removed = RemovedFiles::hold(&old.directory, current, holds);
        }
    }

    /// Begins to replace one file, if it has changed and is on disk. Says whether its old version is held and safe.
    fn replace(
        &mut self,
        superseded: &Directory,
        old: &Place,
        current: &Directory,
        new: &Place,
        holds: &mut Holds,
    ) -> bool {
        let Some(new_pages) = current.pages_of(new) else {
            return false;
        };
        if holds.table.are_safe(&new_pages) {
            return false;
        }
        let Some(old_pages) = superseded.pages_of(old) else {
            return false;
        };
        if old_pages == new_pages || !holds.table.has_all(&old_pages) {
            return false;
        }
        let key = ChangeKey::new(superseded, old, new);
        if !self.replacements.contains_key(&key) {
            let mut both = [&old_pages[..], &new_pages].concat();
            both.sort_unstable();
            both.dedup();
            let Ok(hold) = holds.hold(Reason::OldVersion, &both) else {
                return false;
            };
            // The new version inherits the old one's claim on the cache.
            let last_uses = old_pages
                .iter()
                .map(|&page| holds.table.get(page)?.last_use);
            let inherited = last_uses.max().flatten();
            for &page in &new_pages {
                holds
                    .table
                    .update(page, |state| state.last_use = state.last_use.or(inherited));
            }
            self.await_pages(key, hold, new_pages, holds);
        }
        holds.table.are_safe(&old_pages)
    }

    fn await_pages(
        &mut self,
        key: ChangeKey,
        hold: HoldId,
        new_pages: Vec<ObjectRef>,
        holds: &Holds,
    ) {
        let mut missing = 0;
        for &page in &new_pages {
            if !holds.table.has(page) {
                missing += 1;
                self.awaited.entry(page.id.tag()).or_default().push(key);
            }
        }
        if missing == 0 {
            self.arrived.push(key);
        }
        self.replacements.insert(
            key,
            Replacement {
                hold,
                new_pages,
                missing,
            },
        );
    }

    pub(crate) fn on_page(&mut self, page: ObjectRef) {
        for key in self.awaited.remove(&page.id.tag()).unwrap_or_default() {
            if let Some(replacement) = self.replacements.get_mut(&key) {
                replacement.missing -= 1;
                if replacement.missing == 0 {
                    self.arrived.push(key);
                }
            }
        }
    }

    /// Whether an old version stays only because its successor has not been synced.
    pub(crate) fn awaits_sync(&self) -> bool {
        !self.arrived.is_empty()
    }

    /// Lets go of the old versions whose successors are safe now.
    pub(crate) fn on_synced(&mut self, holds: &mut Holds) {
        for key in std::mem::take(&mut self.arrived) {
            let Some(replacement) = self.replacements.remove(&key) else {
                continue;
            };
            if holds.table.are_safe(&replacement.new_pages) {
                holds.release(replacement.hold);
            } else {
                // A page came after the sync began, or has been lost since.
                self.await_pages(key, replacement.hold, replacement.new_pages, holds);
            }
        }
    }

    /// Forgets the replacements whose holds have given way to stronger ones.
    pub(crate) fn forget_ended_holds(&mut self, holds: &Holds) {
        self.replacements
            .retain(|_, replacement| holds.contains(replacement.hold));
        self.awaited.retain(|_, keys| {
            keys.retain(|key| self.replacements.contains_key(key));
            !keys.is_empty()
        });
    }

    /// Lets go of removed files once no open tab can need them.
    pub(crate) fn on_time(&mut self, now: Duration, holds: &mut Holds) {
        self.now = now;
        for index in 0..self.superseded.len() {
            let is_used = self.has_files_of(&self.superseded[index]);
            let old = &mut self.superseded[index];
            if is_used {
                old.last_used = now;
            } else if now.saturating_sub(old.last_used) > old.removed.grace() {
                old.removed.release(holds);
            }
        }
        let holds_removed = self.superseded.iter().any(|old| old.removed.are_held());
        if self.replacements.is_empty() && !holds_removed {
            self.superseded.clear();
        }
    }

    /// Whether a file that needs this missing page is served from an old version meanwhile.
    pub(crate) fn stands_in_for(&self, page: ObjectRef) -> bool {
        self.awaited.contains_key(&page.id.tag())
    }

    /// Each superseded directory that lists `path`, with the file as it was there. The newest is first.
    pub(crate) fn listed_versions<'a>(
        &'a self,
        path: &'a SitePath,
    ) -> impl Iterator<Item = (&'a Directory, Located)> {
        self.superseded
            .iter()
            .filter_map(|old| match old.directory.lookup(path) {
                Lookup::Found(file) => Some((&*old.directory, file)),
                Lookup::Absent | Lookup::Unknown => None,
            })
    }

    /// The old versions that may be served in place of the `current` one, the newest first.
    ///
    /// Each is whole on disk, and so are the removed files that it embeds.
    pub(crate) fn servable_versions<'a>(
        &'a self,
        path: &'a SitePath,
        current: &'a Located,
        holds: &'a Holds,
    ) -> impl Iterator<Item = Located> {
        self.superseded.iter().filter_map(move |old| {
            let Lookup::Found(mut file) = old.directory.lookup(path) else {
                return None;
            };
            let key = ChangeKey::new(&old.directory, &file.place, &current.place);
            if !self.replacements.contains_key(&key)
                || !holds.table.has_all(&file.pages)
                || old.removed.lack_embed_of(&file)
            {
                return None;
            }
            // Callers look page numbers up in the directory in use.
            file.embeds.clone_from(&current.embeds);
            Some(file)
        })
    }

    /// What an old document may embed at this address, if an update has removed it.
    pub(crate) fn removed_file(
        &self,
        address: &Address,
        current: &Directory,
        holds: &Holds,
    ) -> Option<(SitePath, Located)> {
        let mut all = self.superseded.iter();
        all.find_map(|old| old.removed.find(address, &old.directory, current, holds))
    }

    fn has_files_of(&self, old: &Superseded) -> bool {
        let version = old.directory.root().version();
        let first = ChangeKey {
            version,
            old_first_page: PageNo(0),
            new_first_page: PageNo(0),
        };
        let next = self.replacements.range(first..).next();
        next.is_some_and(|(key, _)| key.version == version)
    }
}
