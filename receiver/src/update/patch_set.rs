//! The patches in memory, and the chains that they form.
//!
//! A patch makes its *target* page from some *base* pages. A base may itself be the target of an earlier update's patch,
//! and bundles come in any order. So a patch that is of no use now may be after the next bundle.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bdisk_protocol::Tag;
use bdisk_protocol::patch::Patch;

/// The memory for all patches, and what each costs besides its bytes. A page whose patch is dropped comes whole.
const MAX_MEMORY: usize = 24 << 20;
const PATCH_OVERHEAD: usize = 200;
/// The most patches, and the most inflated bytes, on the way to one page.
const MAX_CHAIN_STEPS: usize = 256;
const MAX_CHAIN_INFLATED_LEN: usize = 48 << 20;
/// The most pages that one search tries to make. A page may be tried again for a rival patch.
const MAX_SEARCH_TRIES: usize = 4 * MAX_CHAIN_STEPS;

fn memory_of(patch: &Patch) -> usize {
    patch.size() + PATCH_OVERHEAD
}

/// How likely a patch is to be of use, the most likely first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Prospect {
    /// Its bases are on disk, or can be made, and it leads to a page that is wanted.
    Useful,
    /// Its bases are there, and a later bundle may lead on from its target.
    Applicable,
    /// It lacks a base, which a later bundle may make.
    Stranded,
}

#[derive(Default)]
pub(super) struct PatchSet {
    by_target: HashMap<Tag, Vec<Arc<Patch>>>,
    /// The order in which to try the targets. New ones join at the end, and each bundle brings its most wanted first.
    /// `fit_in_memory` sorts them by their [`Prospect`]. A target that has been removed may still be listed.
    order: Vec<Tag>,
    memory: usize,
}

/// A search for the chain of patches to one page.
struct Search<'a> {
    is_on_disk: &'a dyn Fn(Tag) -> bool,
    chain: Vec<Arc<Patch>>,
    /// The pages that are being made or that could not be, in the order in which they were tried.
    unmade: Vec<Tag>,
    tries: usize,
}

impl PatchSet {
    /// Every page that there is a patch for, in the order in which to try them.
    pub(super) fn targets(&self) -> impl Iterator<Item = Tag> {
        let all = self.order.iter().copied();
        all.filter(|target| self.by_target.contains_key(target))
    }

    pub(super) fn add(&mut self, patch: Arc<Patch>) {
        self.memory += memory_of(&patch);
        let rivals = self.by_target.entry(patch.target()).or_default();
        if rivals.is_empty() {
            self.order.push(patch.target());
        }
        rivals.push(patch);
    }

    pub(super) fn remove_target(&mut self, target: Tag) {
        for patch in self.by_target.remove(&target).unwrap_or_default() {
            self.memory -= memory_of(&patch);
        }
    }

    pub(super) fn is_over_limit(&self) -> bool {
        self.memory > MAX_MEMORY
    }

    /// Drops the patches that are least likely to lead to a `wanted` page, until the rest fit in memory.
    pub(super) fn fit_in_memory(
        &mut self,
        is_on_disk: &dyn Fn(Tag) -> bool,
        wanted: &HashSet<Tag>,
    ) {
        let mut patches = Vec::new();
        for target in std::mem::take(&mut self.order) {
            let rivals = self.by_target.remove(&target).unwrap_or_default();
            if !is_on_disk(target) {
                patches.extend(rivals);
            }
        }
        self.memory = 0;
        let prospects = prospects(&patches, is_on_disk, wanted);
        let mut ranked: Vec<_> = prospects.into_iter().zip(patches).collect();
        ranked.sort_by_key(|&(prospect, _)| prospect);
        for (_, patch) in ranked {
            if self.memory + memory_of(&patch) <= MAX_MEMORY {
                self.add(patch);
            }
        }
    }

    /// The patches that make `target`. Each needs only pages on disk, and the targets of the patches before it.
    pub(super) fn chain_to(
        &self,
        target: Tag,
        is_on_disk: &dyn Fn(Tag) -> bool,
    ) -> Option<Vec<Arc<Patch>>> {
        let mut search = Search {
            is_on_disk,
            chain: Vec::new(),
            unmade: Vec::new(),
            tries: 0,
        };
        if self.extend_chain(target, &mut search) && !search.chain.is_empty() {
            Some(search.chain)
        } else {
            None
        }
    }

    /// Says whether `page` is on disk or can be made, and adds the patches for that to the chain.
    fn extend_chain(&self, page: Tag, search: &mut Search) -> bool {
        if (search.is_on_disk)(page) || search.chain.iter().any(|step| step.target() == page) {
            return true;
        }
        // Patches may lead round in a circle, as when an edit is undone.
        if search.unmade.contains(&page) {
            return false;
        }
        if search.tries >= MAX_SEARCH_TRIES
            || search.chain.len() + search.unmade.len() >= MAX_CHAIN_STEPS
        {
            return false;
        }
        search.tries += 1;
        let unmade_before = search.unmade.len();
        search.unmade.push(page);
        for patch in self.by_target.get(&page).into_iter().flatten() {
            let steps_before = search.chain.len();
            if patch.bases().all(|base| self.extend_chain(base, search)) {
                search.chain.push(patch.clone());
                let inflated_len: usize = search.chain.iter().map(|step| step.inflated_len()).sum();
                if inflated_len <= MAX_CHAIN_INFLATED_LEN {
                    // If this step is undone, a rival patch may need the page again. And pages that were tried
                    // meanwhile may have failed only for want of it.
                    search.unmade.truncate(unmade_before);
                    return true;
                }
            }
            search.chain.truncate(steps_before);
        }
        false
    }
}

/// The prospect of each of `patches`.
fn prospects(
    patches: &[Arc<Patch>],
    is_on_disk: &dyn Fn(Tag) -> bool,
    wanted: &HashSet<Tag>,
) -> Vec<Prospect> {
    // Forwards from the disk: a patch is applicable once each base that it lacks has been made.
    let mut lacking = vec![0; patches.len()];
    let mut dependants: HashMap<Tag, Vec<usize>> = HashMap::new();
    let mut applicable = Vec::new();
    for (index, patch) in patches.iter().enumerate() {
        for base in patch.bases().filter(|&base| !is_on_disk(base)) {
            lacking[index] += 1;
            dependants.entry(base).or_default().push(index);
        }
        if lacking[index] == 0 {
            applicable.push(index);
        }
    }
    let mut next = 0;
    while let Some(&index) = applicable.get(next) {
        next += 1;
        for dependant in dependants
            .remove(&patches[index].target())
            .unwrap_or_default()
        {
            lacking[dependant] -= 1;
            if lacking[dependant] == 0 {
                applicable.push(dependant);
            }
        }
    }
    // Backwards from the wanted pages. Each patch stands after those that make its bases.
    let mut prospects = vec![Prospect::Stranded; patches.len()];
    let mut needed_bases = HashSet::new();
    for &index in applicable.iter().rev() {
        let patch = &patches[index];
        if needed_bases.contains(&patch.target()) || wanted.contains(&patch.target()) {
            prospects[index] = Prospect::Useful;
            needed_bases.extend(patch.bases());
        } else {
            prospects[index] = Prospect::Applicable;
        }
    }
    prospects
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::page::{Entry, Page};
    use bdisk_protocol::patch::Base;
    use bdisk_protocol::{Compression, ObjectId, SitePath};

    use super::*;

    fn page(content: &[u8]) -> Page {
        let entry = Entry {
            path: SitePath::new("a").unwrap(),
            offset: 0,
            len: content.len() as u32,
            modified: 0,
            media_type: String::new(),
        };
        Page::unpack(Page::pack(&[entry], content, Compression::None).unwrap()).unwrap()
    }

    #[test]
    fn patches_that_cannot_be_used_make_way_for_a_later_chain_that_can() {
        let noise =
            (0..16_384u32).flat_map(|number| *ObjectId::of(&number.to_le_bytes()).as_bytes());
        let large = page(&noise.collect::<Vec<u8>>());
        let patch = |base, target| {
            let bases = [(Tag(base), Base::of(&page(b"old")))];
            Arc::new(Patch::new(Tag(target), &large, &bases, 1).unwrap())
        };
        let is_on_disk = |tag| tag == Tag(1);
        let mut set = PatchSet::default();
        let mut hear = |base, target| {
            set.add(patch(base, target));
            set.fit_in_memory(&is_on_disk, &(3..160).map(Tag).collect());
            assert!(set.memory <= MAX_MEMORY);
        };
        for stranded in 100..160 {
            hear(stranded + 1000, stranded);
        }
        hear(1, 2);
        hear(2, 3);
        let chain = set.chain_to(Tag(3), &is_on_disk).unwrap();
        assert_eq!(
            Vec::from_iter(chain.iter().map(|step| step.target())),
            [Tag(2), Tag(3)]
        );
    }

    /// The targets of the chain to page 9, when only page 1 is on disk. Each patch is a target and its bases.
    fn chain_among(patches: &[(u64, Vec<u64>)]) -> Option<Vec<u64>> {
        let mut set = PatchSet::default();
        for (target, bases) in patches {
            let base = |&tag| (Tag(tag), Base::of(&page(b"old")));
            let bases: Vec<_> = bases.iter().map(base).collect();
            set.add(
                Patch::new(Tag(*target), &page(b"new"), &bases, 1)
                    .unwrap()
                    .into(),
            );
        }
        let chain = set.chain_to(Tag(9), &|tag| tag == Tag(1))?;
        Some(chain.iter().map(|step| step.target().0).collect())
    }

    #[test]
    fn a_page_that_was_made_for_a_patch_that_failed_is_made_again_for_its_rival() {
        let patches = [(9, vec![2, 3]), (9, vec![2, 4]), (2, vec![1]), (4, vec![1])];
        assert_eq!(chain_among(&patches), Some(vec![2, 4, 9]));
    }

    #[test]
    fn a_page_that_was_first_met_in_a_circle_is_made_later() {
        let patches = [(9, vec![2, 3]), (2, vec![3]), (2, vec![1]), (3, vec![2])];
        assert_eq!(chain_among(&patches), Some(vec![2, 3, 9]));
    }

    #[test]
    fn a_search_ends_although_each_step_doubles_the_work() {
        let mut patches = vec![(60, vec![1])];
        for target in 9..60 {
            patches.push((target, vec![target + 1, 1000]));
            patches.push((target, vec![target + 1]));
        }
        assert!(chain_among(&patches).is_none_or(|chain| chain.len() == 52));
    }
}
