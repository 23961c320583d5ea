//! Reading one of the site's files out of its pages, some of which may still have to air.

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
use crate::shell::OpenRequest;
use bdisk_receiver::{Answer, ByteRange, Extent, Wanted};

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// A file that a response is being made from. A small one counts as having one piece.
pub(super) struct SiteFile {
    inflated: Arc<Inflated>,
    max_wait: Option<Duration>,
    path: SitePath,
    located: Located,
    /// The piece that was read to open the file, until the body takes it.
    first: Option<Arc<Content>>,
    piece_size: u64,
    pub(super) size: u64,
    pub(super) media_type: String,
    /// How browsers must inflate the file to get what its type says.
    pub(super) encoding: Option<&'static str>,
    pub(super) validators: Validators,
    /// Keeps the file's pages on disk while the response is sent.
    pub(super) fetch: Fetch,
}

impl SiteFile {
    /// Reads the first piece of `extent`, which tells the file's type and version.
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
        let (media_type, declared) = entry
            .media_type
            .split_once(ENCODING_PARAMETER)
            .unwrap_or((&entry.media_type, ""));
        let encoding = match declared {
            "gzip" => Some("gzip"),
            "br" => Some("br"),
            _ if is_gzipped_picture(&path, &first) => Some("gzip"),
            _ => None,
        };
        let validators = validators(&located, &first);
        Ok(SiteFile {
            media_type: media_type.into(),
            encoding,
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

    /// The piece that the file was opened with. It is empty once the body has begun.
    pub(super) fn start(&self) -> &[u8] {
        self.first.as_ref().map_or(&[], |first| &first.bytes)
    }

    pub(super) fn is_in_pieces(&self) -> bool {
        self.located.pages.len() > 1
    }

    /// Takes at most `max_len` bytes off the front of `bytes`, which is not empty. If their piece is
    /// not on disk, this waits for it to air.
    pub(super) async fn read(
        &mut self,
        bytes: &mut Range<u64>,
        max_len: u64,
    ) -> Result<Bytes, Fault> {
        let index = self.index_at(bytes.start);
        let content = match self.take_first(index) {
            Some(first) => first,
            None => self.wait_for_piece(index).await?,
        };
        self.cut(&content, bytes, max_len)
    }

    /// Like [`SiteFile::read`], but fails with [`Fault::Lost`] rather than wait for air.
    pub(super) async fn read_from_disk(
        &mut self,
        bytes: &mut Range<u64>,
        max_len: u64,
    ) -> Result<Bytes, Fault> {
        let index = self.index_at(bytes.start);
        let content = match self.take_first(index) {
            Some(first) => first,
            None => self.piece_on_disk(index).await?,
        };
        self.cut(&content, bytes, max_len)
    }

    /// Waits until the piece at `offset` and all later ones are on disk.
    pub(super) async fn wait_for_rest(&self, offset: u64) -> Result<(), Fault> {
        for index in self.index_at(offset)..self.located.pages.len() {
            self.wait_for_piece(index).await?;
        }
        Ok(())
    }

    /// The index of the piece that holds the byte at `offset`.
    fn index_at(&self, offset: u64) -> usize {
        (offset / self.piece_size) as usize
    }

    /// Lets go of the piece that was read to open the file, and gives it if it is the one at `index`.
    fn take_first(&mut self, index: usize) -> Option<Arc<Content>> {
        let offset = index as u64 * self.piece_size;
        self.first
            .take()
            .filter(|first| first.entry.offset == offset)
    }

    /// Takes at most `max_len` bytes off the front of `bytes`, out of the `piece` that they begin in.
    fn cut(
        &mut self,
        piece: &Content,
        bytes: &mut Range<u64>,
        max_len: u64,
    ) -> Result<Bytes, Fault> {
        let piece_start = bytes.start - bytes.start % self.piece_size;
        if piece.entry.offset != piece_start {
            return Err(Fault::NotInPage);
        }
        let end = bytes
            .end
            .min(piece_start + self.piece_size)
            .min(bytes.start + max_len);
        let within = (bytes.start - piece_start) as usize..(end - piece_start) as usize;
        let chunk = piece.bytes.get(within).ok_or(Fault::NotInPage)?;
        bytes.start = end;
        if bytes.is_empty() {
            self.fetch.count_now();
        } else {
            self.fetch.count_if_complete();
        }
        // A part is copied, since a slice would let a slow reader tie up the whole piece.
        Ok(if chunk.len() == piece.bytes.len() {
            piece.bytes.clone()
        } else {
            Bytes::copy_from_slice(chunk)
        })
    }

    async fn piece_on_disk(&self, index: usize) -> Result<Arc<Content>, Fault> {
        self.inflated
            .get(self.located.pages[index], &self.path)
            .await
    }

    /// Reads a piece, waiting for it to air if need be. That fails if the file has changed meanwhile.
    async fn wait_for_piece(&self, index: usize) -> Result<Arc<Content>, Fault> {
        match self.piece_on_disk(index).await {
            Err(Fault::Lost) => {}
            result => return result,
        }
        let offset = index as u64 * self.piece_size;
        let wanted = Wanted::new(
            self.path.clone(),
            Extent::Bytes(ByteRange::Between(offset, offset)),
        );
        let mut request = OpenRequest::new(&self.inflated.client, wanted.next_piece());
        match request.wait(self.max_wait).await.map(|reply| reply.answer) {
            Some(Answer::Ready(now) | Answer::Stale(now))
                if now.pages.get(index) == Some(&self.located.pages[index]) =>
            {
                self.piece_on_disk(index).await
            }
            _ => Err(Fault::Lost),
        }
    }
}

/// The tag and date of the file that `piece` belongs to.
fn validators(located: &Located, piece: &Content) -> Validators {
    let tag = match located.place {
        Place::Whole(_) => piece.tag().into(),
        Place::Pieces { .. } => tag_of_pieces(located),
    };
    // Only a file's first piece carries its date, and HTTP forbids a date in the future.
    let modified = if piece.entry.offset == 0 {
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        Some(UNIX_EPOCH + Duration::from_secs(piece.entry.modified.min(now.as_secs())))
    } else {
        None
    };
    Validators { tag, modified }
}

/// Whether the file is a compressed SVG. A `piece` other than the first cannot show that, so the name
/// must do then.
fn is_gzipped_picture(path: &SitePath, piece: &Content) -> bool {
    let name_end = path.as_bytes().last_chunk::<5>();
    piece.entry.media_type == "image/svg+xml"
        && name_end.is_some_and(|end| end.eq_ignore_ascii_case(b".svgz"))
        && (piece.entry.offset > 0 || piece.bytes.starts_with(GZIP_MAGIC))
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
