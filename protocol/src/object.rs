//! Objects: the byte strings that go on air, named by their hash.
//!
//! Pages and shards share one envelope:
//!
//! ```text
//! format (1) | codec (1) | inflated length (4) | body, as it is, as one zstd frame, or as a PPMd stream
//! ```

use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;

use bytes::{Buf, Bytes};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zstd::bulk::Compressor;

use crate::BadProgram;

pub(crate) const FORMAT: u8 = 1;
const CODEC_NONE: u8 = 0;
const CODEC_ZSTD: u8 = 1;
const CODEC_PPMD: u8 = 2;
const HEADER_LEN: usize = 6;

/// The BLAKE3 hash of an object as aired. Its text form is 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId([u8; 32]);

/// The first eight bytes of an [`ObjectId`], by which packets name their object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

impl ObjectId {
    /// The hash of `bytes`.
    pub fn of(bytes: &[u8]) -> ObjectId {
        ObjectId(*blake3::hash(bytes).as_bytes())
    }

    /// The short name in packets.
    pub fn tag(&self) -> Tag {
        Tag((&self.0[..]).get_u64())
    }

    /// The hash itself.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl FromStr for ObjectId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<ObjectId, Self::Err> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes).map(|()| ObjectId(bytes))
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// An object's hash and length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectRef {
    /// The hash.
    pub id: ObjectId,
    /// The length as aired, in bytes.
    pub len: u32,
}

impl ObjectRef {
    /// The reference to `object`.
    pub fn of(object: &[u8]) -> ObjectRef {
        ObjectRef {
            id: ObjectId::of(object),
            len: u32::try_from(object.len()).unwrap_or(u32::MAX),
        }
    }
}

/// Why an object cannot be written or read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadObject {
    /// Written by a newer release.
    #[error("it has format {0}, which this release does not know")]
    Format(u8),
    /// Over one of the [`limits`](crate::limits).
    #[error("it has too many {0}")]
    OverLimit(&'static str),
    /// It does not follow the format.
    #[error("it is malformed: {0}")]
    Malformed(&'static str),
    /// A root that its own key did not sign.
    #[error("its signature is wrong")]
    Signature,
    /// A program that cannot be followed.
    #[error(transparent)]
    Program(#[from] BadProgram),
}

/// How hard to compress an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// Not at all.
    None,
    /// With zstd at this level, if that makes it smaller.
    Zstd(i32),
}

impl Compression {
    /// The length of `bytes` once compressed, or their own if that is less.
    pub fn packed_len(self, bytes: &[u8]) -> usize {
        self.shrink(bytes).map_or(bytes.len(), |frame| frame.len())
    }

    fn shrink(self, bytes: &[u8]) -> Option<Vec<u8>> {
        thread_local! {
            /// Setting one up costs more than compressing a small file.
            static CONTEXT: RefCell<Compressor<'static>> = RefCell::default();
        }
        let Compression::Zstd(level) = self else {
            return None;
        };
        let frame = CONTEXT.with_borrow_mut(|context| {
            context.set_compression_level(level)?;
            context.compress(bytes)
        });
        frame.ok().filter(|frame| frame.len() < bytes.len())
    }
}

pub(crate) fn wrap(
    body: &[u8],
    compression: Compression,
    limit: usize,
) -> Result<Vec<u8>, BadObject> {
    if body.len() + HEADER_LEN > limit {
        return Err(BadObject::OverLimit("bytes"));
    }
    Ok(match compression.shrink(body) {
        Some(frame) => envelope(CODEC_ZSTD, body, &frame),
        None => envelope(CODEC_NONE, body, body),
    })
}

pub(crate) fn wrap_with_ppmd(body: &[u8]) -> Option<Vec<u8>> {
    Some(envelope(CODEC_PPMD, body, &crate::ppmd::compress(body)?))
}

pub(crate) fn has_ppmd(object: &[u8]) -> bool {
    object.starts_with(&[FORMAT, CODEC_PPMD])
}

fn envelope(codec: u8, body: &[u8], stored: &[u8]) -> Vec<u8> {
    [
        &[FORMAT, codec][..],
        &(body.len() as u32).to_be_bytes(),
        stored,
    ]
    .concat()
}

/// The body, which is part of `object` unless it was compressed.
pub(crate) fn unwrap(mut object: Bytes, limit: usize) -> Result<Bytes, BadObject> {
    let (Ok(format), Ok(codec), Ok(len)) = (
        object.try_get_u8(),
        object.try_get_u8(),
        object.try_get_u32(),
    ) else {
        return Err(BadObject::Malformed("no envelope"));
    };
    if format != FORMAT {
        return Err(BadObject::Format(format));
    }
    if len as usize > limit {
        return Err(BadObject::OverLimit("bytes"));
    }
    let body = match codec {
        CODEC_NONE => Some(object),
        CODEC_ZSTD => zstd::bulk::decompress(&object, len as usize)
            .ok()
            .map(Bytes::from),
        CODEC_PPMD => crate::ppmd::decompress(&object, len as usize).map(Bytes::from),
        _ => return Err(BadObject::Malformed("unknown codec")),
    };
    body.filter(|body| body.len() == len as usize)
        .ok_or(BadObject::Malformed("the body has not the stated length"))
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard())
        .expect("wire types have known lengths")
}

/// Trailing bytes are ignored, so that a later release can append fields.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, BadObject> {
    decode_front(bytes).map(|(value, _)| value)
}

/// Also gives the bytes that follow the value.
pub(crate) fn decode_front<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8]), BadObject> {
    let config =
        bincode::config::standard().with_limit::<{ crate::limits::MAX_DIRECTORY_MEMORY }>();
    match bincode::serde::decode_from_slice(bytes, config) {
        Ok((value, len)) => Ok((value, &bytes[len..])),
        Err(_) => Err(BadObject::Malformed("its fields do not parse")),
    }
}

/// Reads a field that a later release has appended, off the front of `rest`. An earlier one has none.
pub(crate) fn decode_appended<T: DeserializeOwned + Default>(
    rest: &mut &[u8],
) -> Result<T, BadObject> {
    if rest.is_empty() {
        return Ok(T::default());
    }
    let value;
    (value, *rest) = decode_front(rest)?;
    Ok(value)
}

/// Reads a list, unless it has more than `most` items. Also gives the bytes that follow it.
pub(crate) fn decode_list<'a, T: DeserializeOwned>(
    bytes: &'a [u8],
    most: usize,
    what: &'static str,
) -> Result<(Vec<T>, &'a [u8]), BadObject> {
    if decode::<u64>(bytes)? > most as u64 {
        return Err(BadObject::OverLimit(what));
    }
    decode_front(bytes)
}
