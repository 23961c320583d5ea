//! Cached files that an update has changed. Each is served as it was until its new version is there,
//! and with the styles, scripts and pictures that it had then.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::address::{self, Address, Resolved};
use bdisk_protocol::directory::{Directory, Located, Lookup};
use bdisk_protocol::{ObjectRef, PageNo, SitePath, Tag};

use super::Cache;

/// How many superseded directories may have files that await their replacement.
pub(crate) const MOST_SUPERSEDED: usize = 8;

/// How long a tab that has opened an old page may go on loading what the update has removed.
/// An update that adds no file has renamed none, and what it has removed is meant to go.
const GRACE: Duration = Duration::from_secs(120);
const GRACE_WITHOUT_ADDITIONS: Duration = Duration::from_secs(3);
/// What pages embed. A directory knows no types.
const EMBEDDED: [&str; 28] = [
    "css",
    "js",
    "mjs",
    "wasm",
    "json",
    "map",
    "webmanifest",
    "svg",
    "svgz",
    "png",
    "jpg",
    "jpeg",
    "gif",
    "webp",
    "avif",
    "ico",
    "woff",
    "woff2",
    "ttf",
    "otf",
    "eot",
    "mp4",
    "webm",
    "mp3",
    "ogg",
    "vtt",
    "gz",
    "br",
];

/// A superseded directory by index, and a file's first page there and in the current one.
type FileKey = (usize, PageNo, PageNo);

struct Replacement {
    /// The pages of both versions.
    pinned: Vec<ObjectRef>,
    missing: usize,
}

struct Superseded {
    directory: Arc<Directory>,
    /// When one of its documents could last have been served.
    used: Duration,
    grace: Duration,
    /// The pages of the files that have left the site since: those on disk, which are pinned, and the others.
    kept: Vec<ObjectRef>,
    lost: HashSet<PageNo>,
}

impl Superseded {
    fn new(
        directory: Arc<Directory>,
        used: Duration,
        current: &Directory,
        cache: &mut Cache,
    ) -> Superseded {
        let (mut kept, mut lost) = (BTreeSet::new(), HashSet::new());
        for place in directory.places_gone_from(current) {
            match directory
                .pages_of(place)
                .filter(|pages| cache.table.has_all(pages) && cache.has_room_for_old(pages))
            {
                Some(pages) => pages
                    .into_iter()
                    .filter(|&page| kept.insert(page))
                    .for_each(|page| cache.table.pin(&[page])),
                None => lost.extend(place.pages()),
            }
        }
        let has_additions = || current.places_gone_from(&directory).next().is_some();
        Superseded {
            grace: if !kept.is_empty() && has_additions() {
                GRACE
            } else {
                GRACE_WITHOUT_ADDITIONS
            },
            kept: kept.into_iter().collect(),
            directory,
            used,
            lost,
        }
    }
}

#[derive(Default)]
pub(crate) struct StaleFiles {
    now: Duration,
    /// The newest first.
    superseded: Vec<Superseded>,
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
        let in_use = self
            .superseded
            .iter()
            .enumerate()
            .filter(|(index, old)| self.has_files_of(*index) || !old.kept.is_empty());
        in_use.map(|(_, old)| old.directory.clone()).collect()
    }

    fn has_files_of(&self, index: usize) -> bool {
        let keys = (index, PageNo(0), PageNo(0))..(index + 1, PageNo(0), PageNo(0));
        self.replacements.range(keys).next().is_some()
    }

    /// What an old page may embed at this address, if an update has removed it.
    pub(super) fn removed(&self, address: &Address, cache: &Cache) -> Option<(SitePath, Located)> {
        self.superseded
            .iter()
            .filter(|old| !old.kept.is_empty())
            .find_map(|old| {
                let Ok(Resolved::File(path)) = address::resolve(&*old.directory, address) else {
                    return None;
                };
                let name = path.as_bytes().split(|&byte| byte == b'?').next()?;
                let extension = name.rsplit(|&byte| byte == b'.').next()?;
                let is_embedded = EMBEDDED
                    .iter()
                    .any(|known| known.as_bytes().eq_ignore_ascii_case(extension));
                match old.directory.lookup(&path) {
                    Lookup::Found(file)
                        if is_embedded
                            && cache.directories.complete()?.place(&path).is_none()
                            && cache.table.has_all(&file.pages) =>
                    {
                        Some((
                            path,
                            Located {
                                embeds: Vec::new(),
                                ..file
                            },
                        ))
                    }
                    _ => None,
                }
            })
    }

    pub(super) fn on_time(&mut self, now: Duration, cache: &mut Cache) {
        self.now = now;
        for index in 0..self.superseded.len() {
            let (is_used, old) = (self.has_files_of(index), &mut self.superseded[index]);
            if is_used {
                old.used = now;
            } else if now.saturating_sub(old.used) > old.grace {
                cache.table.unpin(&std::mem::take(&mut old.kept));
            }
        }
        if self.replacements.is_empty() && self.superseded.iter().all(|old| old.kept.is_empty()) {
            self.superseded.clear();
        }
    }

    /// The newest version of a file that is whole on disk, if `current` has yet to replace it
    /// and all that it embeds can be served.
    pub(super) fn version_of(
        &self,
        path: &SitePath,
        current: &Located,
        cache: &Cache,
    ) -> Option<Located> {
        (0..).zip(&self.superseded).find_map(
            |(
                index,
                Superseded {
                    directory, lost, ..
                },
            )| {
                let Lookup::Found(old) = directory.lookup(path) else {
                    return None;
                };
                let key = (index, old.place.pages()[0], current.place.pages()[0]);
                let is_usable = self.replacements.contains_key(&key)
                    && cache.table.has_all(&old.pages)
                    && !old.embeds.iter().any(|page| lost.contains(page));
                is_usable.then(|| Located {
                    embeds: current.embeds.clone(),
                    ..old
                })
            },
        )
    }

    /// Finds the files of the `superseded` directories that the one in use has changed.
    pub(super) fn find(&mut self, mut superseded: Vec<Arc<Directory>>, cache: &mut Cache) {
        let Some(current) = cache.directories.complete().cloned() else {
            return;
        };
        superseded.truncate(MOST_SUPERSEDED);
        let before = std::mem::take(self);
        self.now = before.now;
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
        for directory in superseded {
            let known = before
                .superseded
                .iter()
                .find(|old| Arc::ptr_eq(&old.directory, &directory));
            let used = known.map_or(self.now, |old| old.used);
            self.superseded
                .push(Superseded::new(directory, used, &current, cache));
        }
        before
            .superseded
            .iter()
            .for_each(|old| cache.table.unpin(&old.kept));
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
        if !cache.has_room_for_old(&pinned) {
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
            cache
                .table
                .update(page, |state| state.last_use = state.last_use.or(inherited));
        }
        self.replacements
            .insert(key, Replacement { pinned, missing });
        true
    }
}
