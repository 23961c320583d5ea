//! How much of a file a request needs.

use std::ops::Range;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::address::Address;
use bdisk_protocol::directory::{Located, Place};

/// Some bytes of a file whose size is not known yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ByteRange {
    /// From the first offset to the second, both included.
    Between(u64, u64),
    /// This many at the end.
    Last(u64),
}

impl ByteRange {
    /// The offsets, unless the file has none of them.
    pub(crate) fn within(self, size: u64) -> Option<Range<u64>> {
        let range = match self {
            ByteRange::Between(first, last) => first..last.saturating_add(1).min(size),
            ByteRange::Last(count) => size.saturating_sub(count)..size,
        };
        (!range.is_empty()).then_some(range)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    Whole,
    Bytes(ByteRange),
    /// The same and its date, which only the first piece carries.
    DatedBytes(ByteRange),
    /// Only its type and date.
    Head,
}

/// What is asked for.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub(crate) address: Address,
    pub(crate) extent: Extent,
    /// Only the extent's first page, so that a response can go on while another request, which
    /// the policy hears of, waits for the rest.
    pub(crate) is_next_piece: bool,
}

impl Wanted {
    pub(crate) fn new(address: impl Into<Address>, extent: Extent) -> Wanted {
        Wanted {
            address: address.into(),
            extent,
            is_next_piece: false,
        }
    }

    pub(crate) fn next_piece(self) -> Wanted {
        Wanted {
            is_next_piece: true,
            ..self
        }
    }

    pub(super) fn pages(&self, file: &Located) -> Vec<ObjectRef> {
        let mut pages = self.extent.pages(file);
        pages.truncate(if self.is_next_piece { 1 } else { usize::MAX });
        pages
    }
}

impl Extent {
    /// Those of the file's pages that it takes; at least one.
    pub(crate) fn pages(self, file: &Located) -> Vec<ObjectRef> {
        let pieces = match (self, &file.place) {
            (Extent::Whole, _) => 0..file.pages.len(),
            (
                Extent::Bytes(range) | Extent::DatedBytes(range),
                &Place::Pieces {
                    size, piece_size, ..
                },
            ) => {
                let piece_size = u64::from(piece_size);
                range.within(size).map_or(0..1, |bytes| {
                    (bytes.start / piece_size) as usize..bytes.end.div_ceil(piece_size) as usize
                })
            }
            _ => 0..1,
        };
        let first = usize::from(matches!(self, Extent::DatedBytes(_)) && pieces.start > 0);
        [&file.pages[..first], &file.pages[pieces]].concat()
    }
}
