//! A packed site as the schedules and the directory see it.

use std::collections::{BTreeMap, BTreeSet};

use bdisk_protocol::directory::{Additions, FileRecord};
use bdisk_protocol::limits::{MAX_EMBEDS, MAX_LISTED};
use bdisk_protocol::{PageNo, SitePath};
use bdisk_strategy::schedule::{Item, Piece};

use crate::pack::PackedSite;
use crate::site::Need;

/// A larger embedded file is fetched only when a browser asks for it.
const MAX_EMBEDDED_SIZE: u64 = 8 << 20;
/// The most bytes of names that stand in for a start page.
const MAX_LISTED_LEN: usize = 32 << 10;

/// One item for each page of small files and each large file, and the page that leads to each.
pub(super) fn items(site: &PackedSite, air_lengths: &[u32]) -> (Vec<Item>, Vec<Option<PageNo>>) {
    let first_page = |file: usize| site.places[file].pages()[0];
    let mut items: BTreeMap<PageNo, (Item, Option<PageNo>)> = BTreeMap::new();
    for (index, file) in site.files.iter().enumerate() {
        let (item, parent) = items.entry(first_page(index)).or_insert_with(|| {
            let pieces = site.places[index].pages().iter().map(|&page| Piece {
                page,
                air_length: air_lengths[page.index()],
            });
            (
                Item {
                    pieces: pieces.collect(),
                    ..Item::single(first_page(index), 0.0, 1)
                },
                None,
            )
        });
        item.probability += file.share;
        if let Some(route) = file
            .route
            .filter(|route| item.reach.is_none_or(|nearest| route.reach < nearest))
        {
            item.reach = Some(route.reach);
            *parent = route.parent.map(first_page);
        }
    }
    items.into_values().unzip()
}

/// The site's files, and what else the directory says.
pub(super) fn file_records(site: &PackedSite) -> (Vec<FileRecord>, Additions) {
    let (mut records, mut additions) = (Vec::with_capacity(site.files.len()), Additions::default());
    additions.addressing = site.addressing.clone();
    for (file, place) in site.files.iter().zip(&site.places) {
        let pages_needed = |wanted: Need| {
            let embeds = file.embeds.iter().filter(|&&(embed, need)| {
                need == wanted && site.files[embed as usize].size() <= MAX_EMBEDDED_SIZE
            });
            let pages = embeds.flat_map(|&(embed, _)| site.places[embed as usize].pages());
            pages
                .copied()
                .filter(|page| !place.pages().contains(page))
                .collect::<BTreeSet<_>>()
        };
        let (blocking, late) = (pages_needed(Need::Blocking), pages_needed(Need::Late));
        let embeds: Vec<_> = blocking
            .iter()
            .chain(late.difference(&blocking))
            .copied()
            .take(MAX_EMBEDS)
            .collect();
        let late_count = embeds.len().saturating_sub(blocking.len()) as u32;
        let record = FileRecord {
            path: file.path.clone(),
            place: place.clone(),
            embeds,
        };
        if file.is_listing() {
            additions.listings.push(record);
        } else {
            records.push(record);
            additions.late_counts.push(late_count);
        }
    }
    (records, additions)
}

/// For a site without a start page: its files, those nearest the root and folders' indexes first.
pub(super) fn listed(site: &PackedSite) -> Vec<SitePath> {
    if site.find(&SitePath::start_page()).is_some() {
        return Vec::new();
    }
    let mut paths: Vec<&SitePath> = site
        .files
        .iter()
        .filter(|file| !file.is_listing())
        .map(|file| &file.path)
        .collect();
    paths.sort_by_cached_key(|path| {
        let name = path
            .as_bytes()
            .strip_suffix(b"/index.html")
            .unwrap_or(path.as_bytes());
        name.iter().filter(|&&byte| byte == b'/').count()
    });
    let mut len = 0;
    let fitting = paths.into_iter().take(MAX_LISTED).take_while(|path| {
        len += path.as_bytes().len();
        len <= MAX_LISTED_LEN
    });
    let mut listed: Vec<SitePath> = fitting.cloned().collect();
    listed.sort_unstable();
    listed
}
