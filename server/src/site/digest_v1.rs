//! A digest as format 1 of the record holds it.

use bdisk_protocol::SitePath;
use serde::Deserialize;
use smallvec::SmallVec;

use super::digest::{Digest, PieceDigest};
use super::links::Link;
use super::media_type::{self, MediaType, Sniffed};
use super::wording::{WordSum, Wording};
use crate::source::Revision;

/// It lacks a document's outline, the hints of scripts, and whether the file is a ZIM's metadata.
#[derive(Deserialize)]
pub(super) struct DigestV1 {
    revision: Revision,
    pieces: SmallVec<[PieceDigest; 1]>,
    is_utf8: bool,
    sniffed: Sniffed,
    is_localized: bool,
    has_text: bool,
    words: WordSum,
    title: Option<Box<str>>,
    links: Box<[Link]>,
}

impl DigestV1 {
    /// A file of which more is noted now counts as changed, so that it is read again. `is_key` says that it is a ZIM's.
    pub(super) fn upgrade(self, path: &SitePath, is_key: bool) -> Digest {
        let media_type = MediaType::new(media_type::of(path, self.sniffed).0);
        let revision = if is_key || media_type.linking().is_some() {
            Revision::new("format 1", self.revision.modified as i64)
        } else {
            self.revision
        };
        Digest {
            revision,
            pieces: self.pieces,
            is_utf8: self.is_utf8,
            sniffed: self.sniffed,
            is_localized: self.is_localized,
            has_text: self.has_text,
            wording: Wording::of_sum(self.words),
            is_metadata: false,
            title: self.title,
            links: self.links,
        }
    }
}
