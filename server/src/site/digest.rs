//! Reading each file once, for its hashes, its compressed size and its links.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use bdisk_protocol::{Compression, SitePath};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::links::Links;
use super::media_type;
use super::scan::{self, Found, Stamp};
use crate::progress::Progress;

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
    former: BTreeMap<SitePath, Digest>,
    /// Files that stay as they were, or off the air if they are new, because they are being written.
    #[serde(skip)]
    held_back: BTreeSet<SitePath>,
    #[serde(skip)]
    has_changed: bool,
}

/// Says whether the file at a location is open and being written.
pub(crate) type IsBusy<'a> = &'a (dyn Fn(&Path) -> bool + Sync);

impl Digests {
    /// Whether they differ from those that were stored.
    pub(crate) fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub(crate) fn holds_back_any(&self) -> bool {
        !self.held_back.is_empty()
    }

    /// Goes back to the file's former digest, and reads it no more.
    pub(crate) fn hold_back(&mut self, path: SitePath) {
        self.files.remove(&path);
        self.files.extend(self.former.remove_entry(&path));
        self.held_back.insert(path);
    }

    /// Reads the files that are new or changed. One that cannot be read is logged and left out.
    pub(super) fn refresh(
        &mut self,
        found: Vec<Found>,
        page_size: u32,
        is_busy: IsBusy,
    ) -> anyhow::Result<Vec<(Found, &Digest)>> {
        let known = self.files.len();
        let is_there = |path: &SitePath| found.binary_search_by(|file| file.path.cmp(path)).is_ok();
        self.files
            .retain(|path, _| self.page_size == page_size && is_there(path));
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
                let digest = if is_busy(&file.location) {
                    None
                } else {
                    read(file, page_size)?
                };
                Ok::<_, io::Error>(digest.filter(|_| !is_busy(&file.location)))
            })
            .collect();
        for (Found { path, .. }, digest) in changed.into_iter().zip(digests) {
            let former = match digest {
                Ok(Some(digest)) => {
                    self.has_changed = true;
                    self.files.insert(path.clone(), digest)
                }
                Ok(None) => {
                    self.held_back.insert(path.clone());
                    None
                }
                Err(error) => {
                    let line = format!("cannot read {path}: {error}");
                    scan::skip(anyhow::Error::new(error).context(line))?;
                    self.files.remove(path).inspect(|_| self.has_changed = true)
                }
            };
            if let Some(former) = former {
                self.former.entry(path.clone()).or_insert(former);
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
fn read(found: &Found, page_size: u32) -> io::Result<Option<Digest>> {
    let media_type = media_type::of(&found.path);
    let opened = open_regular(&found.location)?;
    let stamp = Stamp::of(&opened.metadata()?);
    let mut file = (&opened).take(stamp.size);
    let (mut pieces, mut head) = (Vec::new(), Vec::new());
    let mut piece = Vec::with_capacity(stamp.size.min(page_size.into()) as usize + 1);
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
    pieces.shrink_to_fit();
    Ok(stamp
        .has_content_of(Stamp::of(&opened.metadata()?))
        .then(|| Digest {
            stamp,
            pieces,
            is_utf8: utf8.is_valid(),
            links: Links::find(&found.path, media_type, &head),
        }))
}

/// A file may have become a pipe since the scan, and opening that would block.
pub(crate) fn open_regular(location: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .custom_flags(nix::libc::O_NONBLOCK)
        .open(location)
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
