//! Choosing which small files share a page.
//!
//! Files of one popularity per byte deserve one period, so sharing a page costs them no wait. Among
//! those, neighbours by path go together, since they compress well and are often wanted together.

use std::collections::HashMap;

use bdisk_protocol::page::MAX_MANIFEST_LEN;

use crate::site::{File, Site};

/// The most of the requests that is imagined to fall on any byte alike. However cold a page is, it
/// then airs about once in ten flat cycles.
pub(crate) const SMOOTHING: f64 = 0.01;
/// Popularities per byte within this factor count as one.
const CLASS_RATIO: f64 = 2.0;
/// The most of its own period that a page should take to air.
const SHARE_OF_PERIOD: f64 = 0.03;
/// A cache chooses whole pages, so small files are not heaped up beyond this once compressed,
/// unless the site would then have more than this many pages to list.
const LARGE_PAGE: f64 = 128_000.0;
const MANY_PAGES: f64 = 2048.0;
/// Pages are not split below this, where repair and directory would outweigh the gain.
pub(super) const SMALL_PAGE: u64 = 8 << 10;

/// Files, by index, that may become a page.
#[derive(Clone, Debug, Default)]
pub(super) struct Group {
    pub(super) files: Vec<usize>,
    content: u64,
    manifest: usize,
    pub(super) packed: u64,
    pub(super) share: f64,
    /// Listings keep to themselves, so that a mirror has all of every page that it takes.
    is_listing: bool,
}

impl Group {
    pub(super) fn of(files: impl IntoIterator<Item = usize>, site: &Site) -> Group {
        let mut group = Group::default();
        for index in files {
            let file: &File = &site.files[index];
            group.files.push(index);
            group.content += file.size();
            group.manifest += file.path.as_bytes().len() + file.media_type.len() + 32;
            group.packed += file.packed_size();
            group.share += file.share;
            group.is_listing = file.is_listing();
        }
        group
    }

    /// Whether one page can hold both.
    pub(super) fn fits_with(&self, other: &Group, site: &Site) -> bool {
        self.is_listing == other.is_listing
            && self.content + other.content <= site.page_size.into()
            && self.manifest + other.manifest < MAX_MANIFEST_LEN / 2
    }

    pub(super) fn is_as_popular_as(&self, other: &Group) -> bool {
        (self.density() / other.density()).ln().abs() <= CLASS_RATIO.ln()
    }

    fn density(&self) -> f64 {
        self.share / self.packed as f64
    }

    fn absorb(&mut self, other: Group) {
        self.files.extend(other.files);
        self.content += other.content;
        self.manifest += other.manifest;
        self.packed += other.packed;
        self.share += other.share;
    }
}

/// Groups `files`, which are small and in the order of their paths.
pub(super) fn group(files: &[usize], site: &Site) -> Vec<Group> {
    let site_packed: f64 = site
        .files
        .iter()
        .map(|file| file.packed_size() as f64)
        .sum();
    let roots: f64 = site
        .files
        .iter()
        .map(|file| (file.share * file.packed_size() as f64).sqrt())
        .sum();
    let large_page = LARGE_PAGE.max(site_packed / MANY_PAGES);
    let density = |group: &Group| group.density() + SMOOTHING / site_packed;
    let class = |group: &Group| (density(group) * site_packed).log(CLASS_RATIO).floor() as i32;
    let mut view_sets = view_sets(files, site);
    view_sets.sort_by_key(|group| (group.is_listing, -class(group)));
    let mut pages: Vec<(i32, Group)> = Vec::new();
    for next in view_sets {
        let period = roots / density(&next).sqrt();
        let most_packed = SMALL_PAGE.max((SHARE_OF_PERIOD * period).min(large_page) as u64);
        match pages.last_mut() {
            Some((open_class, open))
                if (*open_class == class(&next) || open.packed + next.packed <= SMALL_PAGE / 4)
                    && open.packed + next.packed <= most_packed
                    && open.fits_with(&next, site) =>
            {
                open.absorb(next);
            }
            _ => pages.push((class(&next), next)),
        }
    }
    pages.into_iter().map(|(_, page)| page).collect()
}

/// Files that are always wanted together, as far as they fit one page.
fn view_sets(files: &[usize], site: &Site) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    let mut open = HashMap::new();
    for &index in files {
        let (view_set, file) = (site.files[index].view_set, Group::of([index], site));
        match open.get(&view_set).map(|&at: &usize| &mut groups[at]) {
            Some(group) if group.fits_with(&file, site) => group.absorb(file),
            _ => {
                open.insert(view_set, groups.len());
                groups.push(file);
            }
        }
    }
    groups
}
