//! A packed site as the schedules and the directory see it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use bdisk_protocol::directory::{Additions, DeferredPages, FileRecord};
use bdisk_protocol::limits::{MAX_EMBEDS, MAX_LISTED};
use bdisk_protocol::{PageNo, Rate, SitePath};
use bdisk_strategy::schedule::{Item, Piece};

use super::edition::DIRECTORY_SHARES;
use crate::pack::PackedSite;
use crate::site::{Need, WeighedFile};

/// A larger embedded file is fetched only when a browser asks for it.
const MAX_EMBEDDED_SIZE: u64 = 8 << 20;
/// The most bytes of names that stand in for a start page.
const MAX_LISTED_LEN: usize = 32 << 10;

/// About what a file takes of the directory, in bytes on air.
const ENTRY_LEN: f64 = 10.0;
/// A directory that comes round sooner has no hot shards.
const LONGEST_PLAIN_LOOKUP_SECONDS: f64 = 300.0;
/// The files in each hot shard, and the least share of the requests that is worth one.
const HOT_TIERS: [usize; 2] = [256, 4096];
const LEAST_HOT_SHARE: f64 = 0.02;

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
            *parent = route.parent.map(|parent| first_page(parent as usize));
        }
    }
    items.into_values().unzip()
}

/// The site's files, and what else the directory says.
pub(super) fn file_records(site: &PackedSite) -> (Vec<FileRecord>, Additions) {
    let (mut records, mut additions) = (Vec::with_capacity(site.files.len()), Additions::default());
    additions.addressing = site.addressing.clone();
    for (index, (file, place)) in site.files.iter().zip(&site.places).enumerate() {
        let fetched = fetched_with(site, index);
        let pages_needed = |wanted: &[Need]| {
            let embeds = fetched.iter().filter(|&&(embed, need)| {
                wanted.contains(&need) && site.files[embed as usize].size <= MAX_EMBEDDED_SIZE
            });
            let pages = embeds.flat_map(|&(embed, _)| site.places[embed as usize].pages());
            pages
                .copied()
                .filter(|page| !place.pages().contains(page))
                .collect::<BTreeSet<_>>()
        };
        let blocking = pages_needed(&[Need::Blocking]);
        let late = pages_needed(&[Need::Late, Need::Chunk]);
        let mut embeds: Vec<_> = blocking
            .iter()
            .chain(late.difference(&blocking))
            .copied()
            .take(MAX_EMBEDS)
            .collect();
        embeds.shrink_to_fit();
        let late_count = embeds.len().saturating_sub(blocking.len()) as u32;
        let record = FileRecord {
            path: file.path.clone(),
            place: place.clone(),
            embeds,
        };
        if file.is_listing() {
            additions.listings.push(record);
        } else {
            let deferred = deferred_pages(site, file, &record);
            if !deferred.is_empty() {
                additions.deferred.insert(records.len() as u32, deferred);
            }
            records.push(record);
            additions.late_counts.push(late_count);
        }
    }
    (records, additions)
}

/// The files that a request for `file` leads to: its embeds, or for a redirect its document with that one's embeds.
fn fetched_with(site: &PackedSite, file: usize) -> Cow<'_, [(u32, Need)]> {
    let Some(forward) = site.forwards.of(file) else {
        return Cow::Borrowed(&site.files[file].embeds);
    };
    let mut fetched = vec![(forward.target as u32, Need::Blocking)];
    // Documents share their blocking embeds, so the directory has that set already. Their pictures differ,
    // and a library has more redirects than documents.
    let embeds = site.files[forward.target].embeds.iter();
    fetched.extend(embeds.filter(|&&(_, need)| need == Need::Blocking || forward.is_entrance));
    Cow::Owned(fetched)
}

/// The pages of all that `file` may fetch, less those that its `record` names already.
fn deferred_pages(site: &PackedSite, file: &WeighedFile, record: &FileRecord) -> DeferredPages {
    let named: BTreeSet<_> = record.place.pages().iter().chain(&record.embeds).collect();
    let embeds = file.embeds.iter();
    let pages = embeds.flat_map(|&(embed, _)| site.places[embed as usize].pages());
    let deferred = pages.filter(|page| !named.contains(page));
    DeferredPages::new(deferred.copied().collect())
}

/// The files, by their index among the records, whose entries air apart from the rest and more often.
pub(super) fn hot_files(site: &PackedSite, rate: Rate) -> Vec<Vec<u32>> {
    let files = || (0..site.files.len()).filter(|&file| !site.files[file].is_listing());
    let lookup_seconds =
        site.files.len() as f64 * ENTRY_LEN / (DIRECTORY_SHARES.1 * rate.bytes_per_second());
    if lookup_seconds < LONGEST_PLAIN_LOOKUP_SECONDS {
        return Vec::new();
    }
    let (in_order, mut by_share): (Vec<_>, Vec<_>) = (files().collect(), files().collect());
    by_share.sort_unstable_by(|&a, &b| {
        site.files[b]
            .share
            .total_cmp(&site.files[a].share)
            .then(a.cmp(&b))
    });
    let (mut taken, mut tiers) = (BTreeSet::new(), Vec::new());
    for size in HOT_TIERS
        .into_iter()
        .filter(|size| 8 * size <= by_share.len())
    {
        let with_embeds = |&file: &usize| {
            let embeds = site.files[file]
                .embeds
                .iter()
                .filter(|&&(_, need)| need < Need::Optional);
            std::iter::once(file).chain(embeds.map(|&(embed, _)| embed as usize))
        };
        let tier: Vec<_> = by_share
            .iter()
            .flat_map(with_embeds)
            .filter(|&file| taken.insert(file))
            .take(size)
            .collect();
        if tier.iter().map(|&file| site.files[file].share).sum::<f64>() < LEAST_HOT_SHARE {
            break;
        }
        let mut records: Vec<u32> = tier
            .iter()
            .filter_map(|file| Some(in_order.binary_search(file).ok()? as u32))
            .collect();
        records.sort_unstable();
        tiers.push(records);
    }
    tiers
}

/// For a site without a start page: its files, those nearest the root and folders' indexes first.
pub(super) fn listed(site: &PackedSite) -> Vec<SitePath> {
    if site.find(&SitePath::start_page()).is_some() {
        return Vec::new();
    }
    let mut paths: Vec<&SitePath> = site
        .files
        .iter()
        .filter(|file| !file.is_listing() && !file.is_metadata)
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
