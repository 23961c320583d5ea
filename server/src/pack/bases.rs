//! Choosing the old pages that a new one is patched against, by what they have in common.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, Hash};

use bdisk_protocol::SitePath;
use bdisk_protocol::limits::{MAX_BASES, MAX_BASES_LEN};
use bdisk_protocol::page::Page;
use fastcdc::v2020::FastCDC;
use rayon::prelude::*;

use super::PackedPage;

/// Chunks are cut where the content says, so that an insertion shifts none of them.
const CHUNK_LENS: [usize; 3] = [256, 1024, 4096];
/// Of a larger change, only a sample of the chunks is looked at.
const MAX_CHUNKS: u64 = 2 << 20;
/// What more pages than this share tells none of them apart.
const MAX_HOLDERS: usize = 8;
/// A client needs every base, so a further one must cover one part in this many of the page.
const LEAST_GAIN: u64 = 100;

/// The hash of a chunk or a name, and the bytes that it stands for.
type Feature = (u64, u64);

pub(super) fn hash(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

/// A name without the version or hash in it: `app.3f9c.js` and `app-77ab.js` are alike.
fn stem(path: &SitePath) -> (&[u8], &[u8]) {
    let name = path.as_bytes();
    let start = memchr::memrchr(b'/', name).map_or(0, |slash| slash + 1);
    let end = memchr::memchr2(b'.', b'-', &name[start..]).map_or(name.len(), |len| start + len);
    (
        &name[..end],
        &name[memchr::memrchr(b'.', name).unwrap_or(end).max(end)..],
    )
}

/// The pages that an update has removed, by what they hold.
pub(super) struct Bases<'a> {
    pages: &'a [&'a PackedPage],
    /// Sorted, each with the index of its page.
    features: Vec<(u64, u32)>,
    /// One chunk in so many is a feature.
    stride: u64,
    /// The files that the changed pages hold both before and after.
    lasting: HashSet<&'a SitePath>,
    /// Of large files, by path and offset.
    pieces: BTreeMap<(&'a SitePath, u64), &'a PackedPage>,
}

impl<'a> Bases<'a> {
    /// Pages that `load` cannot give are no bases.
    pub(super) fn new(
        removed: &'a [&'a PackedPage],
        added: &[&'a PackedPage],
        load: impl Fn(&PackedPage) -> Option<Page> + Sync,
    ) -> Bases<'a> {
        let before: HashSet<_> = removed.iter().flat_map(|page| page.paths()).collect();
        let bytes: u64 = removed.iter().map(|page| page.content_len()).sum();
        let mut bases = Bases {
            pages: removed,
            features: Vec::new(),
            pieces: removed
                .iter()
                .filter_map(|&page| Some((page.piece()?, page)))
                .collect(),
            stride: 1 + bytes / CHUNK_LENS[1] as u64 / MAX_CHUNKS,
            lasting: added
                .iter()
                .flat_map(|page| page.paths())
                .filter(|path| before.contains(path))
                .collect(),
        };
        drop(before);
        let of_page = |(index, page): (usize, &&PackedPage)| {
            let features = load(page)
                .map(|page| bases.features_of(&page))
                .unwrap_or_default();
            features
                .into_iter()
                .map(move |(hash, _)| (hash, index as u32))
        };
        let mut features: Vec<_> = removed
            .par_iter()
            .enumerate()
            .flat_map_iter(of_page)
            .collect();
        features.par_sort_unstable();
        features.dedup();
        bases.features = features;
        bases
    }

    fn features_of(&self, page: &Page) -> Vec<Feature> {
        let mut features = Vec::new();
        for (entry, content) in page.entries() {
            let name = if self.lasting.contains(&entry.path) {
                hash((&entry.path, entry.offset))
            } else {
                hash((stem(&entry.path), entry.offset))
            };
            features.push((name, u64::from(entry.len) / 4 + 1));
            let chunks = FastCDC::new(content, CHUNK_LENS[0], CHUNK_LENS[1], CHUNK_LENS[2]);
            let chunks = chunks.map(|chunk| {
                (
                    hash(&content[chunk.offset..][..chunk.length]),
                    chunk.length as u64 * self.stride,
                )
            });
            features.extend(chunks.filter(|(hash, _)| hash.is_multiple_of(self.stride)));
        }
        features
    }

    /// A few pages that cover most of `page`, the best first.
    pub(super) fn choose(&self, page: &Page) -> Vec<&'a PackedPage> {
        let holders = |hash: u64| {
            let from = &self.features[self.features.partition_point(|&(other, _)| other < hash)..];
            &from[..from.partition_point(|&(other, _)| other == hash)]
        };
        let features = self
            .features_of(page)
            .into_iter()
            .map(|(hash, len)| (holders(hash), len));
        let mut uncovered: Vec<_> = features
            .filter(|(holders, _)| holders.len() <= MAX_HOLDERS)
            .collect();
        let (mut chosen, mut room) = (Vec::<&PackedPage>::new(), MAX_BASES_LEN as u64);
        let mut choose = |base: &'a PackedPage| {
            let len = base.content_len()
                + base
                    .paths()
                    .map(|path| path.as_bytes().len() as u64 + 20)
                    .sum::<u64>();
            if len <= room
                && chosen.len() < MAX_BASES
                && chosen.iter().all(|other| other.object != base.object)
            {
                room -= len;
                chosen.push(base);
            }
        };
        for round in 0..MAX_BASES {
            let mut gains = BTreeMap::new();
            for &(holders, len) in &uncovered {
                holders
                    .iter()
                    .for_each(|&(_, index)| *gains.entry(index).or_insert(0) += len);
            }
            let Some((best, gain)) = gains.into_iter().max_by_key(|&(_, gain)| gain) else {
                break;
            };
            if round > 0 && gain < page.memory() as u64 / LEAST_GAIN {
                break;
            }
            let base = self.pages[best as usize];
            choose(base);
            // What an insertion has shifted in from the next piece may be too short to hold a chunk.
            if let Some((path, offset)) = base.piece().filter(|_| round == 0) {
                let before = self.pieces.range((path, 0)..(path, offset)).next_back();
                let after = self
                    .pieces
                    .range((path, offset + 1)..(path, u64::MAX))
                    .next();
                before
                    .into_iter()
                    .chain(after)
                    .for_each(|(_, &piece)| choose(piece));
            }
            uncovered.retain(|(holders, _)| holders.iter().all(|&(_, index)| index != best));
        }
        chosen
    }
}
