//! A file whose pages have arrived.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bdisk_protocol::directory::{Located, Place};
use bdisk_protocol::page::Page;
use bdisk_protocol::{BadObject, ObjectId, SitePath};
use bytes::Bytes;

use super::conditions::Validators;
use super::inflated::InflatedPages;
use crate::desk::Part;
use crate::library::OpenRequest;

/// The most that one read gives, and so about what a slow reader ties up.
const CHUNK_LEN: u64 = 128 << 10;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("a page of this file was damaged on disk")]
    Lost,
    /// The directory knows paths by a short hash, which another path may share.
    #[error("the file is not in its page")]
    NotInPage,
    #[error("the page of this file cannot be read: {0}")]
    Page(#[from] BadObject),
    #[error("the disk cannot be read: {0}")]
    Disk(#[from] io::Error),
}

pub(super) struct SiteFile {
    pages: Arc<InflatedPages>,
    path: SitePath,
    located: Located,
    /// The pieces that the request has waited for.
    at_hand: Range<usize>,
    piece_size: u64,
    pub(super) size: u64,
    pub(super) media_type: String,
    pub(super) validators: Validators,
    _pins: OpenRequest,
}

impl SiteFile {
    pub(super) async fn open(
        pages: Arc<InflatedPages>,
        pins: OpenRequest,
        path: SitePath,
        located: Located,
        part: Part,
    ) -> Result<SiteFile, Fault> {
        let at_hand = part.pieces(&located.place);
        let (wanted, is_whole) = (path.clone(), matches!(located.place, Place::Whole(_)));
        let describe = move |page: &Page| {
            let (entry, content) = page.get(&wanted).ok_or(Fault::NotInPage)?;
            Ok((
                entry.clone(),
                is_whole.then(|| quoted(ObjectId::of(&content))),
            ))
        };
        let (entry, content_tag) = pages
            .clone()
            .read(located.pages[at_hand.start], describe)
            .await?;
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
            tag: content_tag.unwrap_or_else(|| tag_of_pieces(&located)),
            // Only the first piece carries the date.
            modified: (entry.offset == 0)
                .then(|| UNIX_EPOCH + Duration::from_secs(entry.modified.min(now))),
        };
        Ok(SiteFile {
            pages,
            path,
            located,
            at_hand,
            piece_size,
            size,
            media_type: entry.media_type,
            validators,
            _pins: pins,
        })
    }

    /// Whether the request has waited for these bytes. It may not have if the file changed meanwhile.
    pub(super) fn holds(&self, bytes: &Range<u64>) -> bool {
        self.at_hand.start as u64 * self.piece_size <= bytes.start
            && bytes.end <= self.at_hand.end as u64 * self.piece_size
    }

    /// Takes the next chunk off the front of `bytes`, which is not empty.
    pub(super) async fn read(&self, bytes: &mut Range<u64>) -> Result<Bytes, Fault> {
        let piece = bytes.start / self.piece_size;
        let piece_start = piece * self.piece_size;
        let end = bytes
            .end
            .min(piece_start + self.piece_size)
            .min(bytes.start + CHUNK_LEN);
        let (path, within) = (
            self.path.clone(),
            (bytes.start - piece_start) as usize..(end - piece_start) as usize,
        );
        let copy = move |page: &Page| {
            let (_, content) = page
                .get(&path)
                .filter(|(entry, _)| entry.offset == piece_start)
                .ok_or(Fault::NotInPage)?;
            content
                .get(within)
                .map(Bytes::copy_from_slice)
                .ok_or(Fault::NotInPage)
        };
        bytes.start = end;
        self.pages
            .clone()
            .read(self.located.pages[piece as usize], copy)
            .await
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

fn quoted(hash: ObjectId) -> String {
    format!("\"{}\"", &hash.to_string()[..32])
}
