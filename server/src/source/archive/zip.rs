//! Reading a zip. The `zip` crate lists it; entries are then read by position, on any thread.

use std::io::{self, Read};

use anyhow::{Context, bail, ensure};
use zip::CompressionMethod;

use super::inflated::{Codec, Exact};
use super::members::{Member, Members};
use super::{Entries, Inflated, Opened, Span, incomplete};

const MOST_LINK_LEN: u64 = 4096;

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

pub(super) fn open(whole: Span, inflated: Inflated, prefix: &[u8]) -> anyhow::Result<Opened> {
    let listing = zip::ZipArchive::new(io::BufReader::with_capacity(1024, whole.clone()));
    let mut archive = listing
        .map_err(|error| incomplete(format!("the list at its end cannot be read ({error})")))?;
    // The end of a cut archive may be that of another which is stored in it.
    if archive.offset() > 0 {
        bail!(incomplete("the list at its end is not its own"));
    }
    let (mut members, mut entries, mut total) = (Members::default(), Vec::new(), 0u64);
    for index in 0..archive.len() {
        let file = archive.by_index_raw(index).map_err(super::damaged)?;
        // Many programs write UTF-8 without saying so, and some write Windows' slashes.
        let name = str::from_utf8(file.name_raw())
            .map(String::from)
            .or_else(|_| file.name().map(String::from))?;
        let name = name.replace('\\', "/");
        ensure!(
            !file.encrypted(),
            "it is encrypted; unpack it into a folder"
        );
        let packed = Packed {
            bytes: whole.slice(
                file.data_start().context("an entry has no header")?,
                file.compressed_size(),
            )?,
            method: file.compression(),
            len: file.size(),
            crc: file.crc32(),
        };
        total = total.saturating_add(packed.len);
        inflated.allow(total)?;
        if file.is_symlink() {
            let mut target = Vec::new();
            packed
                .reader()?
                .take(MOST_LINK_LEN)
                .read_to_end(&mut target)?;
            members.add_symbolic_link(name.as_bytes(), &target)?;
        } else if !name.ends_with('/') {
            let member = Member {
                number: entries.len() as u32,
                size: packed.len,
                modified: file.last_modified().and_then(seconds),
            };
            members.add_file(name.as_bytes(), member)?;
            entries.push(packed);
        }
    }
    members.finish(Zip(entries, inflated), prefix)
}
