//! Sticky packing: every file stays in its page for as long as it fits there.

use std::collections::HashMap;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::page::Entry;

use super::group::{Group, SMALL_PAGE, group};
use super::{PackedPage, Packing, Part};
use crate::site::{File, Site};

/// How many files on either side, by path, a new file asks for room in their pages.
const NEIGHBOURS: usize = 32;

/// A page that is decided, and perhaps not built.
#[derive(Clone, Debug, Default)]
pub(super) struct Draft {
    /// Each with its file's index. None if the page's number is free.
    pub(super) parts: Vec<(usize, Part)>,
    /// The page as it was built before, if nothing in it has changed.
    pub(super) unchanged: Option<ObjectRef>,
}

impl Draft {
    fn group(&self, site: &Site) -> Group {
        Group::of(self.parts.iter().map(|&(file, _)| file), site)
    }
}

/// The pages by number. Files keep their dates from `old` even if they are arranged `anew`.
pub(super) fn arrange(site: &Site, old: &Packing, anew: bool) -> Vec<Draft> {
    let mut unplaced = parts_of_files(site, old);
    let kept = old.pages.iter().filter(|_| !anew);
    let mut drafts: Vec<Draft> = kept
        .map(|page| {
            page.as_ref()
                .map_or_else(Draft::default, |page| keep(page, site, &mut unplaced))
        })
        .collect();
    let mut page_of = vec![None; site.files.len()];
    for (number, draft) in drafts.iter().enumerate() {
        for &(file, _) in draft
            .parts
            .iter()
            .filter(|&&(file, _)| !site.files[file].is_large())
        {
            page_of[file] = Some(number);
        }
    }
    let small: Vec<usize> = (0..site.files.len())
        .filter(|&file| !site.files[file].is_large() && page_of[file].is_none())
        .collect();
    let mut new_pages = Vec::new();
    for group in group(&small, site) {
        let parts = group
            .files
            .iter()
            .filter_map(|&file| Some((file, unplaced[file][0].take()?)));
        match host_for(&group, &drafts, &page_of, site) {
            Some(host) => {
                drafts[host].parts.extend(parts);
                drafts[host].unchanged = None;
            }
            None => new_pages.push(parts.collect()),
        }
    }
    for (file, pieces) in unplaced.into_iter().enumerate() {
        new_pages.extend(
            pieces
                .into_iter()
                .flatten()
                .map(|piece| vec![(file, piece)]),
        );
    }
    let mut new_pages = new_pages.into_iter().map(|parts| Draft {
        parts,
        unchanged: None,
    });
    for (free, page) in drafts
        .iter_mut()
        .filter(|draft| draft.parts.is_empty())
        .zip(&mut new_pages)
    {
        *free = page;
    }
    drafts.extend(new_pages);
    drafts.truncate(
        drafts
            .iter()
            .rposition(|draft| !draft.parts.is_empty())
            .map_or(0, |last| last + 1),
    );
    drafts
}

/// The share of the square-root bound that `fresh` would save over `current`.
pub(super) fn gain(site: &Site, current: &[Draft], fresh: &[Draft]) -> f64 {
    let roots = |drafts: &[Draft]| -> f64 {
        let first_pieces = drafts
            .iter()
            .filter(|draft| draft.parts.iter().all(|(_, part)| part.entry.offset == 0));
        first_pieces
            .map(|draft| draft.group(site))
            .map(|page| (page.share * page.packed as f64).sqrt())
            .sum()
    };
    (1.0 - (roots(fresh) / roots(current)).powi(2)).max(0.0)
}

/// Only a file's first piece carries its date, so an edit leaves the pages of other pieces alone.
fn parts_of_files(site: &Site, old: &Packing) -> Vec<Vec<Option<Part>>> {
    let mut old_parts: HashMap<_, Vec<&Part>> = HashMap::new();
    for part in old.pages.iter().flatten().flat_map(|page| &page.parts) {
        old_parts.entry(&part.entry.path).or_default().push(part);
    }
    let mut parts_of = |file: &File| {
        let mut before = old_parts.remove(&file.path).unwrap_or_default();
        before.sort_by_key(|part| part.entry.offset);
        let same_content = before
            .iter()
            .map(|part| part.hash)
            .eq(file.pieces.iter().map(|piece| piece.hash));
        let modified = if same_content {
            before[0].entry.modified
        } else {
            file.modified
        };
        let parts = file.pieces.iter().enumerate().map(|(index, piece)| Part {
            entry: Entry {
                path: file.path.clone(),
                offset: index as u64 * u64::from(site.page_size),
                len: piece.len,
                modified: if index == 0 { modified } else { 0 },
                media_type: file.media_type.clone(),
            },
            hash: piece.hash,
        });
        parts.map(Some).collect()
    };
    site.files.iter().map(&mut parts_of).collect()
}

/// Today's version of an old page. If edits make it overflow, the edited files leave.
fn keep(page: &PackedPage, site: &Site, unplaced: &mut [Vec<Option<Part>>]) -> Draft {
    let still_there = |old: &Part| {
        let file = site
            .files
            .binary_search_by(|file| file.path.cmp(&old.entry.path))
            .ok()?;
        let piece = (old.entry.offset / u64::from(site.page_size)) as usize;
        let new = unplaced[file].get(piece)?.as_ref()?;
        (site.files[file].is_large() == page.is_piece).then_some((
            file,
            piece,
            new.entry.len,
            new == old,
        ))
    };
    let mut staying: Vec<_> = page.parts.iter().filter_map(still_there).collect();
    if staying
        .iter()
        .map(|&(_, _, len, _)| u64::from(len))
        .sum::<u64>()
        > site.page_size.into()
    {
        staying.retain(|&(.., unchanged)| unchanged);
    }
    let parts: Vec<_> = staying
        .iter()
        .filter_map(|&(file, piece, ..)| Some((file, unplaced[file][piece].take()?)))
        .collect();
    let unchanged = parts.iter().map(|(_, part)| part).eq(&page.parts);
    Draft {
        parts,
        unchanged: unchanged.then_some(page.object),
    }
}

/// A neighbour's page for a few new files, so that years of additions do not leave crumbs.
fn host_for(
    new: &Group,
    drafts: &[Draft],
    page_of: &[Option<usize>],
    site: &Site,
) -> Option<usize> {
    let first = *new.files.first().filter(|_| new.packed < SMALL_PAGE)?;
    let nearby = (1..=NEIGHBOURS)
        .flat_map(|step| [first.checked_sub(step), Some(first + step)])
        .flatten();
    nearby.filter_map(|file| *page_of.get(file)?).find(|&page| {
        let host = drafts[page].group(site);
        host.fits_with(new, site) && host.is_as_popular_as(new)
    })
}
