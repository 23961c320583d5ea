//! Reading a file once, for its hashes, its compressed size, its links and its words.

use std::io::Read;

use bdisk_protocol::address::spelling::key_url;
use bdisk_protocol::{Compression, redirect};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::links::{Link, Links, Role};
use super::media_type::{self, MediaType, SNIFFED_LEN, Sniffed};
use super::text::Head;
use super::wording::Wording;
use super::{File, SiteOptions};
use crate::source::{Revision, Sources, refusal, unreadable};

/// Links beyond this many bytes of a document are not looked for.
pub(super) const MAX_PARSED_LEN: u64 = 8 << 20;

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

/// The server stores it, so its fields are a format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Digest {
    pub(super) revision: Revision,
    pub(super) pieces: SmallVec<[PieceDigest; 1]>,
    pub(super) is_utf8: bool,
    pub(super) sniffed: Sniffed,
    /// Whether `--site-url` has changed its bytes.
    pub(super) is_localized: bool,
    pub(super) has_text: bool,
    pub(super) wording: Wording,
    /// Whether it is in one of a ZIM's namespaces that are not for readers.
    pub(super) is_metadata: bool,
    /// Unless an archive states it.
    pub(super) title: Option<Box<str>>,
    /// Empty once the site is linked.
    pub(super) links: Box<[Link]>,
}

/// The digest lacks its links, which are given as they are written. `None` if the file changed meanwhile.
pub(super) fn read(
    file: &File,
    options: &SiteOptions,
    sources: Sources,
) -> anyhow::Result<Option<(Digest, Links)>> {
    let scanned = (&file.path, file.digest.revision);
    let read = (file.origin).read_whole(scanned, sources, |content| {
        of_content(file, content, options, sources)
    })?;
    Ok(read.map(|(revision, (digest, links))| (Digest { revision, ..digest }, links)))
}

fn of_content(
    file: &File,
    content: &mut dyn Read,
    options: &SiteOptions,
    sources: Sources,
) -> anyhow::Result<(Digest, Links)> {
    let fill = |from: &mut dyn Read, len: u64, buffer: &mut Vec<u8>| {
        (from.take(len).read_to_end(buffer)).map_err(|error| unreadable(&file.path, error))
    };
    let (page_size, mut head) = (u64::from(options.page_size), Vec::with_capacity(16 << 10));
    fill(content, page_size, &mut head)?;
    let (mut digest, mut links, stated) = (
        Digest::default(),
        Links::default(),
        file.origin.media_type(),
    );
    let linking = stated.map_or_else(
        || {
            digest.sniffed = media_type::sniff(&head[..head.len().min(SNIFFED_LEN)]);
            MediaType::new(media_type::of(&file.path, digest.sniffed).0).linking()
        },
        MediaType::linking,
    );
    if let Some(location) = stated.and_then(|stated| redirect::location(stated, &head)) {
        links.addresses.push((location, Role::Followed));
    } else if let Some(media_type) = linking {
        fill(content, MAX_PARSED_LEN - head.len() as u64, &mut head)?;
        let site_url = (options.site_url.as_ref())
            .filter(|_| stated.is_none() && (head.len() as u64) < MAX_PARSED_LEN);
        if let Some(local) = site_url.and_then(|url| url.localize(media_type, &head)) {
            (head, digest.is_localized) = (local, true);
        }
        links = Links::find(&key_url(&file.origin.name(&file.path)), media_type, &head);
        if stated.is_none() && links.wording.is_some() {
            digest.title = Head::read(&head, false).title.map(Into::into);
        }
    }
    let (mut content, mut piece) = (
        head.chain(content),
        Vec::with_capacity(head.len().min(page_size as usize) + 1),
    );
    let (mut search, mut utf8) = (sources.confidential.search(), Utf8Check::default());
    while digest.pieces.is_empty() || piece.len() as u64 == page_size {
        piece.clear();
        fill(&mut content, page_size, &mut piece)?;
        if search.finds_in(&piece) {
            return Err(refusal(&file.path));
        }
        if !piece.is_empty() || digest.pieces.is_empty() {
            digest.pieces.push(PieceDigest::of(&piece));
        }
        utf8.feed(&piece);
    }
    digest.pieces.shrink_to_fit();
    digest.is_metadata =
        (file.origin.is_metadata()).map_err(|error| unreadable(&file.path, error))?;
    digest.wording = links
        .wording
        .unwrap_or_else(|| Wording::of_hashes(digest.pieces.iter().map(|piece| piece.hash)));
    (digest.is_utf8, digest.has_text) = (utf8.is_valid(), links.has_text);
    Ok((digest, links))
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
