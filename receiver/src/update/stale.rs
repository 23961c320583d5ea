//! Files on disk that an update has changed. Each is served as it was, *stale*, until all of its new version has come.
//!
//! A document and what it embeds change over together, since a new document may not work with its old script.
//! The old version stays until the new one has been synced too, so that a power cut cannot take both.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::address::Address;
use bdisk_protocol::directory::{Directory, Located, Lookup, Version};
use bdisk_protocol::{ObjectRef, SitePath, Tag};

use super::change::{Change, Listed};
use super::removed::RemovedFiles;
use super::replacement::{OldFile, Replacement};
use crate::holds::Holds;

/// How many superseded directories may have files that await their replacement.
pub const MAX_SUPERSEDED: usize = 8;
/// Each document with pictures of its own may need a replacement of its own, which takes memory.
/// Beyond this many, a document whose embeds have changed waits for its new version.
const MAX_REPLACEMENTS: usize = 50_000;
/// How long a superseded directory stays known after its last document was served, for that document's embeds.
const TIME_TO_LOAD: Duration = Duration::from_secs(10);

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
    replacements: BTreeMap<Arc<Change>, Replacement>,
    /// For each new page that has yet to come, the replacements that wait for it.
    awaited: HashMap<Tag, Vec<Arc<Change>>>,
    /// The replacements whose new pages have all come, and that wait for a sync.
    arrived: Vec<Arc<Change>>,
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
        let mut covered = HashSet::new();
        let superseded = self.superseded.iter();
        let directories: Vec<_> = superseded.map(|old| old.directory.clone()).collect();
        for directory in &directories {
            let mut newly_covered = HashSet::new();
            for (old, new) in directory.entries_with(current) {
                // The files of one page that embed the same share their place and their set in memory.
                let identity = (std::ptr::from_ref(new.place), new.embeds.as_ptr());
                let old = Listed {
                    directory,
                    entry: old,
                };
                let new = Listed {
                    directory: current,
                    entry: new,
                };
                if !covered.contains(&identity) && self.replace(old, new, holds) {
                    newly_covered.insert(identity);
                }
            }
            covered.extend(newly_covered);
        }
        for old in &mut self.superseded {
            old.removed = RemovedFiles::hold(&old.directory, current, holds);
        }
    }

    /// Begins to replace one file, if it has changed and is on disk. Says whether its old version is held and safe.
    fn replace(&mut self, old: Listed, new: Listed, holds: &mut Holds) -> bool {
        if !old.own_pages().all(|page| holds.table.has(page)) {
            return false;
        }
        let Some(change) = Change::between(old, new) else {
            return false;
        };
        if let Some(known) = self.replacements.get(&change) {
            return holds.table.are_safe(&known.old_pages);
        }
        if change.has_embeds() && self.replacements.len() >= MAX_REPLACEMENTS {
            return false;
        }
        let Some(replacement) = Replacement::begin(&change, old, new, holds) else {
            return false;
        };
        let is_safe = holds.table.are_safe(&replacement.old_pages);
        self.await_pages(Arc::new(change), replacement, holds);
        is_safe
    }

    fn await_pages(&mut self, change: Arc<Change>, mut replacement: Replacement, holds: &Holds) {
        replacement.missing = 0;
        for &page in &replacement.new_pages {
            if !holds.table.has(page) {
                replacement.missing += 1;
                let waiting = self.awaited.entry(page.id.tag()).or_default();
                waiting.push(change.clone());
            }
        }
        if replacement.missing == 0 {
            self.arrived.push(change.clone());
        }
        self.replacements.insert(change, replacement);
    }

    pub(crate) fn on_page(&mut self, page: ObjectRef) {
        for change in self.awaited.remove(&page.id.tag()).unwrap_or_default() {
            if let Some(replacement) = self.replacements.get_mut(&change) {
                replacement.missing -= 1;
                if replacement.missing == 0 {
                    self.arrived.push(change);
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
        for change in std::mem::take(&mut self.arrived) {
            let Some(replacement) = self.replacements.remove(&change) else {
                continue;
            };
            if holds.table.are_safe(&replacement.new_pages) {
                holds.release(replacement.hold);
            } else {
                // A page came after the sync began, or has been lost since.
                self.await_pages(change, replacement, holds);
            }
        }
    }

    /// Forgets the replacements whose holds have given way to stronger ones.
    pub(crate) fn forget_ended_holds(&mut self, holds: &Holds) {
        self.replacements
            .retain(|_, replacement| holds.contains(replacement.hold));
        self.awaited.retain(|_, changes| {
            changes.retain(|change| self.replacements.contains_key(change));
            !changes.is_empty()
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
        let is_done = |old: &Superseded| {
            !old.removed.are_held() && now.saturating_sub(old.last_used) > TIME_TO_LOAD
        };
        if self.replacements.is_empty() && self.superseded.iter().all(is_done) {
            self.superseded.clear();
        }
    }

    /// Whether an update is so recent that some reader may still be given the version before it.
    pub(crate) fn is_updating(&self) -> bool {
        !self.superseded.is_empty()
    }

    /// The superseded directory of this `version`, while it is known.
    pub(crate) fn directory(&self, version: Version) -> Option<&Directory> {
        let mut directories = self.superseded.iter().map(|old| &*old.directory);
        directories.find(|directory| directory.root().version() == version)
    }

    /// Whether a recent update has added the `file` at `path`, or changed it or what it embeds.
    pub(crate) fn has_changed(&self, path: &SitePath, file: &Located, current: &Directory) -> bool {
        self.superseded
            .iter()
            .any(|old| match old.directory.lookup(path) {
                Lookup::Found(before) => {
                    let before = Listed::of(&old.directory, &before);
                    Change::between(before, Listed::of(current, file)).is_some()
                }
                Lookup::Absent | Lookup::Unknown => true,
            })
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

    /// The old versions that could be served in place of the `file` that `current` lists, the newest first.
    pub(crate) fn servable_versions<'a>(
        &'a self,
        path: &'a SitePath,
        file: &'a Located,
        current: &'a Directory,
        holds: &'a Holds,
    ) -> impl Iterator<Item = OldFile<'a>> {
        self.superseded.iter().filter_map(move |old| {
            let Lookup::Found(before) = old.directory.lookup(path) else {
                return None;
            };
            let change = Change::between(
                Listed::of(&old.directory, &before),
                Listed::of(current, file),
            )?;
            let replacement = self.replacements.get(&change)?;
            if !holds.table.has_all(&before.pages)
                || !holds.table.has_all(&replacement.old_pages)
                || old.removed.lack_embed_of(&before)
            {
                return None;
            }
            Some(OldFile {
                directory: &old.directory,
                file: before,
                replacement,
            })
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
        let next = self.replacements.range(Change::first_of(version)..).next();
        next.is_some_and(|(change, _)| change.version == version)
    }
}
