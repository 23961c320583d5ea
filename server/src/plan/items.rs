//! A packed site as the schedules and the directory see it.

use std::collections::BTreeMap;

use bdisk_protocol::directory::FileRecord;
use bdisk_protocol::limits::{MAX_EMBEDS, MAX_LISTED};
use bdisk_protocol::{PageNo, SitePath};
use bdisk_strategy::schedule::{Item, Piece};

use crate::pack::PackedSite;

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

pub(super) fn file_records(site: &PackedSite) -> Vec<FileRecord> {
    let records = site.files.iter().zip(&site.places).map(|(file, place)| {
        let embedded = file
            .embeds
            .iter()
            .filter(|&&embed| site.files[embed].size() <= MAX_EMBEDDED_SIZE);
        let mut embeds: Vec<PageNo> = embedded
            .flat_map(|&embed| site.places[embed].pages())
            .copied()
            .collect();
        embeds.sort_unstable();
        embeds.dedup();
        embeds.retain(|page| !place.pages().contains(page));
        embeds.truncate(MAX_EMBEDS);
        FileRecord {
            path: file.path.clone(),
            place: place.clone(),
            embeds,
        }
    });
    records.collect()
}

/// For a site without a start page: its files, those nearest the root and folders' indexes first.
pub(super) fn listed(site: &PackedSite) -> Vec<SitePath> {
    if site.find(&SitePath::start_page()).is_some() {
        return Vec::new();
    }
    let mut paths: Vec<&SitePath> = site.files.iter().map(|file| &file.path).collect();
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
