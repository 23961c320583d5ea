//! Sticky packing: every file stays in its page for as long as it fits there.

use std::collections::HashMap;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::page::Entry;

use super::group::{Group, SMALL_PAGE, group};
use super::{Member, PackedPage, Packing};
use crate::site::{File, Site};

/// How many files on either side, by path, a new file asks for room in their pages.
const NEIGHBOURS: usize = 32;

/// A page that is decided, and perhaps not built.
#[derive(Clone, Debug, Default)]
pub(super) struct Draft {
    /// Each with its file's index. None if the page's number is free.
    pub(super) members: Vec<(usize, Member)>,
    /// The page as it was built before, if nothing in it has changed.
    pub(super) unchanged: Option<ObjectRef>,
}

impl Draft {
    fn group(&self, site: &Site) -> Group {
        Group::of(self.members.iter().map(|&(file, _)| file), site)
    }
}

/// The pages by number. Files keep their dates from `old` even if they are arranged `anew`.
pub(super) fn arrange(site: &Site, old: &Packing, anew: bool) -> Vec<Draft> {
    let mut unplaced = members_of_files(site, old);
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
            .members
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
        let members = group
            .files
            .iter()
            .filter_map(|&file| Some((file, unplaced[file][0].take()?)));
        match host_for(&group, &drafts, &page_of, site) {
            Some(host) => {
                drafts[host].members.extend(members);
                drafts[host].unchanged = None;
            }
            None => new_pages.push(members.collect()),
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
    let mut new_pages = new_pages.into_iter().map(|members| Draft {
        members,
        unchanged: None,
    });
    for (free, page) in drafts
        .iter_mut()
        .filter(|draft| draft.members.is_empty())
        .zip(&mut new_pages)
    {
        *free = page;
    }
    drafts.extend(new_pages);
    drafts.truncate(
        drafts
            .iter()
            .rposition(|draft| !draft.members.is_empty())
            .map_or(0, |last| last + 1),
    );
    drafts
}

/// The share of the square-root bound that `fresh` would save over `current`.
pub(super) fn gain(site: &Site, current: &[Draft], fresh: &[Draft]) -> f64 {
    let roots = |drafts: &[Draft]| -> f64 {
        let first_pieces = drafts.iter().filter(|draft| {
            draft
                .members
                .iter()
                .all(|(_, member)| member.entry.offset == 0)
        });
        first_pieces
            .map(|draft| draft.group(site))
            .map(|page| (page.share * page.packed as f64).sqrt())
            .sum()
    };
    (1.0 - (roots(fresh) / roots(current)).powi(2)).max(0.0)
}

/// Only a file's first piece carries its date, so an edit leaves the pages of other pieces alone.
fn members_of_files(site: &Site, old: &Packing) -> Vec<Vec<Option<Member>>> {
    let mut old_members: HashMap<_, Vec<&Member>> = HashMap::new();
    for member in old.pages.iter().flatten().flat_map(|page| &page.members) {
        old_members
            .entry(&member.entry.path)
            .or_default()
            .push(member);
    }
    let mut members_of = |file: &File| {
        let mut before = old_members.remove(&file.path).unwrap_or_default();
        before.sort_by_key(|member| member.entry.offset);
        let same_content = before
            .iter()
            .map(|member| member.hash)
            .eq(file.pieces.iter().map(|piece| piece.hash));
        let modified = if same_content {
            before[0].entry.modified
        } else {
            file.modified
        };
        let members = file.pieces.iter().enumerate().map(|(index, piece)| Member {
            entry: Entry {
                path: file.path.clone(),
                offset: index as u64 * u64::from(site.page_size),
                len: piece.len,
                modified: if index == 0 { modified } else { 0 },
                media_type: file.media_type.clone(),
            },
            hash: piece.hash,
        });
        members.map(Some).collect()
    };
    site.files.iter().map(&mut members_of).collect()
}

/// Today's version of an old page. If edits make it overflow, the edited files leave.
fn keep(page: &PackedPage, site: &Site, unplaced: &mut [Vec<Option<Member>>]) -> Draft {
    let still_there = |old: &Member| {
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
    let mut staying: Vec<_> = page.members.iter().filter_map(still_there).collect();
    if staying
        .iter()
        .map(|&(_, _, len, _)| u64::from(len))
        .sum::<u64>()
        > site.page_size.into()
    {
        staying.retain(|&(.., unchanged)| unchanged);
    }
    let members: Vec<_> = staying
        .iter()
        .filter_map(|&(file, piece, ..)| Some((file, unplaced[file][piece].take()?)))
        .collect();
    let unchanged = members.iter().map(|(_, member)| member).eq(&page.members);
    Draft {
        members,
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
