//! Reading each file once, for its hashes, its compressed size and its links.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use bdisk_daemon::stamp::Stamp;
use bdisk_protocol::{Compression, SitePath};
use indexmap::IndexSet;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::SiteOptions;
use super::links::{Links, Role};
use super::media_type::{self, SNIFFED_LEN, Sniffed};
use crate::progress::Progress;
use crate::source::{Folder, Found, refusal, skip, unreadable};

/// Links beyond this many bytes of a document are not looked for.
pub(super) const MAX_PARSED_LEN: u64 = 8 << 20;
/// So many files are read before their links are numbered, which bounds the memory for those.
const FILES_AT_ONCE: usize = 4096;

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
    pub(super) stamp: Stamp,
    pub(super) pieces: Vec<PieceDigest>,
    pub(super) is_utf8: bool,
    pub(super) sniffed: Sniffed,
    /// Whether `--site-url` has changed its bytes.
    pub(super) is_localized: bool,
    pub(super) has_text: bool,
    /// Each by its index in [`Digests::addresses`].
    pub(super) links: Vec<(u32, Role)>,
}

/// What was learnt from the files when they were last read.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Digests {
    /// The page size and the `--site-url` that they were made for.
    settings: (u32, Option<String>),
    pub(super) files: BTreeMap<SitePath, Digest>,
    /// A site has far more links than addresses.
    pub(super) addresses: IndexSet<Box<str>>,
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
        found: &[Found],
        options: &SiteOptions,
        folder: Folder,
    ) -> anyhow::Result<()> {
        let settings = (
            options.page_size,
            options.site_url.as_ref().map(|url| url.key()),
        );
        let known = self.files.len();
        let is_there = |path: &SitePath| found.binary_search_by(|file| file.path.cmp(path)).is_ok();
        self.files.retain(|path, digest| {
            self.settings == settings
                && is_there(path)
                && !digest
                    .pieces
                    .iter()
                    .any(|piece| folder.confidential.has_hash(&piece.hash))
        });
        self.has_changed |= self.files.len() != known;
        self.settings = settings;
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
        for files in changed.chunks(FILES_AT_ONCE) {
            let read = |file: &&Found| {
                progress.advance();
                let is_quiet = || !folder.access.is_busy(&file.location);
                let digest = if is_quiet() {
                    read(file, options, folder)?
                } else {
                    None
                };
                Ok(digest.filter(|_| is_quiet()))
            };
            let digests: Vec<_> = files.par_iter().map(read).collect();
            files
                .iter()
                .zip(digests)
                .try_for_each(|(file, digest)| self.add(&file.path, digest))?;
        }
        self.drop_unused_addresses();
        Ok(())
    }

    fn add(
        &mut self,
        path: &SitePath,
        read: anyhow::Result<Option<(Digest, Links)>>,
    ) -> anyhow::Result<()> {
        let previous = match read {
            Ok(Some((mut digest, links))) => {
                let number = |(address, role): (String, Role)| {
                    (self.addresses.insert_full(address.into()).0 as u32, role)
                };
                digest.links = links.addresses.into_iter().map(number).collect();
                digest.links.shrink_to_fit();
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
        Ok(())
    }

    fn drop_unused_addresses(&mut self) {
        let mut numbers = vec![None; self.addresses.len()];
        let digests = self.files.values().chain(self.previous.values());
        digests
            .flat_map(|digest| &digest.links)
            .for_each(|&(address, _)| numbers[address as usize] = Some(0));
        if numbers.contains(&None) {
            (0..)
                .zip(numbers.iter_mut().flatten())
                .for_each(|(new, number)| *number = new);
            let mut is_used = numbers.iter().map(Option::is_some);
            self.addresses.retain(|_| is_used.next() == Some(true));
            for (address, _) in self
                .files
                .values_mut()
                .chain(self.previous.values_mut())
                .flat_map(|digest| &mut digest.links)
            {
                *address = numbers[*address as usize].expect("it is in use");
            }
        }
    }
}

/// `None` if the file changed meanwhile.
fn read(
    found: &Found,
    options: &SiteOptions,
    folder: Folder,
) -> anyhow::Result<Option<(Digest, Links)>> {
    let unreadable = |error| unreadable(&found.path, error);
    let opened = folder.access.open(&found.location).map_err(unreadable)?;
    let stamp = Stamp::of(&opened.metadata().map_err(unreadable)?);
    let (mut file, page_size) = ((&opened).take(stamp.size), u64::from(options.page_size));
    let mut head = Vec::with_capacity(stamp.size.min(page_size) as usize + 1);
    file.by_ref()
        .take(page_size)
        .read_to_end(&mut head)
        .map_err(unreadable)?;
    let sniffed = media_type::sniff(&head[..head.len().min(SNIFFED_LEN)]);
    let (media_type, _) = media_type::of(&found.path, sniffed);
    let (mut links, mut is_localized) = (Links::default(), false);
    if Links::can_be_in(media_type) {
        file.by_ref()
            .take(MAX_PARSED_LEN - head.len() as u64)
            .read_to_end(&mut head)
            .map_err(unreadable)?;
        let site_url = options
            .site_url
            .as_ref()
            .filter(|_| stamp.size <= MAX_PARSED_LEN);
        if let Some(local) = site_url.and_then(|url| url.localize(media_type, &head)) {
            (head, is_localized) = (local, true);
        }
        links = Links::find(&found.path, media_type, &head);
    }
    let (mut content, mut piece) = (
        head.chain(file),
        Vec::with_capacity(head.len().min(page_size as usize) + 1),
    );
    let (mut pieces, mut search, mut utf8) = (
        Vec::new(),
        folder.confidential.search(),
        Utf8Check::default(),
    );
    while pieces.is_empty() || piece.len() as u64 == page_size {
        piece.clear();
        content
            .by_ref()
            .take(page_size)
            .read_to_end(&mut piece)
            .map_err(unreadable)?;
        if search.finds_in(&piece) {
            return Err(refusal(&found.location));
        }
        pieces.extend((!piece.is_empty() || pieces.is_empty()).then(|| PieceDigest::of(&piece)));
        utf8.feed(&piece);
    }
    pieces.shrink_to_fit();
    let about = opened.metadata().map_err(unreadable)?;
    if folder.confidential.is_same_file()(&about) {
        return Err(refusal(&found.location));
    }
    let (after, has_text) = (Stamp::of(&about), links.has_text);
    let digest = Digest {
        stamp,
        pieces,
        is_utf8: utf8.is_valid(),
        sniffed,
        is_localized,
        has_text,
        links: Vec::new(),
    };
    Ok(((stamp.size, stamp.modified) == (after.size, after.modified)).then_some((digest, links)))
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
