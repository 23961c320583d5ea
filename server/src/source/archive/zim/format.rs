//! The ZIM format, versions 5 and 6, as openzim.org describes it. Numbers are little-endian.

use std::io::{self, BufRead, BufReader, Read};

use bdisk_protocol::SitePath;
use bytes::Buf;
use md5::{Digest, Md5};

use super::super::codec::Codec;
use super::super::inflated::Exact;
use super::super::{Inflated, Span, damaged, incomplete};
use crate::source::scan::MAX_ENTRIES;

const HEADER_LEN: u64 = 80;
const CHECKSUM_LEN: u64 = 16;
const REDIRECT: u16 = 0xffff;
/// From here up to [`REDIRECT`], entries are of obsolete kinds with no content.
const FIRST_OBSOLETE: u16 = 0xfffd;
const MAX_MEDIA_TYPES_LEN: u64 = 1 << 20;
const MAX_ENTRY_LEN: u64 = 16 * SitePath::MAX_LEN as u64;

#[derive(Clone, Copy)]
pub(super) enum Target {
    Blob {
        media_type: u16,
        cluster: u32,
        blob: u32,
    },
    /// To the entry of this number.
    Redirect(u32),
    Nothing,
}

pub(super) struct Entry {
    pub(super) namespace: u8,
    pub(super) key: Vec<u8>,
    pub(super) title: Vec<u8>,
    pub(super) target: Target,
}

pub(super) struct Zim {
    /// All but the checksum.
    body: Span,
    checksum: Span,
    /// Where each entry and each cluster starts.
    entries: Vec<u64>,
    clusters: Span,
    inflated: Inflated,
    pub(super) media_types: Vec<String>,
    pub(super) main_page: Option<u32>,
    /// Whether all content is in the namespace `C`, which addresses leave out.
    pub(super) has_one_namespace: bool,
}

/// The number at this index of a list of numbers of `width` bytes.
fn number(list: &Span, index: u64, width: u64) -> io::Result<u64> {
    let mut bytes = [0; 8];
    list.slice(index * width, width)?
        .read_exact(&mut bytes[..width as usize])?;
    Ok(u64::from_le_bytes(bytes))
}

fn text(reader: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    reader.read_until(0, &mut text)?;
    match text.pop() {
        Some(0) => Ok(text),
        _ => Err(damaged("a name has no end")),
    }
}

impl Zim {
    pub(super) fn open(whole: Span, inflated: Inflated) -> io::Result<Zim> {
        let header = whole.start(HEADER_LEN)?;
        if header.len() < HEADER_LEN as usize {
            return Err(incomplete("it ends within its header"));
        }
        let mut fields = &header[4..];
        let (major, minor) = (fields.get_u16_le(), fields.get_u16_le());
        if !(5..=6).contains(&major) {
            return Err(io::Error::other(format!(
                "it is a ZIM of format {major}, and only 5 and 6 are read"
            )));
        }
        let (_uuid, entry_count, cluster_count) =
            (fields.get_u128(), fields.get_u32_le(), fields.get_u32_le());
        let [entries_at, _titles_at, clusters_at, types_at] = [(); 4].map(|()| fields.get_u64_le());
        let (main_page, _layout_page, end) = (
            fields.get_u32_le(),
            fields.get_u32_le(),
            fields.get_u64_le(),
        );
        let checksum = whole.slice(end, CHECKSUM_LEN).map_err(|_| {
            incomplete(format!(
                "it has {} of {} bytes",
                whole.len(),
                end.saturating_add(CHECKSUM_LEN)
            ))
        })?;
        if checksum.start(CHECKSUM_LEN)?.iter().all(|&byte| byte == 0) {
            return Err(incomplete("it ends in zeros"));
        } else if entry_count as usize > MAX_ENTRIES {
            return Err(io::Error::other(format!(
                "it has {entry_count} entries, and a site can have {MAX_ENTRIES}"
            )));
        }
        let body = whole.slice(0, end)?;
        let mut list = BufReader::new(body.after(types_at)?.take(MAX_MEDIA_TYPES_LEN));
        let types = std::iter::from_fn(|| {
            Some(text(&mut list)).filter(|name| !name.as_ref().is_ok_and(Vec::is_empty))
        });
        let types = types
            .take(FIRST_OBSOLETE.into())
            .map(|name| Ok(String::from_utf8_lossy(&name?).into()));
        let pointers = body
            .slice(entries_at, 8 * u64::from(entry_count))?
            .start(u64::MAX)?;
        Ok(Zim {
            entries: pointers
                .chunks_exact(8)
                .map(|mut pointer| pointer.get_u64_le())
                .collect(),
            clusters: body.slice(clusters_at, 8 * u64::from(cluster_count))?,
            media_types: types.collect::<io::Result<_>>()?,
            main_page: Some(main_page).filter(|&number| number != u32::MAX),
            has_one_namespace: major == 6 && minor >= 1,
            body,
            checksum,
            inflated,
        })
    }

    /// Reads all of it. Nothing else shows damage to what is stored uncompressed.
    pub(super) fn verify(&self) -> io::Result<()> {
        let (mut body, mut hasher, mut buffer) =
            (self.body.clone(), Md5::new(), vec![0; 256 << 10]);
        while let read @ 1.. = body.read(&mut buffer)? {
            hasher.update(&buffer[..read]);
        }
        if hasher.finalize()[..] != self.checksum.start(CHECKSUM_LEN)? {
            return Err(damaged(
                "its checksum is wrong, as it also is while a copy is under way",
            ));
        }
        Ok(())
    }

    pub(super) fn entry_count(&self) -> u32 {
        self.entries.len() as u32
    }

    pub(super) fn entry(&self, number: u32) -> io::Result<Entry> {
        let start = self.entries.get(number as usize);
        let start = *start.ok_or_else(|| damaged("a redirect or the main page names no entry"))?;
        let mut reader = BufReader::with_capacity(256, self.body.after(start)?.take(MAX_ENTRY_LEN));
        let mut word = || {
            let mut bytes = [0; 4];
            reader
                .read_exact(&mut bytes)
                .map_err(|_| damaged("an entry is cut off"))?;
            Ok::<_, io::Error>(u32::from_le_bytes(bytes))
        };
        let (first, _revision) = (word()?, word()?);
        let target = match first as u16 {
            REDIRECT => Target::Redirect(word()?),
            FIRST_OBSOLETE.. => Target::Nothing,
            media_type if usize::from(media_type) < self.media_types.len() => Target::Blob {
                media_type,
                cluster: word()?,
                blob: word()?,
            },
            _ => return Err(damaged("an entry has no media type")),
        };
        Ok(Entry {
            namespace: (first >> 24) as u8,
            key: text(&mut reader)?,
            title: text(&mut reader)?,
            target,
        })
    }

    pub(super) fn blob(&self, cluster: u32, blob: u32) -> io::Result<Span> {
        let stored = self
            .body
            .after(number(&self.clusters, cluster.into(), 8)?)?;
        let (kind, data) = (number(&stored, 0, 1)?, stored.after(1)?);
        let width = if kind & 0x10 == 0 { 4 } else { 8 };
        let data = match kind & 0xf {
            0 | 1 => data,
            4 => self.inflate(cluster, Codec::Xz, data, width)?,
            5 => self.inflate(cluster, Codec::Zstd, data, width)?,
            other => {
                return Err(damaged(format!(
                    "a cluster has the unknown compression {other}"
                )));
            }
        };
        let offsets = data.slice(0, number(&data, 0, width)?)?;
        let (start, end) = (
            number(&offsets, blob.into(), width)?,
            number(&offsets, u64::from(blob) + 1, width)?,
        );
        data.slice(
            start,
            end.checked_sub(start)
                .ok_or_else(|| damaged("a blob ends before it starts"))?,
        )
    }

    /// A cluster starts with its blobs' offsets. The first is the length of that list, and the last that of all.
    fn inflate(&self, cluster: u32, codec: Codec, packed: Span, width: u64) -> io::Result<Span> {
        self.inflated.keep(cluster, || {
            let (mut reader, mut offsets) = (codec.first_of(packed)?, Vec::new());
            let mut last_offset = |len: u64| {
                if len > width * MAX_ENTRIES as u64
                    || reader.by_ref().take(len).read_to_end(&mut offsets)? as u64 != len
                {
                    return Err(damaged("a cluster's list of blobs is cut off"));
                }
                Ok((&offsets[offsets.len() - width as usize..]).get_uint_le(width as usize))
            };
            let list_len = last_offset(width)?;
            let len = last_offset(list_len.saturating_sub(width))?;
            self.inflated.allow(len)?;
            Ok(Exact::new(
                Read::chain(io::Cursor::new(offsets), reader),
                len,
                None,
            ))
        })
    }
}
