//! One file of the site, and where its bytes come from.

use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bdisk_protocol::SitePath;

use super::digest::{Digest, MAX_PARSED_LEN, PieceDigest};
use super::graph::{Need, Route};
use super::listing::Listing;
use super::media_type::{self, HTML};
use super::prior::ViewSet;
use super::site_url::SiteUrl;
use crate::source::{FileAccess, Found};

#[derive(Clone, Debug)]
pub(crate) enum Content {
    File(PathBuf),
    /// A file whose links are changed as it is read.
    Localized(Box<(PathBuf, SiteUrl)>),
    Listing(Vec<u8>),
}

#[derive(Clone, Debug)]
pub(crate) struct File {
    pub(crate) path: SitePath,
    pub(crate) content: Content,
    /// In seconds since 1970.
    pub(crate) modified: u64,
    pub(crate) media_type: String,
    /// One for each page's worth of content; at least one.
    pub(crate) pieces: Vec<PieceDigest>,
    /// Its estimated share of requests.
    pub(crate) share: f64,
    /// Equal for files that are always wanted together.
    pub(crate) view_set: ViewSet,
    /// The files, by index, that a browser fetches to show it; those that it needs most first.
    pub(crate) embeds: Vec<(u32, Need)>,
    pub(crate) route: Option<Route>,
}

impl File {
    pub(super) fn found(
        Found { path, location, .. }: Found,
        digest: &Digest,
        site_url: Option<&SiteUrl>,
    ) -> File {
        let content = match site_url.filter(|_| digest.is_localized) {
            Some(url) => Content::Localized(Box::new((location, url.clone()))),
            None => Content::File(location),
        };
        let media_type =
            media_type::with_charset(media_type::of(&path, digest.sniffed).0, digest.is_utf8);
        File::unweighed(
            path,
            content,
            digest.stamp.modified.0.max(0) as u64,
            media_type,
            digest.pieces.clone(),
        )
    }

    pub(super) fn listing(
        Listing {
            path,
            html,
            modified,
            ..
        }: Listing,
        page_size: u32,
    ) -> File {
        let pieces = html
            .chunks(page_size as usize)
            .map(PieceDigest::of)
            .collect();
        File::unweighed(
            path,
            Content::Listing(html),
            modified,
            media_type::with_charset(HTML, true),
            pieces,
        )
    }

    fn unweighed(
        path: SitePath,
        content: Content,
        modified: u64,
        media_type: String,
        pieces: Vec<PieceDigest>,
    ) -> File {
        File {
            path,
            content,
            modified,
            media_type,
            pieces,
            share: 0.0,
            view_set: ViewSet::default(),
            embeds: Vec::new(),
            route: None,
        }
    }

    /// Fills `buffer` from `offset` on. The caller checks the hash.
    pub(crate) fn read(
        &self,
        buffer: &mut [u8],
        offset: u64,
        access: &dyn FileAccess,
    ) -> io::Result<()> {
        let mut copy = |whole: &[u8]| {
            whole
                .get(offset as usize..)
                .unwrap_or_default()
                .read_exact(buffer)
        };
        match &self.content {
            Content::File(location) => access.open(location)?.read_exact_at(buffer, offset),
            Content::Listing(html) => copy(html),
            Content::Localized(source) => {
                let mut whole = Vec::new();
                access
                    .open(&source.0)?
                    .take(MAX_PARSED_LEN)
                    .read_to_end(&mut whole)?;
                copy(&source.1.localize(&self.media_type, &whole).unwrap_or(whole))
            }
        }
    }

    pub(crate) fn is_listing(&self) -> bool {
        matches!(self.content, Content::Listing(_))
    }

    pub(super) fn is_document(&self) -> bool {
        [HTML, media_type::XHTML]
            .iter()
            .any(|kind| self.media_type.starts_with(kind))
    }

    pub(crate) fn size(&self) -> u64 {
        self.pieces.iter().map(|piece| u64::from(piece.len)).sum()
    }

    /// Roughly its size once compressed, with its entry in a page.
    pub(crate) fn packed_size(&self) -> u64 {
        self.pieces
            .iter()
            .map(|piece| u64::from(piece.packed_len) + 16)
            .sum()
    }

    pub(crate) fn is_large(&self) -> bool {
        self.pieces.len() > 1
    }
}
