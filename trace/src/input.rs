//! Undoes how a file was stored: gzip, UTF-16 and the byte-order mark, all told by content.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use crate::error::Problem;
use crate::format::worldcup;
use crate::utf16::{self, Utf16Reader};

const HEAD_BYTES: u64 = 8192;
const BUFFER_BYTES: usize = 64 * 1024;
/// A download may be gzipped once more than it was stored; an endless nest is no log.
const MAX_GZIP_LAYERS: usize = 3;

/// Magic numbers of what people may hand over by mistake, with a name and a remedy.
const PACKED: [(&[u8], &str, &str); 5] = [
    (b"BZh", "bzip2 data", "pipe it in through bzcat, as -"),
    (b"\xfd7zXZ", "xz data", "pipe it in through xzcat, as -"),
    (
        b"\x28\xb5\x2f\xfd",
        "zstd data",
        "pipe it in through zstdcat, as -",
    ),
    (
        b"PK\x03\x04",
        "a zip archive or a workbook",
        "unpack it, or save the sheet as CSV",
    ),
    (b"\xd0\xcf\x11\xe0", "a workbook", "save the sheet as CSV"),
];

pub(crate) enum Input<'a> {
    Text {
        reader: Box<dyn BufRead + 'a>,
        line_end: u8,
    },
    WorldCup(Box<dyn BufRead + 'a>),
}

pub(crate) fn unwrap<'a>(stored: impl Read + 'a) -> Result<Input<'a>, Problem> {
    let mut stream = Peeked::new(stored)?;
    for _ in 0..MAX_GZIP_LAYERS {
        if stream.head.starts_with(b"\x1f\x8b") {
            stream = Peeked::new(MultiGzDecoder::new(stream.whole()))?;
        }
    }
    let packed = PACKED
        .iter()
        .find(|(magic, ..)| stream.head.starts_with(magic));
    if let Some(&(_, kind, remedy)) = packed {
        return Err(Problem::Packed { kind, remedy });
    }
    if worldcup::starts_like_log(&stream.head) {
        return Ok(Input::WorldCup(stream.whole()));
    }
    if let Some(encoding) = utf16::detect(&stream.head) {
        stream = Peeked::new(Utf16Reader::new(stream.whole(), encoding))?;
    }
    let line_end = line_end_in(&stream.head);
    Ok(Input::Text {
        reader: stream.whole(),
        line_end,
    })
}

/// Old Macintosh programs end each line with a carriage return, but break a quoted cell with a line feed.
fn line_end_in(head: &[u8]) -> u8 {
    let between_quotes = head.split(|&byte| byte == b'"');
    let mut unquoted = between_quotes.step_by(2);
    let ends_with_return = if head.contains(&b'\n') {
        unquoted.clone().any(|text| text.contains(&b'\r'))
            && !unquoted.any(|text| text.contains(&b'\n'))
    } else {
        head.contains(&b'\r')
    };
    if ends_with_return { b'\r' } else { b'\n' }
}

/// A stream whose start can be looked at, also when it is a pipe.
struct Peeked<'a> {
    head: Vec<u8>,
    rest: Box<dyn Read + 'a>,
}

impl<'a> Peeked<'a> {
    fn new(mut stream: impl Read + 'a) -> io::Result<Self> {
        let mut head = Vec::new();
        let rest: Box<dyn Read> = match stream.by_ref().take(HEAD_BYTES).read_to_end(&mut head) {
            Ok(_) => Box::new(stream),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof && !head.is_empty() => {
                Box::new(CutOff)
            }
            Err(error) => return Err(error),
        };
        Ok(Self { head, rest })
    }

    fn whole(self) -> Box<dyn BufRead + 'a> {
        let stream = Cursor::new(self.head).chain(self.rest);
        Box::new(BufReader::with_capacity(BUFFER_BYTES, stream))
    }
}

/// Stands for the lost end of a gzip stream, so that the loss is met after the lines before it.
struct CutOff;

impl Read for CutOff {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ErrorKind::UnexpectedEof.into())
    }
}
