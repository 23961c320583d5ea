//! Making the patches from one packing to the next.

use std::collections::HashSet;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::page::{ContentId, Page};
use bdisk_protocol::patch::{self, Base, MAX_BUNDLED, Patch};
use rayon::prelude::*;

use super::bases::{self, Bases};
use super::history::room_for_patches;
use super::{Member, PackedPage, PackedSite, Packing, build};
use crate::store::Store;

/// The page follows in any case, so a patch opens the edition only if it is this many times smaller.
const LEAST_RATIO: usize = 2;
/// Bundles double from the first size to the last, so that the most wanted pages are fresh soonest.
const BUNDLE_LENS: [usize; 2] = [16 << 10, 512 << 10];
const PAGES_AT_ONCE: usize = 256;
/// For content that does not compress, where only long matches count, and for sites that are packed in haste.
const QUICK_LEVEL: i32 = 3;
const HASTY_LEVEL: i32 = 9;

type Made = (Patch, (ObjectRef, ContentId));

#[derive(Default)]
pub(super) struct Bundled {
    pub(super) bundles: Vec<ObjectRef>,
    pub(super) pages: Vec<(ObjectRef, ContentId)>,
}

#[derive(Default)]
pub(super) struct Patches {
    /// The most wanted first.
    pub(super) cheap: Bundled,
    /// They save little or nothing, but a client that missed the update would wait long for a rare page.
    pub(super) costly: Bundled,
    /// Of the site's files and pieces.
    pub(super) changed_share: f64,
}

/// The pages of `packing` that `other` lacks.
fn only_in<'a>(packing: &'a Packing, other: &Packing) -> Vec<&'a PackedPage> {
    let shared: HashSet<_> = other
        .pages
        .iter()
        .flatten()
        .map(|page| page.object)
        .collect();
    packing
        .pages
        .iter()
        .flatten()
        .filter(|page| !shared.contains(&page.object))
        .collect()
}

/// Puts the bundles into `store`, which must still have the old pages.
pub(super) fn make(
    site: &PackedSite,
    level: i32,
    old: &Packing,
    new: &Packing,
    store: &Store,
) -> anyhow::Result<Patches> {
    let (removed, mut added) = (only_in(old, new), only_in(new, old));
    if old.pages.is_empty() || added.is_empty() {
        return Ok(Patches::default());
    }
    added.sort_by_cached_key(|page| {
        let files = page.paths().filter_map(|path| site.position(path));
        let share: f64 = files
            .map(|file| site.files[file].share / site.places[file].pages().len() as f64)
            .sum();
        std::cmp::Reverse((share / f64::from(page.object.len)).to_bits())
    });
    let load = |page: &PackedPage| Page::unpack(store.load(page.object).ok()?).ok();
    let bases = Bases::new(&removed, &added, load);
    let patch_to = |target, needs_base| patch_to(target, (&bases, needs_base), level, &load);
    let (mut cheap, mut others, mut room) = (
        Vec::new(),
        Vec::new(),
        room_for_patches(new.pages.iter().flatten().map(|page| page.object)),
    );
    let mut fits = |len: usize| {
        room.checked_sub(len as u64)
            .map(|left| room = left)
            .is_some()
    };
    for some in added.chunks(PAGES_AT_ONCE) {
        let is_cheap = |(patch, (page, _)): &Made| patch.size() * LEAST_RATIO <= page.len as usize;
        let made = some.par_iter().with_max_len(1).map(|page| {
            (!removed.is_empty())
                .then(|| patch_to(page, true))?
                .filter(is_cheap)
        });
        for (&page, made) in some.iter().zip(made.collect::<Vec<_>>()) {
            match made {
                Some(made) if fits(made.0.size()) => cheap.push(made),
                _ => others.push(page),
            }
        }
    }
    others.retain(|page| fits(page.object.len as usize));
    let costly = others
        .par_iter()
        .with_max_len(1)
        .filter_map(|page| patch_to(page, false))
        .collect();
    drop(bases);
    let content = |member: &Member| bases::hash((&member.path, member.hash));
    let known: HashSet<u64> = (removed.iter().flat_map(|page| &page.members))
        .map(content)
        .collect();
    let changed = (added.iter().flat_map(|page| &page.members))
        .filter(|member| !known.contains(&content(member)));
    Ok(Patches {
        cheap: bundle(cheap, store)?,
        costly: bundle(costly, store)?,
        changed_share: changed.count() as f64 / new.paths().count() as f64,
    })
}

fn patch_to(
    target: &PackedPage,
    (bases, needs_base): (&Bases, bool),
    level: i32,
    load: &impl Fn(&PackedPage) -> Option<Page>,
) -> Option<Made> {
    let (page, object) = (load(target)?, target.object);
    let chosen = bases.choose(&page).into_iter().rev();
    let chosen: Vec<_> = chosen
        .filter_map(|base| Some((base.object.id.tag(), Base::of(&load(base)?))))
        .collect();
    let level = if u64::from(object.len) < target.content_len() / 10 * 9 && level > HASTY_LEVEL {
        level
    } else {
        QUICK_LEVEL
    };
    let patch = (!chosen.is_empty() || !needs_base)
        .then(|| Patch::new(object.id.tag(), &page, &chosen, level))?
        .ok()?;
    Some((patch, (object, page.content_id())))
}

/// For an export: gives `take` each of the `added` pages, with its patch from the `removed` ones if that is smaller.
pub(crate) fn between(
    [removed, added]: [&[ObjectRef]; 2],
    load: impl Fn(ObjectRef) -> Option<Page> + Sync,
    mut take: impl FnMut(ObjectRef, Option<Patch>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let describe = |&object: &ObjectRef| PackedPage::of(object, load(object).as_ref());
    let [removed, added] =
        [removed, added].map(|pages| pages.par_iter().map(describe).collect::<Vec<_>>());
    let [removed, added] = [&removed, &added].map(|pages| pages.iter().collect::<Vec<_>>());
    let load = |page: &PackedPage| load(page.object);
    let (bases, level) = (
        Bases::new(&removed, &added, load),
        build::level_for(added.iter().map(|page| page.content_len()).sum()),
    );
    for some in added.chunks(PAGES_AT_ONCE) {
        let made: Vec<_> = some
            .par_iter()
            .with_max_len(1)
            .map(|page| patch_to(page, (&bases, true), level, &load))
            .collect();
        for (page, made) in some.iter().zip(made) {
            take(
                page.object,
                made.map(|(patch, _)| patch)
                    .filter(|patch| patch.size() < page.object.len as usize / 10 * 9),
            )?;
        }
    }
    Ok(())
}

fn bundle(made: Vec<Made>, store: &Store) -> anyhow::Result<Bundled> {
    let (patches, pages): (Vec<_>, _) = made.into_iter().unzip();
    let mut patches = &patches[..];
    let (mut bundles, mut most) = (Vec::new(), BUNDLE_LENS[0]);
    while !patches.is_empty() {
        let mut len = 0;
        let fitting = patches.iter().take(MAX_BUNDLED).take_while(|patch| {
            len += patch.size();
            len <= most
        });
        let (some, rest) = patches.split_at(fitting.count().max(1));
        let bytes = patch::bundle(some)?;
        store.put(ObjectRef::of(&bytes), &bytes)?;
        bundles.push(ObjectRef::of(&bytes));
        (patches, most) = (rest, BUNDLE_LENS[1].min(2 * most));
    }
    Ok(Bundled { bundles, pages })
}
