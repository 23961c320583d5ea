//! Sparse members of a tar, which store only the parts of a file that are not holes.
//!
//! | format | where the map of those parts is |
//! | --- | --- |
//! | old GNU | in the header, and in blocks after it |
//! | pax 0.0 | in a `GNU.sparse.offset` and a `GNU.sparse.numbytes` record for each part |
//! | pax 0.1 | in a `GNU.sparse.map` record |
//! | pax 1.0, which bsdtar writes unasked | in lines of text before the member's data |

use std::io::{self, BufRead, BufReader, Read, Seek};
use std::sync::Arc;

use tar::{GnuExtSparseHeader, GnuHeader, PaxExtensions};

use super::BLOCK_LEN;
use crate::source::archive::{Span, damaged};

/// Bounds the memory for the maps of one archive.
pub(super) const MAX_EXTENTS: usize = 1 << 20;
/// The digits of the largest `u64`, and a newline.
const MAX_LINE_LEN: u64 = 21;

/// A part of a sparse file that is stored.
struct Extent {
    /// Where it starts in the file.
    offset: u64,
    len: u64,
    /// Where it starts in the member's data.
    stored_at: u64,
}

/// A sparse file. Reading gives zeros for its holes.
#[derive(Clone)]
pub(super) struct Sparse {
    data: Span,
    /// In order, and all within the file and the data.
    extents: Arc<[Extent]>,
    len: u64,
    position: u64,
}

fn bad_map() -> io::Error {
    damaged("the map of a sparse file does not fit its data")
}

pub(super) fn too_many_extents() -> io::Error {
    io::Error::other("its sparse files have too many holes; unpack it into a folder")
}

fn number(digits: &[u8]) -> io::Result<u64> {
    let text = str::from_utf8(digits).map_err(|_| bad_map())?;
    text.trim().parse().map_err(|_| bad_map())
}

impl Sparse {
    /// `map` has the offset and the length of each extent in turn.
    fn new(len: u64, map: &[u64], data: Span) -> io::Result<Sparse> {
        let (pairs, []) = map.as_chunks() else {
            return Err(bad_map());
        };
        let mut extents = Vec::with_capacity(pairs.len());
        let mut end = 0;
        let mut stored_at = 0;
        for &[offset, extent_len] in pairs {
            if offset < end || offset > len || extent_len > len - offset {
                return Err(bad_map());
            }
            extents.push(Extent {
                offset,
                len: extent_len,
                stored_at,
            });
            end = offset + extent_len;
            stored_at += extent_len;
        }
        if stored_at != data.len() {
            return Err(bad_map());
        }
        Ok(Sparse {
            data,
            extents: extents.into(),
            len,
            position: 0,
        })
    }

    /// `stored` starts right after the header, with the blocks that continue its map.
    pub(super) fn of_old_gnu(header: &GnuHeader, stored: Span) -> io::Result<Sparse> {
        let blocks = continued_map(header, stored.clone())?;
        let continued = blocks.iter().flat_map(|block| block.sparse());
        let mut map = Vec::new();
        for slot in header.sparse.iter().chain(continued) {
            if !slot.is_empty() {
                map.extend([slot.offset()?, slot.length()?]);
            }
        }
        let data = stored.after(blocks.len() as u64 * BLOCK_LEN)?;
        Sparse::new(header.real_size()?, &map, data)
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn extent_count(&self) -> usize {
        self.extents.len()
    }

    pub(super) fn after(&self, offset: u64) -> Sparse {
        Sparse {
            position: offset.min(self.len),
            ..self.clone()
        }
    }
}

impl Read for Sparse {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let passed = self
            .extents
            .partition_point(|extent| extent.offset + extent.len <= self.position);
        let read = match self.extents.get(passed) {
            Some(extent) if extent.offset <= self.position => {
                let skipped = self.position - extent.offset;
                self.data
                    .slice(extent.stored_at + skipped, extent.len - skipped)?
                    .read(buffer)?
            }
            next => {
                let hole_end = next.map_or(self.len, |extent| extent.offset);
                io::repeat(0).take(hole_end - self.position).read(buffer)?
            }
        };
        self.position += read as u64;
        Ok(read)
    }
}

/// The blocks that continue the map of an old GNU header. `after_header` starts with them.
///
/// Their number is bounded, since the `tar` crate has read them within the limit for a header.
pub(super) fn continued_map(
    header: &GnuHeader,
    mut after_header: Span,
) -> io::Result<Vec<GnuExtSparseHeader>> {
    let mut blocks = Vec::new();
    let mut is_extended = header.is_extended();
    while is_extended {
        let mut block = GnuExtSparseHeader::new();
        after_header.read_exact(block.as_mut_bytes())?;
        is_extended = block.is_extended();
        blocks.push(block);
    }
    Ok(blocks)
}

/// What the `GNU.sparse` records of a member's pax header say.
#[derive(Default)]
pub(super) struct SparseRecords {
    /// The file's true name. The header has a made-up one, such as `GNUSparseFile.0/data.bin`.
    pub(super) name: Option<Vec<u8>>,
    /// The file's length with its holes. Only a sparse member states it.
    len: Option<u64>,
    major_version: u64,
    map: Vec<u64>,
}

impl SparseRecords {
    pub(super) fn read(records: PaxExtensions) -> io::Result<SparseRecords> {
        let mut found = SparseRecords::default();
        // The `tar` crate fails on values with a newline, as binary attributes may have. They are not needed.
        for record in records.flatten() {
            let value = record.value_bytes();
            match record.key_bytes().strip_prefix(b"GNU.sparse.") {
                Some(b"name") => found.name = Some(value.into()),
                Some(b"size" | b"realsize") => found.len = Some(number(value)?),
                Some(b"major") => found.major_version = number(value)?,
                Some(b"offset" | b"numbytes") => found.map.push(number(value)?),
                Some(b"map") if !value.is_empty() => {
                    let numbers = value.split(|&byte| byte == b',').map(number);
                    found.map = numbers.collect::<io::Result<_>>()?;
                }
                _ => {}
            }
        }
        Ok(found)
    }

    /// The file that `stored` stands for, or `None` if the member is not sparse.
    pub(super) fn apply(&self, stored: &Span) -> io::Result<Option<Sparse>> {
        match (self.major_version, self.len) {
            (0, None) if self.map.is_empty() => Ok(None),
            (0, Some(len)) => Sparse::new(len, &self.map, stored.clone()).map(Some),
            (1, Some(len)) => with_leading_map(len, stored).map(Some),
            _ => Err(io::Error::other(
                "it holds a sparse file in an unknown format; unpack it into a folder",
            )),
        }
    }
}

/// In format 1.0, a line with the count of extents comes first, then two lines for each, then padding to a whole block.
fn with_leading_map(len: u64, stored: &Span) -> io::Result<Sparse> {
    let mut lines = BufReader::new(stored.clone());
    let mut next_number = || {
        let mut line = Vec::new();
        (&mut lines)
            .take(MAX_LINE_LEN)
            .read_until(b'\n', &mut line)?;
        number(line.strip_suffix(b"\n").ok_or_else(bad_map)?)
    };
    let count = next_number()?;
    if count > MAX_EXTENTS as u64 {
        return Err(too_many_extents());
    }
    let map: Vec<u64> = (0..2 * count)
        .map(|_| next_number())
        .collect::<io::Result<_>>()?;
    let map_len = lines.stream_position()?.next_multiple_of(BLOCK_LEN);
    Sparse::new(len, &map, stored.after(map_len).map_err(|_| bad_map())?)
}
