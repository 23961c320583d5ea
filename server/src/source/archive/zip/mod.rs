//! Reading a zip. The `zip` crate lists it; entries are then read by position, on any thread.

mod code_page;
mod count;
mod guess;

use std::io::{self, Read};

use anyhow::{Context, bail, ensure};
use bdisk_daemon::log::is_news;
use zip::{CompressionMethod, ExtraField};

use super::inflated::Exact;
use super::members::{MAX_TARGET_LEN, Member, Members, NameBudget};
use super::{Codec, Entries, Inflated, Opened, Span, incomplete};
use crate::site::decode_text;
use crate::source::Mount;
use code_page::{Choice, CodePage};
use count::Recounted;

/// The flag that marks an entry's name as UTF-8.
const UTF8_FLAG: u16 = 1 << 11;
/// The files that may link to others, and so tell the code page of their names.
const DOCUMENT_EXTENSIONS: [&str; 12] = [
    "html", "htm", "xhtml", "xml", "opf", "ncx", "css", "js", "json", "svg", "md", "txt",
];
/// So many documents are searched for the names, and so many bytes of each and of all.
const MAX_DOCUMENTS: usize = 2000;
const MAX_DOCUMENT_LEN: u64 = 1 << 20;
const MAX_DOCUMENTS_LEN: u64 = 16 << 20;

struct Packed {
    bytes: Span,
    method: CompressionMethod,
    len: u64,
    crc: u32,
}

impl Packed {
    fn reader(&self) -> io::Result<impl Read + use<>> {
        let bytes = self.bytes.clone();
        let reader: Box<dyn Read> = match self.method {
            CompressionMethod::DEFLATE => Box::new(flate2::read::DeflateDecoder::new(bytes)),
            CompressionMethod::DEFLATE64 => Box::new(deflate64::Deflate64Decoder::new(bytes)),
            CompressionMethod::BZIP2 => Codec::Bzip2.all_of(bytes)?,
            CompressionMethod::ZSTD => Codec::Zstd.all_of(bytes)?,
            CompressionMethod::XZ => Codec::Xz.all_of(bytes)?,
            CompressionMethod::STORE => Box::new(bytes),
            _ => {
                return Err(io::Error::other(
                    "it is compressed in a way that is not supported; pack it again with plain deflate",
                ));
            }
        };
        Ok(Exact::new(reader, self.len, Some(self.crc)))
    }

    fn start(&self, most: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.reader()?.take(most).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

struct Zip(Vec<Packed>, Inflated);

impl Entries for Zip {
    fn open(&self, number: u32, offset: u64) -> io::Result<Box<dyn Read + '_>> {
        let entry = &self.0[number as usize];
        Ok(match entry.method {
            _ if offset == 0 => Box::new(entry.reader()?),
            CompressionMethod::STORE => Box::new(entry.bytes.after(offset)?),
            _ => Box::new(self.1.keep(number, || entry.reader())?.after(offset)?),
        })
    }
}

/// A zip's dates have no zone, and are taken as UTC.
fn seconds(date: zip::DateTime) -> Option<i64> {
    let [month, day, hour, minute, second] = [
        date.month(),
        date.day(),
        date.hour(),
        date.minute(),
        date.second(),
    ]
    .map(u8::cast_signed);
    let date = jiff::civil::DateTime::new(
        date.year().cast_signed(),
        month,
        day,
        hour,
        minute,
        second,
        0,
    )
    .ok()?;
    Some(jiff::tz::Offset::UTC.to_timestamp(date).ok()?.as_second())
}

/// An entry as the central directory lists it.
struct Entry {
    name: Name,
    packed: Packed,
    is_link: bool,
    mode: u32,
    modified: Option<i64>,
}

enum Name {
    Utf8(String),
    /// In UTF-8 or in some code page; the archive does not say.
    Unmarked(Vec<u8>),
}

impl Name {
    fn as_bytes(&self) -> &[u8] {
        match self {
            Name::Utf8(text) => text.as_bytes(),
            Name::Unmarked(bytes) => bytes,
        }
    }

    fn is_of_a_document(&self) -> bool {
        let extension = self
            .as_bytes()
            .rsplit(|&byte| byte == b'.')
            .next()
            .unwrap_or_default();
        DOCUMENT_EXTENSIONS
            .iter()
            .any(|known| extension.eq_ignore_ascii_case(known.as_bytes()))
    }
}

pub(super) fn open(whole: Span, inflated: Inflated, mount: &Mount) -> anyhow::Result<Opened> {
    let entries = list(&whole, &inflated)?;
    let code_page = code_page_of(&entries, mount);
    let mut members = Members::default();
    let mut contents = Vec::new();
    for entry in entries {
        let name = match entry.name {
            Name::Utf8(text) => text,
            Name::Unmarked(bytes) => code_page.read_name(&bytes),
        };
        // Some programs write Windows' slashes. Before decoding, that byte may be half of a character.
        let name = name.replace('\\', "/");
        if entry.is_link {
            let target = entry.packed.start(MAX_TARGET_LEN as u64 + 1)?;
            let target = String::from_utf8(target)
                .unwrap_or_else(|error| code_page.read_name(error.as_bytes()));
            members.add_symbolic_link(name.as_bytes(), target.as_bytes())?;
        } else if name.ends_with('/') {
            members.add_folder(name.as_bytes())?;
        } else {
            let member = Member {
                number: contents.len() as u32,
                size: entry.packed.len,
                modified: entry.modified,
                mode: entry.mode,
            };
            members.add_file(name.as_bytes(), member)?;
            contents.push(entry.packed);
        }
    }
    members.finish(Zip(contents, inflated), mount)
}

fn list(whole: &Span, inflated: &Inflated) -> anyhow::Result<Vec<Entry>> {
    let listing = zip::ZipArchive::new(io::BufReader::with_capacity(1024, Recounted::new(whole)?));
    let mut archive = listing
        .map_err(|error| incomplete(format!("the list at its end cannot be read ({error})")))?;
    match archive.offset() {
        0 => {}
        offset if offset.is_multiple_of(1 << 32) => {
            bail!("it is over 4 GiB, but lacks the Zip64 fields for that; unpack it into a folder")
        }
        // The end of a cut archive may be that of another which is stored in it.
        _ => bail!(incomplete("the list at its end is not its own")),
    }
    let mut entries = Vec::new();
    let mut budget = NameBudget::default();
    let mut total_len = 0u64;
    for index in 0..archive.len() {
        let file = archive.by_index_raw(index).map_err(super::damaged)?;
        ensure!(
            !file.encrypted(),
            "it is encrypted; unpack it into a folder"
        );
        budget.spend(file.name_raw())?;
        total_len = total_len.saturating_add(file.size());
        inflated.allow(total_len)?;
        // The crate puts the name from a Unicode Path field in place of the entry's own.
        let is_marked = file.flags().as_u16() & UTF8_FLAG != 0
            || file
                .extra_data_fields()
                .any(|field| matches!(field, ExtraField::UnicodePath(_)));
        let start = file.data_start().context("an entry has no header")?;
        entries.push(Entry {
            name: match str::from_utf8(file.name_raw()) {
                Ok(text) if is_marked || text.is_ascii() => Name::Utf8(text.into()),
                _ => Name::Unmarked(file.name_raw().into()),
            },
            packed: Packed {
                bytes: whole.slice(start, file.compressed_size())?,
                method: file.compression(),
                len: file.size(),
                crc: file.crc32(),
            },
            is_link: file.is_symlink(),
            mode: file.unix_mode().unwrap_or(0),
            modified: file.last_modified().and_then(seconds),
        });
    }
    Ok(entries)
}

/// The code page of the unmarked names. Warns if it is only a guess.
fn code_page_of(entries: &[Entry], mount: &Mount) -> CodePage {
    let unmarked = entries.iter().filter_map(|entry| match &entry.name {
        Name::Utf8(_) => None,
        Name::Unmarked(bytes) => Some(&bytes[..]),
    });
    // A document that cannot be read is reported later, when it is packed.
    let texts = documents(entries)
        .into_iter()
        .filter_map(|document| document.start(MAX_DOCUMENT_LEN).ok())
        .map(|bytes| decode_text(&bytes));
    let code_page = match code_page::choose(unmarked.clone(), texts) {
        Choice::Known(code_page) => return code_page,
        Choice::Guessed(code_page) => code_page,
    };
    let example = unmarked
        .into_iter()
        .find(|name| str::from_utf8(name).is_err());
    let example: String = code_page
        .read_name(example.unwrap_or_default())
        .chars()
        .take(200)
        .collect();
    let line = format!(
        "{mount} does not state the encoding of its names, and no link in it shows that; they are read as {code_page}, \
         such as {example:?}; if that is wrong, zip it again with names in UTF-8"
    );
    if is_news(&line) {
        tracing::warn!("{line}");
    }
    code_page
}

/// The documents to search for the names, from the top folder down.
fn documents(entries: &[Entry]) -> Vec<&Packed> {
    let mut all: Vec<_> = entries
        .iter()
        .filter(|entry| entry.name.is_of_a_document())
        .collect();
    all.sort_by_cached_key(|entry| memchr::memchr_iter(b'/', entry.name.as_bytes()).count());
    let mut chosen = Vec::new();
    let mut total_len = 0;
    for entry in all.into_iter().take(MAX_DOCUMENTS) {
        total_len += entry.packed.len.min(MAX_DOCUMENT_LEN);
        if total_len > MAX_DOCUMENTS_LEN {
            break;
        }
        chosen.push(&entry.packed);
    }
    chosen
}
