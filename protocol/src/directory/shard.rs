//! File shards and page shards.

use serde::{Deserialize, Serialize};

use super::deferred::DeferredTable;
use crate::limits::{MAX_EMBEDS, MAX_OBJECT_LEN, MAX_PAGE_CONTENT};
use crate::object::{decode_appended, decode_front, encode};
use crate::page::ContentId;
use crate::{BadObject, ObjectRef, PageNo, SitePath};

/// Page shard `i` describes the pages from `i` times this.
pub(super) const PAGES_PER_SHARD: usize = 128;

/// The tag under which a shard's deferred pages follow it.
const DEFERRED_TAG: u32 = 1;

/// The last thing in a file shard or a hot shard: fields by tag, so that a receiver can pass over those it does not know.
type TaggedFields = Vec<(u32, Vec<u8>)>;

/// A path as the directory knows it. The path itself travels in its page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct PathKey([u8; 6]);

impl PathKey {
    pub(super) fn new(salt: u32, name: &[u8]) -> PathKey {
        let hash = blake3::Hasher::new()
            .update(&salt.to_be_bytes())
            .update(name)
            .finalize();
        PathKey(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    /// The top bits choose the shard; `shard_count` is a power of two up to 2^16.
    pub(super) fn shard(self, shard_count: usize) -> usize {
        usize::from(u16::from_be_bytes([self.0[0], self.0[1]])) * shard_count / (1 << 16)
    }
}

/// The pages that hold a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    /// All of it is in this page.
    Whole(PageNo),
    /// It is cut into pieces, each in a page of its own.
    Pieces {
        /// The file's size in bytes.
        size: u64,
        /// The size of every piece but the last.
        piece_size: u32,
        /// The pages, in order.
        pages: Vec<PageNo>,
    },
}

impl Place {
    /// The pages, in order.
    pub fn pages(&self) -> &[PageNo] {
        match self {
            Place::Whole(page) => std::slice::from_ref(page),
            Place::Pieces { pages, .. } => pages,
        }
    }

    fn adds_up(&self) -> bool {
        match *self {
            Place::Whole(_) => true,
            Place::Pieces {
                size,
                piece_size,
                ref pages,
            } => {
                (1..=MAX_PAGE_CONTENT).contains(&(piece_size as usize))
                    && size > 0
                    && size.div_ceil(piece_size.into()) == pages.len() as u64
            }
        }
    }
}

/// Files in columns, which compress better than rows.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct FileShard {
    /// Rising.
    pub(super) keys: Vec<PathKey>,
    pub(super) places: Vec<Place>,
    /// Each file's index into `embed_sets`.
    pub(super) embeds: Vec<u32>,
    pub(super) embed_sets: Vec<Vec<PageNo>>,
    #[serde(skip)]
    pub(super) appended: Appended,
    #[serde(skip)]
    pub(super) deferred: DeferredTable,
}

/// Follows a file shard, unless it is empty and no tagged field follows it.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Appended {
    /// For each embed set, how many pages at its end do not hold up the first paint.
    pub(super) late_counts: Vec<u32>,
    /// By key. They are no files of the site, so a mirror leaves them out.
    pub(super) listings: Vec<(PathKey, Place)>,
    /// By the key of their folded names.
    pub(super) aliases: Vec<(PathKey, SitePath)>,
}

pub(super) fn find<K: Ord + Copy, T>(rows: &[(K, T)], key: K) -> Option<&T> {
    Some(&rows[rows.binary_search_by_key(&key, |row| row.0).ok()?].1)
}

impl FileShard {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut body = encode(self);
        let tagged = self.encode_tagged();
        if self.appended != Appended::default() || !tagged.is_empty() {
            body.extend(encode(&self.appended));
        }
        body.extend(tagged);
        body
    }

    /// No bytes at all if there is no tagged field.
    fn encode_tagged(&self) -> Vec<u8> {
        if self.deferred.is_empty() {
            return Vec::new();
        }
        let fields: TaggedFields = vec![(DEFERRED_TAG, self.deferred.encode(self.keys.len()))];
        encode(&fields)
    }

    fn decode_tagged(&mut self, mut rest: &[u8]) -> Result<(), BadObject> {
        let fields: TaggedFields = decode_appended(&mut rest)?;
        if let Some((_, bytes)) = fields.iter().find(|(tag, _)| *tag == DEFERRED_TAG) {
            self.deferred = DeferredTable::decode(bytes, self.keys.len())?;
        }
        Ok(())
    }

    pub(super) fn decode(body: &[u8]) -> Result<FileShard, BadObject> {
        let (mut shard, mut rest) = decode_front::<FileShard>(body)?;
        shard.appended = decode_appended(&mut rest)?;
        shard.decode_tagged(rest)?;
        Ok(shard)
    }

    fn all_places(&self) -> impl Iterator<Item = &Place> {
        self.places
            .iter()
            .chain(self.appended.listings.iter().map(|(_, place)| place))
    }

    pub(super) fn check(&self) -> Result<(), BadObject> {
        let columns_agree =
            self.places.len() == self.keys.len() && self.embeds.len() == self.keys.len();
        if !columns_agree
            || self
                .embeds
                .iter()
                .any(|&set| set as usize >= self.embed_sets.len())
        {
            Err(BadObject::Malformed("a file shard's columns disagree"))
        } else if !self.keys.is_sorted_by(|a, b| a < b) {
            Err(BadObject::Malformed("a file shard is out of order"))
        } else if !self.all_places().all(Place::adds_up) {
            Err(BadObject::Malformed("a file's pieces do not add up"))
        } else if self.embed_sets.iter().any(|set| set.len() > MAX_EMBEDS) {
            Err(BadObject::OverLimit("embedded pages"))
        } else {
            Ok(())
        }
    }
}

/// The entries of the most wanted files, and all that a request for one needs besides.
#[derive(Serialize, Deserialize)]
pub(super) struct HotShard {
    pub(super) files: FileShard,
    pub(super) late_counts: Vec<u32>,
    /// By number.
    pub(super) pages: Vec<(PageNo, ObjectRef)>,
    /// Rising: of the names that are tried before those files', and that the site lacks.
    pub(super) absent: Vec<PathKey>,
}

impl HotShard {
    pub(super) fn encode(&self) -> Vec<u8> {
        [encode(self), self.files.encode_tagged()].concat()
    }

    pub(super) fn decode(body: &[u8]) -> Result<HotShard, BadObject> {
        let (mut shard, rest) = decode_front::<HotShard>(body)?;
        shard.files.decode_tagged(rest)?;
        Ok(shard)
    }
}

pub(super) fn check_lengths<'a>(
    mut pages: impl Iterator<Item = &'a ObjectRef>,
) -> Result<(), BadObject> {
    if pages.all(|page| (1..=MAX_OBJECT_LEN).contains(&(page.len as usize))) {
        Ok(())
    } else {
        Err(BadObject::OverLimit("bytes in a page"))
    }
}

#[derive(Debug)]
pub(super) struct PageShard {
    /// `None` stands for a number that is not in use.
    pub(super) pages: Vec<Option<ObjectRef>>,
    /// Of the pages that may come as patches, by their index here. It follows, unless it is empty.
    pub(super) content_ids: Vec<(u8, ContentId)>,
}

impl PageShard {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut body = encode(&self.pages);
        if !self.content_ids.is_empty() {
            body.extend(encode(&self.content_ids));
        }
        body
    }

    pub(super) fn decode(body: &[u8]) -> Result<PageShard, BadObject> {
        let (pages, mut rest) = decode_front(body)?;
        Ok(PageShard {
            pages,
            content_ids: decode_appended(&mut rest)?,
        })
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.pages[..]) + size_of_val(&self.content_ids[..])
    }

    pub(super) fn check(&self) -> Result<(), BadObject> {
        if self.pages.len().max(self.content_ids.len()) > PAGES_PER_SHARD {
            Err(BadObject::OverLimit("pages in a shard"))
        } else {
            check_lengths(self.pages.iter().flatten())
        }
    }
}
