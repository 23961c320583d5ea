//! Sticky packing: every file stays in its page for as long as it fits there.

use std::collections::HashSet;

use bdisk_protocol::ObjectRef;

use super::group::{Group, SMALL_PAGE, group};
use super::{Member, PackedPage, Packing};
use crate::site::Site;

/// How many files on either side, by path, a new file asks for room in their pages.
const NEIGHBOURS: usize = 32;

/// A small file or a piece of a large one, by index.
#[derive(Clone, Copy, Debug)]
pub(super) struct Part {
    pub(super) file: u32,
    pub(super) piece: u32,
}

impl Part {
    /// What stands today where `member` stood.
    pub(super) fn for_member(member: &Member, site: &Site) -> Option<Part> {
        let (file, piece) = (
            site.position(&member.path)?,
            member.offset / u64::from(site.page_size),
        );
        (piece < site.files[file].pieces().len() as u64).then_some(Part {
            file: file as u32,
            piece: piece as u32,
        })
    }

    /// Only a file's first piece carries its date, so an edit leaves the pages of other pieces alone.
    pub(super) fn member(self, site: &Site) -> Member {
        let file = &site.files[self.file as usize];
        let piece = file.pieces()[self.piece as usize];
        Member {
            path: file.path.clone(),
            offset: u64::from(self.piece) * u64::from(site.page_size),
            len: piece.len,
            modified: if self.piece == 0 { file.modified() } else { 0 },
            media_type: file.media_type.clone(),
            hash: piece.hash,
        }
    }
}

/// A page that is decided, and perhaps not built.
#[derive(Clone, Debug, Default)]
pub(super) struct Draft {
    /// None if the page's number is free.
    pub(super) members: Vec<Part>,
    /// The page as it was built before, if nothing in it has changed.
    pub(super) unchanged: Option<ObjectRef>,
}

impl Draft {
    fn group(&self, site: &Site) -> Group {
        Group::of(self.members.iter().map(|part| part.file as usize), site)
    }
}

/// A file whose content is as it was in `old` keeps its date from there.
pub(super) fn keep_dates(site: &mut Site, old: &mut Packing) {
    // For each file: its pieces then, how many of those are the same, and its date.
    let mut before = vec![(0u32, 0u32, 0); site.files.len()];
    for member in old
        .pages
        .iter_mut()
        .flatten()
        .flat_map(|page| &mut page.members)
    {
        let Some(index) = site.position(&member.path) else {
            continue;
        };
        let (file, (pieces, same, modified)) = (&site.files[index], &mut before[index]);
        let piece = (member.offset.checked_div(old.page_size.into()))
            .and_then(|piece| file.pieces().get(piece as usize));
        *pieces += 1;
        *same += u32::from(piece.is_some_and(|piece| piece.hash == member.hash));
        *modified = member.modified.max(*modified);
        // One copy of each name is enough.
        member.path = file.path.clone();
    }
    for (file, (pieces, same, modified)) in site.files.iter_mut().zip(before) {
        if pieces == same && same as usize == file.pieces().len() {
            file.set_modified(modified);
        }
    }
}

/// The pages by number.
pub(super) fn arrange(site: &Site, old: &Packing, anew: bool) -> Vec<Draft> {
    let (mut page_of, mut placed_pieces) = (vec![None; site.files.len()], HashSet::new());
    let mut drafts = Vec::new();
    for (number, page) in (0..).zip(&old.pages).filter(|_| !anew) {
        let mut draft = page
            .as_ref()
            .map(|page| keep(page, site))
            .unwrap_or_default();
        let count = draft.members.len();
        draft
            .members
            .retain(|part| match site.files[part.file as usize].is_large() {
                true => placed_pieces.insert((part.file, part.piece)),
                false => *page_of[part.file as usize].get_or_insert(number) == number,
            });
        draft.unchanged.take_if(|_| draft.members.len() < count);
        drafts.push(draft);
    }
    let small: Vec<usize> = (0..site.files.len())
        .filter(|&file| !site.files[file].is_large() && page_of[file].is_none())
        .collect();
    let mut new_pages = Vec::new();
    for group in group(&small, site) {
        let members = group.files.iter().map(|&file| Part {
            file: file as u32,
            piece: 0,
        });
        match host_for(&group, &drafts, &page_of, site) {
            Some(host) => {
                drafts[host].members.extend(members);
                drafts[host].unchanged = None;
            }
            None => new_pages.push(members.collect()),
        }
    }
    for (file, pieces) in (0..).zip(&site.files).filter(|(_, file)| file.is_large()) {
        let unplaced = (0..pieces.pieces().len() as u32)
            .filter(|&piece| !placed_pieces.contains(&(file, piece)));
        new_pages.extend(unplaced.map(|piece| vec![Part { file, piece }]));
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
        let first_pieces = drafts
            .iter()
            .filter(|draft| draft.members.iter().all(|part| part.piece == 0));
        first_pieces
            .map(|draft| draft.group(site))
            .map(|page| (page.share * page.packed as f64).sqrt())
            .sum()
    };
    (1.0 - (roots(fresh) / roots(current)).powi(2)).max(0.0)
}

/// Today's version of an old page. If edits make it overflow, the edited files leave.
fn keep(page: &PackedPage, site: &Site) -> Draft {
    let still_there = |old: &Member| {
        let part = Part::for_member(old, site)?;
        let new = part.member(site);
        (site.files[part.file as usize].is_large() == page.is_piece).then_some((
            part,
            new.len,
            new == *old,
        ))
    };
    let mut staying: Vec<_> = page.members.iter().filter_map(still_there).collect();
    if staying
        .iter()
        .map(|&(_, len, _)| u64::from(len))
        .sum::<u64>()
        > site.page_size.into()
    {
        staying.retain(|&(.., unchanged)| unchanged);
    }
    let unchanged =
        staying.iter().filter(|&&(.., unchanged)| unchanged).count() == page.members.len();
    Draft {
        members: staying.iter().map(|&(part, ..)| part).collect(),
        unchanged: unchanged.then_some(page.object),
    }
}

/// A neighbour's page for a few new files, so that years of additions do not leave crumbs.
fn host_for(new: &Group, drafts: &[Draft], page_of: &[Option<u32>], site: &Site) -> Option<usize> {
    let first = *new.files.first().filter(|_| new.packed < SMALL_PAGE)?;
    let nearby = (1..=NEIGHBOURS)
        .flat_map(|step| [first.checked_sub(step), Some(first + step)])
        .flatten();
    nearby
        .filter_map(|file| Some((*page_of.get(file)?)? as usize))
        .find(|&page| {
            let host = drafts[page].group(site);
            host.fits_with(new, site) && host.is_as_popular_as(new)
        })
}
