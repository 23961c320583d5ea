//! Choosing what an export holds: the directory, then patches, then whole pages.

use std::collections::HashSet;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::directory::{Directory, Place};
use bdisk_protocol::export::Content;
use bdisk_protocol::page::Page;
use bdisk_protocol::patch::{self, MAX_BUNDLED, Patch};

use super::snapshot::Snapshot;
use crate::pack::patches_between;
use crate::progress::Progress;

const BUNDLE_LEN: usize = 1 << 20;

/// Gives `add` all of `new`, or what `old` lacks of it. Returns a summary for the log.
pub(crate) fn write(
    old: Option<&Snapshot>,
    new: &Snapshot,
    mut add: impl FnMut(Content, &[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<String> {
    let known: HashSet<_> = old.iter().flat_map(|old| &old.objects[1..]).collect();
    add(Content::Root, &new.objects[0])?;
    for object in &new.objects[1..] {
        if !known.contains(object) {
            add(Content::Shard, object)?;
        }
    }
    let Some(old) = old else {
        write_pages(new, &new.pages, add)?;
        let files = new.directory.root().file_count();
        return Ok(format!("{files} files in {} pages", new.pages.len()));
    };
    let added = only_in(&new.pages, &old.pages);
    let patched = write_patches(old, new, &added, &mut add)?;
    write_pages(new, &only_in(&added, &patched), add)?;
    Ok(format!(
        "{} changed pages, {} as patches",
        added.len(),
        patched.len()
    ))
}

fn only_in(own: &[ObjectRef], other: &[ObjectRef]) -> Vec<ObjectRef> {
    let other: HashSet<_> = other.iter().collect();
    own.iter()
        .copied()
        .filter(|page| !other.contains(page))
        .collect()
}

/// The pages that hold files. The others hold listings of folders.
fn file_pages(directory: &Directory) -> HashSet<ObjectRef> {
    let numbers = directory.places().flat_map(Place::pages);
    numbers
        .filter_map(|&number| directory.page(number))
        .collect()
}

/// Gives those of the `added` pages that went as patches.
fn write_patches(
    old: &Snapshot,
    new: &Snapshot,
    added: &[ObjectRef],
    add: &mut impl FnMut(Content, &[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<Vec<ObjectRef>> {
    // A receiver believes a patch only if the directory says what it must make.
    let vouched: HashSet<_> = new.directory.content_ids().map(|(page, _)| page).collect();
    let patchable = added.iter().copied().filter(|page| vouched.contains(page));
    // A mirror holds no listings, so a file must never be patched from one.
    let mut files = file_pages(&old.directory);
    files.extend(file_pages(&new.directory));
    let (new_files, new_listings): (Vec<_>, Vec<_>) =
        patchable.partition(|page| files.contains(page));
    let removed = only_in(&old.pages, &new.pages).into_iter();
    let (old_files, old_listings): (Vec<_>, Vec<_>) =
        removed.partition(|page| files.contains(page));

    let load = |page| Page::unpack(new.load(page).or_else(|_| old.load(page)).ok()?).ok();
    let mut patched = Vec::new();
    let mut bundle = Vec::<Patch>::new();
    let mut bundle_len = 0;
    for [bases, targets] in [[old_files, new_files], [old_listings, new_listings]] {
        if bases.is_empty() {
            continue;
        }
        patches_between([&bases, &targets], load, |page, patch| {
            let Some(patch) = patch else {
                return Ok(());
            };
            let is_full = bundle_len + patch.size() > BUNDLE_LEN || bundle.len() == MAX_BUNDLED;
            if is_full && !bundle.is_empty() {
                add(
                    Content::Patches,
                    &patch::bundle(&std::mem::take(&mut bundle))?,
                )?;
                bundle_len = 0;
            }
            bundle_len += patch.size();
            bundle.push(patch);
            patched.push(page);
            Ok(())
        })?;
    }
    if !bundle.is_empty() {
        add(Content::Patches, &patch::bundle(&bundle)?)?;
    }
    Ok(patched)
}

fn write_pages(
    snapshot: &Snapshot,
    pages: &[ObjectRef],
    mut add: impl FnMut(Content, &[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let progress = Progress::new("wrote", pages.len(), "pages");
    for &page in pages {
        add(Content::Page, &snapshot.load(page)?)?;
        progress.advance();
    }
    Ok(())
}
