//! Reading each file once, for its hashes, its compressed size and its links.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use bdisk_daemon::stamp::Stamp;
use bdisk_protocol::{Compression, SitePath};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::links::Links;
use super::media_type;
use crate::progress::Progress;
use crate::source::{Folder, Found, refusal, skip, unreadable};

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
        PieceDigest {
            hash: *blake3::hash(content).as_bytes(),
            len: content.len() as u32,
            packed_len: Compression::Zstd(1).packed_len(content) as u32,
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
    /// The last digests of files that have changed since the packing was stored.
    #[serde(skip)]
    previous: BTreeMap<SitePath, Digest>,
    /// Files that stay as they were, or off the air if they are new, because they are being written.
    #[serde(skip)]
    held_back: BTreeSet<SitePath>,
    #[serde(skip)]
    has_changed: bool,
}

impl Digests {
    /// Whether they differ from those that were stored.
    pub(crate) fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub(crate) fn held_back(&self) -> &BTreeSet<SitePath> {
        &self.held_back
    }

    /// For a file that is not what its digest says. Goes back to the previous digest and reads the
    /// file no more; without one, has the file read again.
    pub(crate) fn distrust(&mut self, path: SitePath) {
        self.files.remove(&path);
        match self.previous.remove(&path) {
            Some(previous) => {
                self.files.insert(path.clone(), previous);
                self.held_back.insert(path)
            }
            None => self.held_back.remove(&path),
        };
    }

    /// Reads the files that are new or changed. One that cannot be read is logged and left out.
    pub(super) fn refresh(
        &mut self,
        found: Vec<Found>,
        page_size: u32,
        folder: Folder,
    ) -> anyhow::Result<Vec<(Found, &Digest)>> {
        let known = self.files.len();
        let is_there = |path: &SitePath| found.binary_search_by(|file| file.path.cmp(path)).is_ok();
        self.files.retain(|path, digest| {
            self.page_size == page_size
                && is_there(path)
                && !digest
                    .pieces
                    .iter()
                    .any(|piece| folder.confidential.has_hash(&piece.hash))
        });
        self.has_changed |= self.files.len() != known;
        self.page_size = page_size;
        let changed: Vec<&Found> = found
            .iter()
            .filter(|file| {
                self.files
                    .get(&file.path)
                    .is_none_or(|digest| digest.stamp != file.stamp)
            })
            .filter(|file| !self.held_back.contains(&file.path))
            .collect();
        let progress = Progress::new("read", changed.len(), "files");
        let digests: Vec<_> = changed
            .par_iter()
            .map(|file| {
                progress.advance();
                let digest = if folder.access.is_busy(&file.location) {
                    None
                } else {
                    read(file, page_size, folder)?
                };
                anyhow::Ok(digest.filter(|_| !folder.access.is_busy(&file.location)))
            })
            .collect();
        for (Found { path, .. }, digest) in changed.into_iter().zip(digests) {
            let previous = match digest {
                Ok(Some(digest)) => {
                    self.has_changed = true;
                    self.files.insert(path.clone(), digest)
                }
                Ok(None) => {
                    self.held_back.insert(path.clone());
                    None
                }
                Err(error) => {
                    skip(error)?;
                    self.files.remove(path).inspect(|_| self.has_changed = true)
                }
            };
            if let Some(previous) = previous {
                self.previous.entry(path.clone()).or_insert(previous);
            }
        }
        let with_digest = |file: Found| {
            let digest = self.files.get(&file.path)?;
            Some((
                Found {
                    stamp: digest.stamp,
                    ..file
                },
                digest,
            ))
        };
        Ok(found.into_iter().filter_map(with_digest).collect())
    }
}

/// `None` if the file changed meanwhile.
fn read(found: &Found, page_size: u32, folder: Folder) -> anyhow::Result<Option<Digest>> {
    let unreadable = |error| unreadable(&found.path, error);
    let media_type = media_type::of(&found.path);
    let opened = folder.access.open(&found.location).map_err(unreadable)?;
    let stamp = Stamp::of(&opened.metadata().map_err(unreadable)?);
    let mut search = folder.confidential.search();
    let mut file = (&opened).take(stamp.size);
    let (mut pieces, mut head) = (Vec::new(), Vec::new());
    let mut piece = Vec::with_capacity(stamp.size.min(page_size.into()) as usize + 1);
    let mut utf8 = Utf8Check::default();
    loop {
        piece.clear();
        file.by_ref()
            .take(page_size.into())
            .read_to_end(&mut piece)
            .map_err(unreadable)?;
        if piece.is_empty() && !pieces.is_empty() {
            break;
        }
        if search.finds_in(&piece) {
            return Err(refusal(&found.location));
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
    pieces.shrink_to_fit();
    let about = opened.metadata().map_err(unreadable)?;
    if folder.confidential.is_same_file()(&about) {
        return Err(refusal(&found.location));
    }
    let after = Stamp::of(&about);
    Ok(
        ((stamp.size, stamp.modified) == (after.size, after.modified)).then(|| Digest {
            stamp,
            pieces,
            is_utf8: utf8.is_valid(),
            links: Links::find(&found.path, media_type, &head),
        }),
    )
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
