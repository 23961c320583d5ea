//! A file of an absent drive, read from the pages that the server has packed it into.

use std::fs;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use bdisk_protocol::page::Page;
use bdisk_protocol::{ObjectRef, SitePath};
use bytes::{Buf, Bytes};

use super::{Found, Origin, Revision};
use crate::site::MediaType;

pub(crate) struct KeptFile {
    pub(crate) path: SitePath,
    /// In the order of their offsets.
    pub(crate) pieces: Vec<KeptPiece>,
    pub(crate) modified: u64,
    pub(crate) media_type: MediaType,
    /// Where the pages are.
    pub(crate) folder: Arc<Path>,
}

pub(crate) struct KeptPiece {
    pub(crate) page: ObjectRef,
    pub(crate) offset: u64,
    pub(crate) len: u32,
    pub(crate) hash: [u8; 32],
}

/// The only copy of a kept file is damaged. That stops the update, so the file is not unpublished.
#[derive(Debug)]
pub(super) struct PageLost;

impl std::fmt::Display for PageLost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("its drive is absent, and its page in the state folder is damaged; bring the drive back, or restart with --repack")
    }
}

impl std::error::Error for PageLost {}

impl KeptFile {
    /// With `has_key`, it is an entry of a ZIM.
    pub(super) fn found(file: &Arc<KeptFile>, has_key: bool) -> Found {
        let hashes: Vec<_> = file.pieces.iter().map(|piece| piece.hash).collect();
        Found {
            path: file.path.clone(),
            revision: Revision::new(hashes, file.modified as i64),
            size: file.pieces.iter().map(|piece| u64::from(piece.len)).sum(),
            origin: Origin::Kept {
                file: file.clone(),
                has_key,
            },
        }
    }

    /// Its bytes from `offset` on.
    pub(crate) fn open(&self, offset: u64) -> impl Read {
        Reader {
            file: self,
            offset,
            ready: Bytes::new(),
        }
    }

    fn load(&self, piece: &KeptPiece) -> Option<Bytes> {
        let bytes = fs::read(self.folder.join(piece.page.id.to_string())).ok()?;
        let (_, content) = Page::unpack(bytes).ok()?.get(&self.path)?;
        (blake3::hash(&content) == piece.hash).then_some(content)
    }
}

struct Reader<'a> {
    file: &'a KeptFile,
    /// Of the first byte after `ready`.
    offset: u64,
    ready: Bytes,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.ready.is_empty() {
            let end_of = |piece: &KeptPiece| piece.offset + u64::from(piece.len);
            let pieces = &self.file.pieces;
            let index = pieces.partition_point(|piece| end_of(piece) <= self.offset);
            let Some(piece) = pieces.get(index) else {
                return Ok(0);
            };
            let content = self
                .file
                .load(piece)
                .ok_or_else(|| io::Error::other(PageLost))?;
            let skipped = self.offset.saturating_sub(piece.offset) as usize;
            self.ready = content.slice(skipped.min(content.len())..);
            self.offset = end_of(piece);
        }
        let len = buffer.len().min(self.ready.len());
        self.ready.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}
