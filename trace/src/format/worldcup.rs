//! The binary log of the 1998 World Cup site, and the text file that names its objects.
//!
//! ```text
//! | time u32 | visitor u32 | object u32 | size u32 | method | status | type | server |
//! ```

use std::collections::HashMap;
use std::io::{self, BufRead, ErrorKind, Read};

use super::Format;
use crate::error::Problem;
use crate::lines::Lines;
use crate::names::Names;
use crate::number;
use crate::record::{Record, Sink, path_of};
use crate::source::Source;

const RECORD_BYTES: usize = 20;
const NO_SIZE: u32 = u32::MAX;
const GET: u8 = 0;
/// The status byte holds an index into these.
const STATUSES: [u16; 38] = [
    100, 101, 200, 201, 202, 203, 204, 205, 206, 300, 301, 302, 303, 304, 305, 400, 401, 402, 403,
    404, 405, 406, 407, 408, 409, 410, 411, 412, 413, 414, 415, 500, 501, 502, 503, 504, 505, 0,
];
const MAX_OBJECTS: usize = 10_000_000;

struct Entry {
    seconds: u32,
    visitor: u32,
    object: u32,
    size: u32,
    method: u8,
    status: u16,
}

impl Entry {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (
            &[
                seconds,
                visitor,
                object,
                size,
                [method, status, kind, server],
            ],
            [],
        ) = bytes.as_chunks::<4>()
        else {
            return None;
        };
        let entry = Self {
            seconds: u32::from_be_bytes(seconds),
            visitor: u32::from_be_bytes(visitor),
            object: u32::from_be_bytes(object),
            size: u32::from_be_bytes(size),
            method,
            status: *STATUSES.get(usize::from(status & 0x3f))?,
        };
        // There is no magic number. These ranges keep out text, UTF-16 and zeros.
        let is_plausible = method <= 8 && kind <= 12 && server >> 5 <= 3;
        (is_plausible && entry.seconds > 700_000_000 && object[0] == 0).then_some(entry)
    }
}

pub(crate) fn starts_like_log(head: &[u8]) -> bool {
    let records = head.chunks_exact(RECORD_BYTES);
    let count = records.len();
    count > 0 && records.filter_map(Entry::decode).count() * 10 >= count * 9
}

/// Reads the records. An object that `mappings` lacks is called `/object/NUMBER`.
pub(crate) fn read_log(
    mut reader: impl BufRead,
    mappings: &Mappings,
    source: &mut Source,
    sink: &mut dyn Sink,
) -> Result<(), Problem> {
    let mut bytes = Vec::with_capacity(RECORD_BYTES);
    let mut unnamed = 0u64;
    for number in 1.. {
        bytes.clear();
        match (&mut reader)
            .take(RECORD_BYTES as u64)
            .read_to_end(&mut bytes)
        {
            Ok(0) => break,
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                source.skip(number, &bytes, "the gzip data breaks off here");
                break;
            }
            Err(error) => return Err(error.into()),
        }
        let Some(entry) = Entry::decode(&bytes) else {
            source.skip(number, &bytes, "not a whole, valid record");
            continue;
        };
        let url = mappings
            .url(entry.object)
            .map(Into::into)
            .unwrap_or_else(|| {
                unnamed += 1;
                format!("/object/{}", entry.object).into_bytes().into()
            });
        let usable = entry.method == GET && matches!(entry.status, 200 | 304);
        source.count(Format::WorldCup);
        sink.request(Record {
            time: Some(i64::from(entry.seconds) * 1_000_000),
            visitor: entry.visitor.to_string().into_bytes().into(),
            path: path_of(url).filter(|_| usable),
            status: entry.status,
            size: (entry.size != NO_SIZE).then_some(entry.size.into()),
        })?;
    }
    if unnamed > 0 {
        source.notes.push(format!(
            "{unnamed} requests are for paths called /object/NUMBER, \
             since no object_mappings.sort given or beside the log names them"
        ));
    }
    Ok(())
}

/// The URL of each object number.
#[derive(Default)]
pub(crate) struct Mappings {
    urls: Names<()>,
    url_of_object: HashMap<u64, u32>,
}

impl Mappings {
    /// The file starts with object 0, right-aligned in ten columns.
    pub(crate) fn start(reader: &mut impl BufRead) -> io::Result<bool> {
        Ok(reader.fill_buf()?.starts_with(b"         0 /"))
    }

    pub(crate) fn read(
        mut lines: Lines<impl BufRead>,
        source: &mut Source,
    ) -> Result<Self, Problem> {
        let mut mappings = Self::default();
        source.met(Format::WorldCupMappings);
        while let Some(line) = lines.next()? {
            let mut parts = line.text.splitn(2, |&byte| byte == b' ');
            let (Some(object), None) = (parts.next().and_then(number::digits), line.flaw) else {
                let reason = line.flaw.unwrap_or("not a number and a URL");
                source.skip(line.number, line.text, reason);
                continue;
            };
            if mappings.url_of_object.len() == MAX_OBJECTS {
                return Err(Problem::TooMany {
                    what: "objects",
                    limit: MAX_OBJECTS,
                });
            }
            let (url, ()) = mappings.urls.entry(parts.next().unwrap_or_default())?;
            mappings.url_of_object.insert(object, url);
            source.read += 1;
        }
        Ok(mappings)
    }

    fn url(&self, object: u32) -> Option<&[u8]> {
        let url = self.url_of_object.get(&object.into())?;
        Some(self.urls.get(*url).0)
    }
}
