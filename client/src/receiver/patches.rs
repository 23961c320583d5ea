//! Which pages can be made from older ones, and keeping those until that is done.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::page::ContentId;
use bdisk_protocol::patch::{self, Patch};
use bdisk_protocol::{BadObject, ObjectRef, Tag};

use super::Cache;

/// Patches beyond this much memory are passed over, and their pages come whole.
const MEMORY_LEN: usize = 24 << 20;
const PATCH_OVERHEAD: usize = 200;
/// The most patches, and the most inflated bytes, on the way to one page.
const MOST_STEPS: usize = 256;
const MOST_INFLATED: usize = 48 << 20;

/// Where updates come faster than their bundles, old pages would otherwise pile up.
const MOST_UPDATES_OUTLASTED: u32 = 2;

/// How to make one page of the directory in use.
#[derive(Clone)]
pub struct Rebuild {
    pub(crate) page: ObjectRef,
    /// What the directory says that it holds.
    pub(crate) content: ContentId,
    /// Each needs only pages that are held, and those of the steps before. The last makes the page.
    pub(crate) steps: Vec<Arc<Patch>>,
}

#[derive(Default)]
pub(crate) struct Patches {
    by_target: HashMap<Tag, Vec<Arc<Patch>>>,
    memory: usize,
    /// The targets of those, the most wanted first, and the ones to look at again.
    targets: Vec<Tag>,
    queue: VecDeque<Tag>,
    content_ids: HashMap<Tag, (ObjectRef, ContentId)>,
    is_rebuilding: bool,
    /// Whether old pages are being kept for patches.
    is_active: bool,
    /// Set while an import delivers its pages. The old pages stay until the new ones are synced.
    pub(crate) is_importing: bool,
    /// The old pages on disk, which are pinned, each with the updates that it has outlasted.
    bases: BTreeMap<ObjectRef, u32>,
    /// Those that the mirror has set aside.
    pub(crate) mirrored: HashSet<Tag>,
    /// The bundles on air that have been read.
    done: HashSet<Tag>,
}

impl Patches {
    /// Claims the pages that the directory now in use has left behind.
    pub(super) fn on_directory(&mut self, directory: &Directory, cache: &mut Cache) {
        let listed = directory.root().bundles();
        self.done
            .retain(|&tag| listed.iter().any(|bundle| bundle.id.tag() == tag));
        cache.directories.awaited_bundles = listed
            .iter()
            .map(|bundle| (bundle.id.tag(), *bundle))
            .filter(|(tag, _)| !self.done.contains(tag))
            .collect();
        self.content_ids = directory
            .content_ids()
            .map(|(page, content)| (page.id.tag(), (page, content)))
            .collect();
        let before = std::mem::take(&mut self.bases);
        for page in cache.table.on_disk().into_iter().rev() {
            let age = before.get(&page).map_or(0, |age| age + 1);
            if age <= MOST_UPDATES_OUTLASTED
                && cache.directories.page(page.id.tag()).is_none()
                && cache.has_room_for_old(&[page])
            {
                cache.table.pin(&[page]);
                self.bases.insert(page, age);
            }
        }
        before
            .into_keys()
            .for_each(|page| cache.table.unpin(&[page]));
        (self.queue, self.is_active) = (self.targets.iter().copied().collect(), true);
    }

    /// Takes an awaited bundle.
    pub(super) fn on_bundle(
        &mut self,
        tag: Tag,
        bytes: Vec<u8>,
        cache: &mut Cache,
    ) -> Result<(), BadObject> {
        cache.directories.awaited_bundles.remove(&tag);
        self.done.insert(tag);
        for patch in patch::unbundle(bytes)? {
            if self.memory + patch.size() <= MEMORY_LEN {
                self.memory += patch.size() + PATCH_OVERHEAD;
                self.targets.push(patch.target());
                self.by_target
                    .entry(patch.target())
                    .or_default()
                    .push(patch.into());
            }
        }
        // It may be the link that a later update's patches lacked.
        self.targets
            .retain(|target| self.by_target.contains_key(target));
        self.queue = self.targets.iter().copied().collect();
        Ok(())
    }

    /// The next page to make, once the last is done. At the end it lets go of the old pages.
    pub(super) fn next(&mut self, cache: &mut Cache) -> Option<Rebuild> {
        if !self.is_active || self.is_rebuilding || cache.awaits_mirror() {
            return None;
        }
        while let Some(target) = self.queue.pop_front() {
            let Some(&(page, content)) = self.content_ids.get(&target) else {
                continue;
            };
            let mut steps = Vec::new();
            let is_wanted = cache.would_keep_patched(page) || cache.is_for_mirror(page);
            if is_wanted
                && self.find_steps(target, cache, &mut steps, &mut HashSet::new())
                && !steps.is_empty()
            {
                self.is_rebuilding = true;
                return Some(Rebuild {
                    page,
                    content,
                    steps,
                });
            }
        }
        if cache.directories.awaited_bundles.is_empty() && !self.is_importing {
            self.bases
                .keys()
                .for_each(|&page| cache.table.unpin(&[page]));
            self.done = std::mem::take(self).done;
        }
        None
    }

    /// A page is tried once. If that has failed, it comes whole.
    pub(super) fn on_rebuilt(&mut self, page: ObjectRef) {
        self.is_rebuilding = false;
        for patch in self.by_target.remove(&page.id.tag()).unwrap_or_default() {
            self.memory -= patch.size() + PATCH_OVERHEAD;
        }
    }

    /// Adds the steps that lead to `target`, and says whether there are any, or it is held.
    fn find_steps(
        &self,
        target: Tag,
        cache: &Cache,
        steps: &mut Vec<Arc<Patch>>,
        tried: &mut HashSet<Tag>,
    ) -> bool {
        let is_on_disk = cache
            .table
            .get(target)
            .is_some_and(|state| state.location.is_some());
        let is_base = !tried.is_empty();
        if is_on_disk
            || (is_base && self.mirrored.contains(&target))
            || steps.iter().any(|step| step.target() == target)
        {
            return true;
        } else if tried.len() >= MOST_STEPS || !tried.insert(target) {
            return false;
        }
        self.by_target
            .get(&target)
            .into_iter()
            .flatten()
            .any(|patch| {
                let known = steps.len();
                let is_found = patch
                    .bases()
                    .all(|base| self.find_steps(base, cache, steps, tried))
                    && steps
                        .iter()
                        .chain([patch])
                        .map(|step| step.inflated_len())
                        .sum::<usize>()
                        <= MOST_INFLATED;
                if is_found {
                    steps.push(patch.clone());
                } else {
                    steps.truncate(known);
                }
                is_found
            })
    }
}
