//! The compression formats around a tar, and inside a zip or a ZIM.

use std::io::{self, BufRead, BufReader, Read};

use super::{Span, incomplete};

/// What the strongest presets of xz and zstd need.
const XZ_MEMORY_KIB: u32 = 80 << 10;
const ZSTD_WINDOW_LOG: u32 = 27;
const BUFFER_LEN: usize = 64 << 10;
/// Enough to tell every format by its start.
const MAGIC_LEN: u64 = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Codec {
    Bzip2,
    Gzip,
    Xz,
    Zstd,
}

impl Codec {
    pub(super) fn of(start: &[u8]) -> Option<Codec> {
        match start {
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Codec::Bzip2),
            [0x1f, 0x8b, ..] => Some(Codec::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Some(Codec::Xz),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Codec::Zstd),
            // A skippable frame, such as pzstd puts before each frame of data.
            [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Codec::Zstd),
            _ => None,
        }
    }

    /// Inflates streams that follow one another, up to the first bytes that start no stream.
    pub(super) fn all_of(self, packed: Span) -> io::Result<Box<dyn Read>> {
        let packed = BufReader::with_capacity(BUFFER_LEN, packed);
        Ok(Box::new(Streams {
            codec: self,
            current: Some(Stream::new(self, packed)?),
        }))
    }

    /// Inflates one stream, whatever follows it.
    pub(super) fn first_of(self, packed: Span) -> io::Result<Box<dyn Read>> {
        let packed = BufReader::with_capacity(BUFFER_LEN, packed);
        if self == Codec::Xz {
            let decoder = lzma_rust2::XzReader::new_mem_limit(packed, false, XZ_MEMORY_KIB);
            return Ok(Box::new(decoder));
        }
        Ok(Box::new(Stream::new(self, packed)?))
    }
}

/// The name of a well-known format that is not read, if `start` is the start of one.
pub(super) fn unsupported_format(start: &[u8]) -> Option<&'static str> {
    match start {
        [b'7', b'z', 0xbc, 0xaf, ..] => Some("7z"),
        [b'R', b'a', b'r', b'!', ..] => Some("RAR"),
        [b'L', b'Z', b'I', b'P', ..] => Some("lzip"),
        [0x04, 0x22, 0x4d, 0x18, ..] => Some("lz4"),
        [0x5d, 0, 0, ..] => Some("lzma"),
        [0x1f, 0x9d, ..] => Some("compress (.Z)"),
        _ => None,
    }
}

type Input = BufReader<Span>;

/// A decoder that stops at the end of its stream, and gives back the input that follows.
enum Stream {
    Bzip2(bzip2::bufread::BzDecoder<Input>),
    Gzip(flate2::bufread::GzDecoder<Input>),
    /// Padding and further streams are part of the xz format, so this decoder takes all the input.
    Xz(Box<lzma_rust2::XzReader<Input>>),
    Zstd(zstd::Decoder<'static, Input>),
}

impl Stream {
    fn new(codec: Codec, input: Input) -> io::Result<Stream> {
        Ok(match codec {
            Codec::Bzip2 => Stream::Bzip2(bzip2::bufread::BzDecoder::new(input)),
            Codec::Gzip => Stream::Gzip(flate2::bufread::GzDecoder::new(input)),
            Codec::Xz => {
                let decoder = lzma_rust2::XzReader::new_mem_limit(input, true, XZ_MEMORY_KIB);
                Stream::Xz(Box::new(decoder))
            }
            Codec::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG)?;
                Stream::Zstd(decoder.single_frame())
            }
        })
    }

    fn into_rest(self) -> Input {
        match self {
            Stream::Bzip2(decoder) => decoder.into_inner(),
            Stream::Gzip(decoder) => decoder.into_inner(),
            Stream::Xz(decoder) => decoder.into_inner(),
            Stream::Zstd(decoder) => decoder.finish(),
        }
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = match self {
            Stream::Bzip2(decoder) => decoder.read(buffer),
            Stream::Gzip(decoder) => decoder.read(buffer),
            Stream::Xz(decoder) => decoder.read(buffer),
            Stream::Zstd(decoder) => decoder.read(buffer),
        };
        read.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => incomplete("it ends within its compressed data"),
            _ => error,
        })
    }
}

/// The crates' own readers of several streams fail on the zeros with which bsdtar pads its output.
struct Streams {
    codec: Codec,
    /// `None` after the last stream.
    current: Option<Stream>,
}

impl Read for Streams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(stream) = &mut self.current {
            let read = stream.read(buffer)?;
            if read > 0 || buffer.is_empty() {
                return Ok(read);
            }
            if let Some(finished) = self.current.take() {
                self.current = next_stream(self.codec, finished.into_rest())?;
            }
        }
        Ok(0)
    }
}

fn next_stream(codec: Codec, mut rest: Input) -> io::Result<Option<Stream>> {
    if rest.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut magic = Vec::new();
    (&mut rest).take(MAGIC_LEN).read_to_end(&mut magic)?;
    if Codec::of(&magic) != Some(codec) {
        return Ok(None);
    }
    rest.seek_relative(-(magic.len() as i64))?;
    Stream::new(codec, rest).map(Some)
}
