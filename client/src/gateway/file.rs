//! A file whose pages have arrived.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bdisk_protocol::directory::{Located, Place};
use bdisk_protocol::page::ENCODING_PARAMETER;
use bdisk_protocol::{ObjectId, SitePath};
use bytes::Bytes;

use super::conditions::Validators;
use super::fetch::Fetch;
use super::inflated::{Content, Fault, Inflated, quoted};
use super::lookup::Site;
use crate::client::OpenRequest;
use crate::receiver::{Answer, ByteRange, Extent, Wanted};

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

pub(super) struct SiteFile {
    inflated: Arc<Inflated>,
    max_wait: Option<Duration>,
    path: SitePath,
    located: Located,
    /// The first piece, until it has been read.
    first: Option<Arc<Content>>,
    piece_size: u64,
    pub(super) size: u64,
    pub(super) media_type: String,
    /// How browsers must inflate it to get what its type says.
    pub(super) encoding: Option<&'static str>,
    pub(super) validators: Validators,
    pub(super) fetch: Fetch,
}

impl SiteFile {
    pub(super) async fn open(
        site: &Site,
        fetch: Fetch,
        path: SitePath,
        located: Located,
        extent: Extent,
    ) -> Result<SiteFile, Fault> {
        let first = site.inflated.get(extent.pages(&located)[0], &path).await?;
        let entry = &first.entry;
        let (size, piece_size) = match located.place {
            Place::Whole(_) => (entry.len.into(), u64::from(entry.len).max(1)),
            Place::Pieces {
                size, piece_size, ..
            } => (size, piece_size.into()),
        };
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs();
        let validators = Validators {
            tag: if matches!(located.place, Place::Whole(_)) {
                first.tag().into()
            } else {
                tag_of_pieces(&located)
            },
            // Only the first piece carries the date.
            modified: (entry.offset == 0)
                .then(|| UNIX_EPOCH + Duration::from_secs(entry.modified.min(now))),
        };
        let is_gzipped_picture = entry.media_type == "image/svg+xml"
            && path
                .as_bytes()
                .last_chunk::<5>()
                .is_some_and(|end| end.eq_ignore_ascii_case(b".svgz"))
            && (entry.offset > 0 || first.bytes.starts_with(GZIP_MAGIC));
        let (media_type, encoding) = entry
            .media_type
            .split_once(ENCODING_PARAMETER)
            .unwrap_or((&entry.media_type, ""));
        Ok(SiteFile {
            media_type: media_type.into(),
            encoding: ["gzip", "br"]
                .into_iter()
                .find(|&known| known == encoding)
                .or(is_gzipped_picture.then_some("gzip")),
            first: Some(first),
            inflated: site.inflated.clone(),
            max_wait: site.max_wait,
            path,
            located,
            piece_size,
            size,
            validators,
            fetch,
        })
    }

    /// Its first piece, before any is read.
    pub(super) fn start(&self) -> &[u8] {
        self.first.as_ref().map_or(&[], |first| &first.bytes)
    }

    pub(super) fn is_in_pieces(&self) -> bool {
        self.located.pages.len() > 1
    }

    /// Takes at most `most` bytes off the front of `bytes`, which is not empty.
    pub(super) async fn read(&mut self, bytes: &mut Range<u64>, most: u64) -> Result<Bytes, Fault> {
        let piece = bytes.start / self.piece_size;
        let piece_start = piece * self.piece_size;
        let end = bytes
            .end
            .min(piece_start + self.piece_size)
            .min(bytes.start + most);
        let content = match self
            .first
            .take()
            .filter(|first| first.entry.offset == piece_start)
        {
            Some(first) => first,
            None => self.piece(piece as usize).await?,
        };
        let within = (bytes.start - piece_start) as usize..(end - piece_start) as usize;
        let chunk = content
            .bytes
            .get(within)
            .filter(|_| content.entry.offset == piece_start)
            .ok_or(Fault::NotInPage)?;
        bytes.start = end;
        if bytes.is_empty() {
            self.fetch.count_now();
        } else {
            self.fetch.count_if_complete();
        }
        // A slice would let a slow reader tie up the whole piece.
        Ok(if chunk.len() == content.bytes.len() {
            content.bytes.clone()
        } else {
            Bytes::copy_from_slice(chunk)
        })
    }

    /// A piece that is not on disk is waited for, unless the file has changed since.
    async fn piece(&self, index: usize) -> Result<Arc<Content>, Fault> {
        let inflated = &self.inflated;
        let page = self.located.pages[index];
        match inflated.get(page, &self.path).await {
            Err(Fault::Lost) => {}
            result => return result,
        }
        let offset = index as u64 * self.piece_size;
        let wanted = Wanted::new(
            self.path.clone(),
            Extent::Bytes(ByteRange::Between(offset, offset)),
        );
        let mut again = OpenRequest::new(&inflated.client, wanted.next_piece());
        match again.wait(self.max_wait).await.map(|reply| reply.answer) {
            Some(Answer::Ready(now) | Answer::Stale(now))
                if now.pages.get(index) == Some(&page) =>
            {
                inflated.get(page, &self.path).await
            }
            _ => Err(Fault::Lost),
        }
    }
}

/// The entity tag of a large file, which the directory alone gives.
pub(super) fn tag_of_pieces(located: &Located) -> String {
    let hashes: Vec<u8> = located
        .pages
        .iter()
        .flat_map(|page| *page.id.as_bytes())
        .collect();
    quoted(ObjectId::of(&hashes))
}
