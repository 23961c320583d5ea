//! Cached files that an update has changed. Each is served as it was until its new version is there.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bdisk_protocol::directory::{Directory, Located, Lookup};
use bdisk_protocol::{ObjectRef, PageNo, SitePath, Tag};

use super::Cache;

/// How many superseded directories may have files that await their replacement.
pub(crate) const MOST_SUPERSEDED: usize = 8;

/// A superseded directory by index, and a file's first page there and in the current one.
type FileKey = (usize, PageNo, PageNo);

struct Replacement {
    /// The pages of both versions.
    pinned: Vec<ObjectRef>,
    missing: usize,
}

#[derive(Default)]
pub(crate) struct StaleFiles {
    /// The newest first.
    directories: Vec<Arc<Directory>>,
    replacements: BTreeMap<FileKey, Replacement>,
    awaited: HashMap<Tag, Vec<FileKey>>,
}

impl StaleFiles {
    /// Whether a file that needs this page can be served without it.
    pub(super) fn stand_in_for(&self, page: ObjectRef) -> bool {
        self.awaited.contains_key(&page.id.tag())
    }

    /// The superseded directories that still serve files, the newest first.
    pub(crate) fn directories(&self) -> Vec<Arc<Directory>> {
        let keys_of = |index| (index, PageNo(0), PageNo(0))..(index + 1, PageNo(0), PageNo(0));
        let in_use = (0..self.directories.len())
            .filter(|&index| self.replacements.range(keys_of(index)).next().is_some());
        in_use
            .map(|index| self.directories[index].clone())
            .collect()
    }

    /// The newest version of a file that is whole on disk, if `current` has yet to replace it.
    pub(super) fn version_of(
        &self,
        path: &SitePath,
        current: &Located,
        cache: &Cache,
    ) -> Option<Located> {
        (0..).zip(&self.directories).find_map(|(index, directory)| {
            let Lookup::Found(old) = directory.lookup(path) else {
                return None;
            };
            let key = (index, old.place.pages()[0], current.place.pages()[0]);
            let is_usable = self.replacements.contains_key(&key) && cache.table.has_all(&old.pages);
            is_usable.then(|| Located {
                embeds: current.embeds.clone(),
                ..old
            })
        })
    }

    /// Finds the files of the `superseded` directories that the one in use has changed.
    pub(super) fn find(&mut self, mut superseded: Vec<Arc<Directory>>, cache: &mut Cache) {
        let Some(current) = cache.directories.complete().cloned() else {
            return;
        };
        superseded.truncate(MOST_SUPERSEDED);
        let before = std::mem::take(self);
        // A file is served from the newest directory that has it whole, so older ones need not keep it.
        let mut covered = HashSet::new();
        for (index, directory) in superseded.iter().enumerate() {
            for (old, new) in directory.places_with(&current) {
                let key = (index, old.pages()[0], new.pages()[0]);
                let whole = |directory: &Directory, place| {
                    directory
                        .pages_of(place)
                        .filter(|pages| cache.table.has_all(pages))
                };
                if whole(&current, new).is_some() || covered.contains(&std::ptr::from_ref(new)) {
                    continue;
                }
                let pages = whole(directory, old).zip(current.pages_of(new));
                if self.replacements.contains_key(&key)
                    || pages.is_some_and(|(old, new)| self.begin(key, &old, &new, cache))
                {
                    covered.insert(std::ptr::from_ref(new));
                }
            }
        }
        if !self.replacements.is_empty() {
            self.directories = superseded;
        }
        before
            .replacements
            .values()
            .for_each(|ended| cache.table.unpin(&ended.pinned));
    }

    pub(super) fn on_page(&mut self, page: ObjectRef, cache: &mut Cache) {
        for key in self.awaited.remove(&page.id.tag()).unwrap_or_default() {
            let Some(replacement) = self.replacements.get_mut(&key) else {
                continue;
            };
            replacement.missing -= 1;
            if replacement.missing == 0 {
                cache.table.unpin(&replacement.pinned);
                self.replacements.remove(&key);
            }
        }
        if self.replacements.is_empty() {
            *self = StaleFiles::default();
        }
    }

    /// Says whether there is room for it.
    fn begin(
        &mut self,
        key: FileKey,
        old: &[ObjectRef],
        new: &[ObjectRef],
        cache: &mut Cache,
    ) -> bool {
        let pinned = [old, new].concat();
        let bytes: u64 = pinned.iter().map(|page| u64::from(page.len)).sum();
        if cache.table.needed_bytes() + bytes > cache.settings.room_for_requests() / 2 {
            return false;
        }
        let last_use = |cache: &Cache, page: &ObjectRef| cache.table.get(page.id.tag())?.last_use;
        let inherited = old.iter().filter_map(|page| last_use(cache, page)).max();
        cache.table.pin(&pinned);
        let mut missing = 0;
        for &page in new {
            if !cache.table.has(page) {
                missing += 1;
                self.awaited.entry(page.id.tag()).or_default().push(key);
            }
            // The new version inherits the old one's claim on the cache.
            if let Some(id) = inherited.filter(|_| last_use(cache, &page).is_none()) {
                cache.note_use(page, id);
            }
        }
        self.replacements
            .insert(key, Replacement { pinned, missing });
        true
    }
}
