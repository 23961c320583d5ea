//! File shards as a receiver holds them: some fifteen bytes a file, since a library has millions.

use super::Place;
use super::deferred::DeferredTable;
use super::shard::{Appended, FileShard, HotShard, PathKey};
use crate::limits::MAX_PAGES;
use crate::{BadObject, ObjectRef, PageNo};

/// Marks an index into [`Files::pieces`]. Without it, a place is the number of a page.
const IN_PIECES: u32 = 1 << 31;

pub(super) struct Files {
    keys: Vec<PathKey>,
    places: Vec<u32>,
    pieces: Vec<Place>,
    /// Each file's set of embedded pages, where each set ends, and the pages of all sets.
    embeds: Vec<u32>,
    set_ends: Vec<u32>,
    set_pages: Vec<PageNo>,
    pub(super) appended: Appended,
    pub(super) deferred: DeferredTable,
}

impl Files {
    pub(super) fn decode(body: &[u8]) -> Result<Files, BadObject> {
        Files::new(FileShard::decode(body)?)
    }

    fn new(shard: FileShard) -> Result<Files, BadObject> {
        shard.check()?;
        let (mut pieces, mut end) = (Vec::new(), 0);
        let number = |place: &Place| match *place {
            Place::Whole(page) => page.0.min(MAX_PAGES as u32),
            Place::Pieces { .. } => {
                pieces.push(place.clone());
                IN_PIECES | (pieces.len() as u32 - 1)
            }
        };
        let set_ends = shard.embed_sets.iter().map(|set| {
            end += set.len() as u32;
            end
        });
        Ok(Files {
            places: shard.places.iter().map(number).collect(),
            set_ends: set_ends.collect(),
            set_pages: shard.embed_sets.concat(),
            keys: shard.keys,
            embeds: shard.embeds,
            appended: shard.appended,
            deferred: shard.deferred,
            pieces,
        })
    }

    pub(super) fn row(&self, key: PathKey) -> Option<usize> {
        self.keys.binary_search(&key).ok()
    }

    pub(super) fn keys(&self) -> &[PathKey] {
        &self.keys
    }

    /// `wholes` has the place of the small files in each page.
    pub(super) fn place<'a>(&'a self, row: usize, wholes: &'a [Place]) -> Option<&'a Place> {
        match self.places[row] {
            page @ ..IN_PIECES => wholes.get(page as usize),
            index => self.pieces.get((index - IN_PIECES) as usize),
        }
    }

    pub(super) fn embeds(&self, row: usize) -> &[PageNo] {
        let set = self.embeds[row] as usize;
        let start = set.checked_sub(1).map_or(0, |before| self.set_ends[before]);
        &self.set_pages[start as usize..self.set_ends[set] as usize]
    }

    pub(super) fn late_count(&self, row: usize) -> u32 {
        let counts = &self.appended.late_counts;
        counts.get(self.embeds[row] as usize).copied().unwrap_or(0)
    }

    pub(super) fn pages_named(&self) -> impl Iterator<Item = PageNo> {
        let listings = self.appended.listings.iter().map(|(_, place)| place);
        let listed = self.pieces.iter().chain(listings).flat_map(Place::pages);
        let whole = self.places.iter().filter(|&&place| place < IN_PIECES);
        (whole.map(|&page| PageNo(page))).chain(listed.chain(&self.set_pages).copied())
    }

    pub(super) fn memory(&self) -> usize {
        let Appended {
            late_counts,
            listings,
            aliases,
        } = &self.appended;
        let alias_lens = aliases.iter().map(|(_, path)| path.as_bytes().len());
        (self.pieces.len() + listings.len() + aliases.len()) * size_of::<(PathKey, Place)>()
            + self.keys.len() * size_of::<(PathKey, u32)>()
            + (late_counts.len() + self.set_ends.len() + self.pages_named().count()) * 4
            + alias_lens.sum::<usize>()
            + self.deferred.memory()
    }
}

/// What a [`HotShard`] says.
pub(super) struct HotFiles {
    pub(super) files: Files,
    pub(super) pages: Vec<(PageNo, ObjectRef)>,
    pub(super) absent: Vec<PathKey>,
}

impl HotFiles {
    pub(super) fn decode(body: &[u8]) -> Result<HotFiles, BadObject> {
        let mut shard = HotShard::decode(body)?;
        super::shard::check_lengths(shard.pages.iter().map(|(_, page)| page))?;
        shard.files.appended.late_counts = shard.late_counts;
        Ok(HotFiles {
            files: Files::new(shard.files)?,
            pages: shard.pages,
            absent: shard.absent,
        })
    }
}
