//! Cached files that an update has changed. Each is served as it was until its new version is there.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bdisk_protocol::directory::{Directory, Located, Lookup, Place};
use bdisk_protocol::{ObjectRef, PageNo, SitePath, Tag};

use super::Desk;

/// How many superseded directories may have files that await their replacement.
pub(crate) const MOST_FORMER_DIRECTORIES: usize = 8;

/// A former directory by index, and a file's first page there and in the current one.
type Move = (usize, PageNo, PageNo);

/// Both versions' pages are pinned.
struct Succession {
    old: Vec<ObjectRef>,
    new: Vec<ObjectRef>,
    missing: usize,
}

#[derive(Default)]
pub(super) struct Former {
    /// The newest first.
    directories: Vec<Arc<Directory>>,
    successions: BTreeMap<Move, Succession>,
    awaited: HashMap<Tag, Vec<Move>>,
}

impl Former {
    /// Whether a file that needs this page can be served without it.
    pub(super) fn stands_in_for(&self, page: ObjectRef) -> bool {
        self.awaited.contains_key(&page.id.tag())
    }
}

fn first(place: &Place) -> PageNo {
    place.pages()[0]
}

impl Desk {
    /// The superseded directories that still serve files, the newest first.
    pub(crate) fn former_directories(&self) -> Vec<Arc<Directory>> {
        let in_use = |index: usize| {
            self.former
                .successions
                .range((index, PageNo(0), PageNo(0))..)
                .next()
                .is_some_and(|(key, _)| key.0 == index)
        };
        let numbered = self.former.directories.iter().enumerate();
        numbered
            .filter(|&(index, _)| in_use(index))
            .map(|(_, directory)| directory.clone())
            .collect()
    }

    /// The newest version of a file that is whole on disk, if `current` has yet to replace it.
    pub(super) fn former_version(&self, path: &SitePath, current: &Located) -> Option<Located> {
        self.former
            .directories
            .iter()
            .enumerate()
            .find_map(|(index, directory)| {
                let Lookup::Found(old) = directory.lookup(path) else {
                    return None;
                };
                let is_pending = self.former.successions.contains_key(&(
                    index,
                    first(&old.place),
                    first(&current.place),
                ));
                (is_pending && self.has_all(&old.pages)).then(|| Located {
                    embeds: current.embeds.clone(),
                    ..old
                })
            })
    }

    /// Finds the files of the `superseded` directories that the one in use has changed.
    pub(super) fn await_successors(&mut self, mut superseded: Vec<Arc<Directory>>) {
        let Some(current) = self.complete_directory().cloned() else {
            return;
        };
        superseded.truncate(MOST_FORMER_DIRECTORIES);
        let before = std::mem::take(&mut self.former);
        // A file is served from the newest directory that has it whole, so older ones need not keep it.
        let mut covered = std::collections::HashSet::new();
        for (index, directory) in superseded.iter().enumerate() {
            for (old, new) in directory.places_with(&current) {
                let key = (index, first(old), first(new));
                let whole = |directory: &Directory, place| {
                    directory
                        .pages_of(place)
                        .filter(|pages| self.has_all(pages))
                };
                if whole(&current, new).is_some() || covered.contains(&std::ptr::from_ref(new)) {
                    continue;
                }
                if self.former.successions.contains_key(&key)
                    || whole(directory, old)
                        .zip(current.pages_of(new))
                        .is_some_and(|(old, new)| self.begin_succession(key, old, new))
                {
                    covered.insert(std::ptr::from_ref(new));
                }
            }
        }
        self.former.directories = superseded;
        before
            .successions
            .into_values()
            .for_each(|succession| self.end_succession(succession));
        self.forget_unused_directories();
    }

    pub(super) fn count_successor(&mut self, page: ObjectRef) {
        for key in self
            .former
            .awaited
            .remove(&page.id.tag())
            .unwrap_or_default()
        {
            let Some(succession) = self.former.successions.get_mut(&key) else {
                continue;
            };
            succession.missing -= 1;
            if succession.missing == 0
                && let Some(succession) = self.former.successions.remove(&key)
            {
                self.end_succession(succession);
            }
        }
        self.forget_unused_directories();
    }

    /// Says whether there is room for it.
    fn begin_succession(&mut self, key: Move, old: Vec<ObjectRef>, new: Vec<ObjectRef>) -> bool {
        let pages = [&old[..], &new].concat();
        let bytes: u64 = pages.iter().map(|page| u64::from(page.len)).sum();
        if self.holdings.needed_bytes() + bytes > self.settings.room_for_requests() / 2 {
            return false;
        }
        let last_use = old
            .iter()
            .filter_map(|page| self.holdings.get(page.id.tag())?.last_use)
            .max();
        pages
            .iter()
            .for_each(|&page| self.holdings.update(page, |holding| holding.pins += 1));
        let mut missing = 0;
        for &page in &new {
            if self.room_of(page).is_none() {
                missing += 1;
                self.former
                    .awaited
                    .entry(page.id.tag())
                    .or_default()
                    .push(key);
            }
            // The new version inherits the old one's claim on the cache.
            if self
                .holdings
                .get(page.id.tag())
                .is_some_and(|holding| holding.last_use.is_none())
            {
                last_use
                    .into_iter()
                    .for_each(|ticket| self.note_use(page, ticket));
            }
        }
        self.former
            .successions
            .insert(key, Succession { old, new, missing });
        true
    }

    fn end_succession(&mut self, Succession { old, new, .. }: Succession) {
        old.into_iter()
            .chain(new)
            .for_each(|page| self.holdings.update(page, |holding| holding.pins -= 1));
    }

    fn forget_unused_directories(&mut self) {
        if self.former.successions.is_empty() {
            self.former = Former::default();
        }
    }
}
