//! Reading each file once, for its hashes, its compressed size and its links.

use std::collections::BTreeMap;
use std::io::{self, Read};

use bdisk_protocol::SitePath;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::links::Links;
use super::media_type;
use super::scan::{Found, Stamp};

/// Links beyond this many bytes of a document are not looked for.
const MAX_PARSED_LEN: usize = 8 << 20;

/// One page's worth of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PieceDigest {
    pub(crate) hash: [u8; 32],
    pub(crate) len: u32,
    /// Its length after a quick compression, or its own if that is less.
    pub(crate) packed_len: u32,
}

impl PieceDigest {
    pub(crate) fn of(content: &[u8]) -> PieceDigest {
        let packed_len = zstd::bulk::compress(content, 1)
            .map_or(content.len(), |frame| frame.len().min(content.len()));
        PieceDigest {
            hash: *blake3::hash(content).as_bytes(),
            len: content.len() as u32,
            packed_len: packed_len as u32,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Digest {
    stamp: Stamp,
    pub(super) pieces: Vec<PieceDigest>,
    pub(super) is_utf8: bool,
    pub(super) links: Links,
}

/// What was learnt from the files when they were last read.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Digests {
    page_size: u32,
    files: BTreeMap<SitePath, Digest>,
}

impl Digests {
    /// Reads the files that are new or changed. One that cannot be read is logged and left out.
    pub(super) fn refresh(&mut self, found: Vec<Found>, page_size: u32) -> Vec<(Found, &Digest)> {
        let mut known = std::mem::take(&mut self.files);
        known.retain(|_, _| self.page_size == page_size);
        let known: Vec<_> = found
            .iter()
            .map(|file| {
                known
                    .remove(&file.path)
                    .filter(|digest| digest.stamp == file.stamp)
            })
            .collect();
        let digested = found.par_iter().zip(known).filter_map(|(file, known)| {
            let digest = known.map_or_else(|| read(file, page_size), Ok);
            let digest = digest
                .inspect_err(|error| tracing::warn!("skipped: cannot read {}: {error}", file.path));
            Some((file.path.clone(), digest.ok()?))
        });
        *self = Digests {
            page_size,
            files: digested.collect(),
        };
        found
            .into_iter()
            .filter_map(|file| self.files.get(&file.path).map(|digest| (file, digest)))
            .collect()
    }
}

fn read(found: &Found, page_size: u32) -> io::Result<Digest> {
    let media_type = media_type::of(&found.path);
    // A file that grows meanwhile is taken at the size it had.
    let mut file = std::fs::File::open(&found.location)?.take(found.stamp.size);
    let (mut pieces, mut piece, mut head) = (Vec::new(), Vec::new(), Vec::new());
    let mut utf8 = Utf8Check::default();
    loop {
        piece.clear();
        file.by_ref()
            .take(page_size.into())
            .read_to_end(&mut piece)?;
        if piece.is_empty() && !pieces.is_empty() {
            break;
        }
        pieces.push(PieceDigest::of(&piece));
        utf8.feed(&piece);
        if Links::can_be_in(media_type) && head.len() < MAX_PARSED_LEN {
            head.extend_from_slice(&piece);
        }
        if piece.len() < page_size as usize {
            break;
        }
    }
    Ok(Digest {
        stamp: found.stamp,
        pieces,
        is_utf8: utf8.is_valid(),
        links: Links::find(&found.path, media_type, &head),
    })
}

/// Checks text that comes in pieces, which may end inside a character.
#[derive(Default)]
struct Utf8Check {
    unfinished: Vec<u8>,
    broken: bool,
}

impl Utf8Check {
    fn feed(&mut self, piece: &[u8]) {
        if self.broken {
            return;
        }
        self.unfinished.extend_from_slice(piece);
        match str::from_utf8(&self.unfinished) {
            Ok(_) => self.unfinished.clear(),
            Err(error) if error.error_len().is_none() => {
                drop(self.unfinished.drain(..error.valid_up_to()))
            }
            Err(_) => self.broken = true,
        }
    }

    fn is_valid(&self) -> bool {
        !self.broken && self.unfinished.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_character_may_span_two_pieces_but_not_be_cut_off() {
        let check = |pieces: &[&[u8]]| {
            let mut check = Utf8Check::default();
            pieces.iter().for_each(|piece| check.feed(piece));
            check.is_valid()
        };
        assert!(check(&[b"caf\xc3", b"\xa9"]));
        assert!(!check(&[b"caf\xc3"]));
        assert!(!check(&[b"caf\xe9 ", b"noir"]));
    }
}
