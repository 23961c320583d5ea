//! One file of the site, and where its bytes come from.

use std::io::{self, Read};
use std::sync::Arc;

use bdisk_protocol::catalogue::Kind;
use bdisk_protocol::{SitePath, redirect};

use super::digest::{Digest, MAX_PARSED_LEN, PieceDigest};
use super::graph::{Need, Route};
use super::index::Named;
use super::listing::Listing;
use super::media_type::{self, HTML, MediaType, XHTML};
use super::prior::ViewSet;
use super::site_url::SiteUrl;
use crate::source::{FileAccess, Found, Origin, Revision};

/// A library has millions, so it is kept small.
pub(crate) struct File {
    pub(crate) path: SitePath,
    pub(crate) origin: Origin,
    pub(super) digest: Digest,
    pub(crate) media_type: MediaType,
    pub(super) is_listing: bool,
    /// What it is to a reader, if the catalogue lists it.
    pub(crate) kind: Option<Kind>,
    /// Its estimated share of requests.
    pub(crate) share: f64,
    /// Equal for files that are always wanted together.
    pub(crate) view_set: ViewSet,
    /// The files, by index, that a browser fetches to show it; those that it needs most first.
    pub(crate) embeds: Arc<[(u32, Need)]>,
    pub(crate) route: Option<Route>,
}

/// What is left of a [`File`] once it is packed: what the plan needs.
pub(crate) struct WeighedFile {
    pub(crate) path: SitePath,
    pub(crate) named: Named,
    /// Whether it is in one of a ZIM's namespaces that are not for readers.
    pub(crate) is_metadata: bool,
    pub(crate) size: u64,
    pub(crate) share: f64,
    pub(crate) embeds: Arc<[(u32, Need)]>,
    pub(crate) route: Option<Route>,
}

impl WeighedFile {
    pub(crate) fn is_listing(&self) -> bool {
        self.named == Named::Listing
    }
}

impl From<File> for WeighedFile {
    fn from(file: File) -> WeighedFile {
        WeighedFile {
            named: file.named(),
            is_metadata: file.digest.is_metadata,
            size: file.size(),
            path: file.path,
            share: file.share,
            embeds: file.embeds,
            route: file.route,
        }
    }
}

impl File {
    /// It has no pieces until it is read.
    pub(super) fn unread(
        Found {
            path,
            origin,
            revision,
            ..
        }: Found,
    ) -> File {
        File {
            path,
            media_type: (origin.media_type().cloned())
                .unwrap_or_else(|| media_type::with_charset(HTML, true)),
            origin,
            digest: Digest {
                revision,
                ..Digest::default()
            },
            is_listing: false,
            kind: None,
            share: 0.0,
            view_set: ViewSet::default(),
            embeds: Arc::default(),
            route: None,
        }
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
        let mut file = File::unread(Found {
            path,
            size: html.len() as u64,
            origin: Origin::Made(Arc::default()),
            revision: Revision::new((), modified as i64),
        });
        file.is_listing = true;
        file.set_made_content(html, page_size);
        file
    }

    /// Replaces the bytes of a page that the server has made.
    pub(super) fn set_made_content(&mut self, html: Vec<u8>, page_size: u32) {
        let pieces = html.chunks(page_size as usize).map(PieceDigest::of);
        self.digest.pieces = pieces.collect();
        self.origin = Origin::Made(html.into());
    }

    /// Fills `buffer` from `offset` on. The caller checks the hash.
    pub(crate) fn read(
        &self,
        buffer: &mut [u8],
        offset: u64,
        site_url: Option<&SiteUrl>,
        access: &dyn FileAccess,
    ) -> io::Result<()> {
        let Some(site_url) = site_url.filter(|_| self.digest.is_localized) else {
            return self.origin.open(offset, access)?.read_exact(buffer);
        };
        let whole = self.origin.read_start(MAX_PARSED_LEN, access)?;
        let local = site_url.localize(&self.media_type, &whole).unwrap_or(whole);
        local
            .get(offset as usize..)
            .unwrap_or_default()
            .read_exact(buffer)
    }

    /// One for each page's worth of content; at least one.
    pub(crate) fn pieces(&self) -> &[PieceDigest] {
        &self.digest.pieces
    }

    /// In seconds since 1970.
    pub(crate) fn modified(&self) -> u64 {
        self.digest.revision.modified
    }

    pub(crate) fn set_modified(&mut self, modified: u64) {
        self.digest.revision.modified = modified;
    }

    pub(crate) fn is_listing(&self) -> bool {
        self.is_listing
    }

    pub(super) fn named(&self) -> Named {
        if self.is_listing {
            Named::Listing
        } else {
            Named::by(&self.origin)
        }
    }

    pub(super) fn is_redirect(&self) -> bool {
        &*self.media_type == redirect::MEDIA_TYPE
    }

    pub(super) fn is_document(&self) -> bool {
        matches!(self.media_type.linking(), Some(HTML | XHTML))
    }

    pub(crate) fn size(&self) -> u64 {
        self.pieces().iter().map(|piece| u64::from(piece.len)).sum()
    }

    /// Roughly its size once compressed, with its entry in a page.
    pub(crate) fn packed_size(&self) -> u64 {
        self.pieces()
            .iter()
            .map(|piece| u64::from(piece.packed_len) + 16)
            .sum()
    }

    pub(crate) fn is_large(&self) -> bool {
        self.pieces().len() > 1
    }
}
