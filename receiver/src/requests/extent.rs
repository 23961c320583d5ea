//! What a request asks for: which address, and how much of its file.

use std::ops::Range;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::address::Address;
use bdisk_protocol::directory::{Located, Place};

use crate::stock::Counted;

/// Some bytes of a file whose size is not known yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteRange {
    /// From the first offset to the second, both included.
    Between(u64, u64),
    /// This many at the end.
    Last(u64),
}

impl ByteRange {
    /// The offsets in a file of `size` bytes, unless it has none of them.
    pub fn within(self, size: u64) -> Option<Range<u64>> {
        let range = match self {
            ByteRange::Between(first, last) => first..last.saturating_add(1).min(size),
            ByteRange::Last(count) => size.saturating_sub(count)..size,
        };
        if range.is_empty() { None } else { Some(range) }
    }
}

/// How much of a file a request needs. A large file is cut into *pieces*, one to a page, and not all need to be awaited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// All of the file.
    Whole,
    /// The pieces with these bytes.
    Bytes(ByteRange),
    /// The pieces with these bytes, and the first piece, which alone carries the file's date.
    DatedBytes(ByteRange),
    /// Only the file's type and date.
    Head,
}

impl Extent {
    /// The pages of `file` that this extent takes: at least one.
    pub fn pages(self, file: &Located) -> Vec<ObjectRef> {
        match self {
            Extent::Whole => file.pages.clone(),
            Extent::Head => vec![file.pages[0]],
            Extent::Bytes(range) => file.pages[pieces_with(range, &file.place)].to_vec(),
            Extent::DatedBytes(range) => {
                let pieces = pieces_with(range, &file.place);
                let mut pages = file.pages[pieces.clone()].to_vec();
                if pieces.start > 0 {
                    pages.insert(0, file.pages[0]);
                }
                pages
            }
        }
    }
}

/// The pieces that hold a range. One beyond the file's end takes the first piece, for the headers of its refusal.
fn pieces_with(range: ByteRange, place: &Place) -> Range<usize> {
    if let &Place::Pieces {
        size, piece_size, ..
    } = place
        && let Some(bytes) = range.within(size)
    {
        let piece_size = u64::from(piece_size);
        (bytes.start / piece_size) as usize..bytes.end.div_ceil(piece_size) as usize
    } else {
        0..1
    }
}

/// What a file is asked for as, which decides its version during an update.
#[derive(Clone)]
pub(crate) enum Purpose {
    /// Nothing is known of other requests that go with it.
    Alone,
    /// A browser is to show it, and will then ask for what it embeds.
    Document,
    /// It may be a part of a document: of the one at this address, if the request names one.
    Part(Option<Box<Address>>),
}

/// What a request asks for.
#[derive(Clone)]
pub struct Wanted {
    pub(crate) address: Address,
    pub(crate) extent: Extent,
    pub(crate) counted: Counted,
    pub(crate) purpose: Purpose,
    is_next_piece: bool,
}

impl Wanted {
    /// This `extent` of the file at `address`.
    pub fn new(address: impl Into<Address>, extent: Extent) -> Wanted {
        Wanted {
            address: address.into(),
            extent,
            counted: Counted::NotYet,
            purpose: Purpose::Alone,
            is_next_piece: false,
        }
    }

    /// Marks a file that a browser is to show. Its page stays a while, since its styles may share that.
    pub fn for_showing(self) -> Wanted {
        Wanted {
            purpose: Purpose::Document,
            ..self
        }
    }

    /// Marks what may be a script, a style sheet or a picture. During an update it gets the version that its document was
    /// shown in. Without a `referrer`, that is the last document which embeds it.
    pub fn part_of(self, referrer: Option<Address>) -> Wanted {
        Wanted {
            purpose: Purpose::Part(referrer.map(Box::new)),
            ..self
        }
    }

    /// Only the extent's first page, so that a response can go on while another request waits for the rest.
    /// The policy hears of that other request, and not of this one.
    pub fn next_piece(self) -> Wanted {
        Wanted {
            is_next_piece: true,
            ..self
        }
    }

    /// Marks a second try for the same reader, as after a damaged page. The policy has heard of the first.
    pub fn again(self) -> Wanted {
        Wanted {
            counted: Counted::Already,
            ..self
        }
    }

    /// Whether it was made by [`Wanted::next_piece`].
    pub fn is_next_piece(&self) -> bool {
        self.is_next_piece
    }

    pub(crate) fn pages(&self, file: &Located) -> Vec<ObjectRef> {
        let mut pages = self.extent.pages(file);
        if self.is_next_piece {
            pages.truncate(1);
        }
        pages
    }
}
