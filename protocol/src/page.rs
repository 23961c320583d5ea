//! Pages: several small files, or one piece of a large one.
//!
//! Inside the object envelope:
//!
//! ```text
//! manifest length (4) | manifest: a list of entries | the entries' contents, in order
//! ```

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::limits::MAX_OBJECT_LEN;
use crate::object::{decode, encode, has_ppmd, unwrap, wrap, wrap_with_ppmd};
use crate::{BadObject, Compression, ObjectId, SitePath};

/// The longest manifest, in bytes.
pub const MAX_MANIFEST_LEN: usize = 512 << 10;

/// Ends a media type, with `gzip` or `br` after it, if the content is packed so.
pub const ENCODING_PARAMETER: &str = "; content-encoding=";

/// A file, or a piece of one, in a page.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The file.
    pub path: SitePath,
    /// Where in the file the content starts.
    pub offset: u64,
    /// The content's length.
    pub len: u32,
    /// When the file last changed, in seconds since 1970.
    pub modified: u64,
    /// The value of `Content-Type`.
    pub media_type: String,
}

/// The hash of a page's inflated body, which is the same however the page was compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContentId(ObjectId);

impl std::fmt::Display for ContentId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(formatter)
    }
}

impl std::str::FromStr for ContentId {
    type Err = <ObjectId as std::str::FromStr>::Err;

    fn from_str(text: &str) -> Result<ContentId, Self::Err> {
        text.parse().map(ContentId)
    }
}

/// An inflated page.
#[derive(Debug)]
pub struct Page {
    /// Sorted by path.
    entries: Vec<(Entry, Range<usize>)>,
    body: Bytes,
}

impl Page {
    /// The object that holds `entries`, whose contents follow one another in `contents`.
    pub fn pack(
        entries: &[Entry],
        contents: &[u8],
        compression: Compression,
    ) -> Result<Vec<u8>, BadObject> {
        let manifest = encode(&entries);
        if manifest.len() > MAX_MANIFEST_LEN {
            return Err(BadObject::OverLimit("files"));
        }
        let mut body = Vec::with_capacity(4 + manifest.len() + contents.len());
        body.put_u32(manifest.len() as u32);
        body.put_slice(&manifest);
        body.put_slice(contents);
        wrap(&body, compression, MAX_OBJECT_LEN)
    }

    /// Inflates an object.
    pub fn unpack(object: impl Into<Bytes>) -> Result<Page, BadObject> {
        Page::from_body(unwrap(object.into(), MAX_OBJECT_LEN)?)
    }

    /// An object with the same content. Its hash may be another than the one that was aired.
    pub fn repack(&self, compression: Compression) -> Result<Vec<u8>, BadObject> {
        wrap(&self.body, compression, MAX_OBJECT_LEN)
    }

    /// The same page in PPMd if that saves a fiftieth, or else `object` itself. The first release cannot read PPMd.
    pub fn pack_harder(object: Vec<u8>) -> Vec<u8> {
        let harder = unwrap(object.clone().into(), MAX_OBJECT_LEN)
            .ok()
            .and_then(|body| wrap_with_ppmd(&body));
        harder
            .filter(|harder| harder.len() < object.len() - object.len() / 50)
            .unwrap_or(object)
    }

    /// Whether inflating the object takes some tens of milliseconds, and 32 MiB.
    pub fn is_slow_to_unpack(object: &[u8]) -> bool {
        has_ppmd(object)
    }

    /// What a directory vouches for if the page may come as a patch.
    pub fn content_id(&self) -> ContentId {
        ContentId(ObjectId::of(&self.body))
    }

    pub(crate) fn body(&self) -> &[u8] {
        &self.body
    }

    pub(crate) fn from_body(body: Bytes) -> Result<Page, BadObject> {
        let mut rest = &body[..];
        let manifest_len = rest
            .try_get_u32()
            .map_err(|_| BadObject::Malformed("no manifest"))? as usize;
        if manifest_len > MAX_MANIFEST_LEN {
            return Err(BadObject::OverLimit("files"));
        }
        let manifest: Vec<Entry> = decode(
            rest.get(..manifest_len)
                .ok_or(BadObject::Malformed("no manifest"))?,
        )?;
        let mut start = 4 + manifest_len;
        let mut entries = Vec::with_capacity(manifest.len());
        for entry in manifest {
            let end = start.saturating_add(entry.len as usize);
            if end > body.len() {
                return Err(BadObject::Malformed("a file runs past the page's end"));
            }
            entries.push((entry, start..end));
            start = end;
        }
        entries.sort_by(|a, b| a.0.path.cmp(&b.0.path));
        Ok(Page { entries, body })
    }

    /// The entry for `path`, and its content.
    pub fn get(&self, path: &SitePath) -> Option<(&Entry, Bytes)> {
        let index = self
            .entries
            .binary_search_by(|(entry, _)| entry.path.cmp(path))
            .ok()?;
        let (entry, range) = &self.entries[index];
        Some((entry, self.body.slice(range.clone())))
    }

    /// Every entry with its content, in the order of their paths.
    pub fn entries(&self) -> impl Iterator<Item = (&Entry, &[u8])> {
        self.entries
            .iter()
            .map(|(entry, range)| (entry, &self.body[range.clone()]))
    }

    /// Roughly the memory that the page takes, in bytes.
    pub fn memory(&self) -> usize {
        self.body.len() + self.entries.len() * 256
    }
}
