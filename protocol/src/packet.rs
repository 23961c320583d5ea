//! Packets. Each stands alone; all numbers are big-endian.
//!
//! ```text
//! "BD" | version (1) | kind (1) | channel (4) | sequence (4) | edition (2) | position (6)
//!     a symbol:  tag (8) | object length (3) | symbol id (3) | payload
//!     a beacon:  key (32) | directory version (8) | root tag (8) | signature (64)
//! CRC-32 (4)
//! ```

use bytes::{Buf, BufMut};

use crate::directory::{EditionId, Version};
use crate::fountain::{Shape, SymbolId};
use crate::key::Purpose;
use crate::{AirTime, Channel, PublicKey, SecretKey, Tag};

const MAGIC: [u8; 2] = *b"BD";
/// The format version that this release sends and reads.
pub const WIRE_VERSION: u8 = 1;
const BEACON_KIND: u8 = 4;
pub(crate) const SEALED_KIND: u8 = 5;
const HEADER_LEN: usize = 20;
const CHECKSUM_LEN: usize = 4;
const SYMBOL_FIELDS_LEN: usize = 14;
const SIGNATURE_LEN: usize = 64;
/// The bytes of a symbol's datagram that are not payload.
pub const SYMBOL_OVERHEAD: usize = HEADER_LEN + SYMBOL_FIELDS_LEN + CHECKSUM_LEN;
/// The bytes of a beacon's datagram.
pub const BEACON_LEN: usize = HEADER_LEN + 48 + SIGNATURE_LEN + CHECKSUM_LEN;
/// Positions are 48 bits; a server starts a new edition before it gets there.
pub const LAST_POSITION: AirTime = AirTime((1 << 48) - 1);

/// What an object is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Files.
    Page = 1,
    /// Part of the directory.
    Shard = 2,
    /// The signed top of the directory.
    Root = 3,
}

/// What every packet says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The sender.
    pub channel: Channel,
    /// Counts the sender's packets, and wraps.
    pub sequence: u32,
    /// The directory whose program is playing.
    pub edition: EditionId,
    /// Where that program stands, this packet included.
    pub position: AirTime,
}

/// An object as packets name it. Symbols combine only if all of this agrees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectKey {
    /// What it is.
    pub kind: Kind,
    /// The start of its hash.
    pub tag: Tag,
    /// How it is cut into symbols.
    pub shape: Shape,
}

/// One symbol of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Symbol<'a> {
    /// The object.
    pub object: ObjectKey,
    /// Which symbol.
    pub id: SymbolId,
    /// Its bytes.
    pub payload: &'a [u8],
}

/// A beacon whose signature has yet to be checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beacon<'a> {
    /// The key that claims to have signed it.
    pub key: PublicKey,
    /// The current directory.
    pub version: Version,
    /// That directory's root.
    pub root: Tag,
    signed: &'a [u8],
    signature: &'a [u8; SIGNATURE_LEN],
}

impl Beacon<'_> {
    /// Whether [`Beacon::key`] signed it, header included.
    pub fn is_authentic(&self) -> bool {
        self.key
            .verifies(Purpose::Beacon, self.signed, self.signature)
    }
}

/// What a packet carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// A symbol.
    Symbol(Symbol<'a>),
    /// A beacon.
    Beacon(Beacon<'a>),
}

/// Why a datagram is no packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPacket {
    /// Some other protocol.
    #[error("it is not a bdisk packet")]
    Magic,
    /// Another version of this one.
    #[error("it has format version {0}, and this release reads version {WIRE_VERSION}")]
    Version(u8),
    /// Damaged on the way.
    #[error("its checksum is wrong")]
    Checksum,
    /// Intact, but against the format or its limits.
    #[error("it is malformed")]
    Malformed,
    /// Encrypted, where no secret was given.
    #[error("it is encrypted; give the server's secret with --secret-file")]
    Sealed,
    /// Plain, where a secret was given.
    #[error("it is not encrypted; give --secret-file to both ends or to neither")]
    Unsealed,
    /// Encrypted under another secret.
    #[error("the secret is wrong; --secret-file must hold the same as the server's")]
    WrongSecret,
    /// It names the right secret, and was not sealed with it as it is.
    #[error("it was damaged or forged")]
    Forged,
}

/// The bytes that every datagram of a kind starts with.
pub(crate) fn start_of(kind: u8) -> [u8; 4] {
    [MAGIC[0], MAGIC[1], WIRE_VERSION, kind]
}

pub(crate) fn kind_of(datagram: &[u8]) -> Result<u8, BadPacket> {
    match datagram.strip_prefix(&MAGIC) {
        Some(&[WIRE_VERSION, kind, ..]) => Ok(kind),
        Some(&[version, _, ..]) => Err(BadPacket::Version(version)),
        _ => Err(BadPacket::Magic),
    }
}

/// Reads a datagram.
pub fn parse(datagram: &[u8]) -> Result<(Header, Body<'_>), BadPacket> {
    let kind = kind_of(datagram)?;
    if kind == SEALED_KIND {
        return Err(BadPacket::Sealed);
    }
    let (packet, checksum) = datagram
        .split_last_chunk::<CHECKSUM_LEN>()
        .ok_or(BadPacket::Checksum)?;
    if crc32fast::hash(packet) != u32::from_be_bytes(*checksum) {
        return Err(BadPacket::Checksum);
    }
    // Every kind is longer than this, so the reads below cannot run out.
    if packet.len() <= HEADER_LEN + SYMBOL_FIELDS_LEN {
        return Err(BadPacket::Malformed);
    }
    let mut rest = &packet[4..];
    let header = Header {
        channel: Channel(rest.get_u32().to_be_bytes()),
        sequence: rest.get_u32(),
        edition: EditionId(rest.get_u16()),
        position: AirTime(rest.get_uint(6)),
    };
    let body = match kind {
        BEACON_KIND => parse_beacon(packet)
            .filter(|beacon| beacon.key.channel() == header.channel)
            .map(Body::Beacon),
        _ => parse_symbol(kind, rest).map(Body::Symbol),
    };
    Ok((header, body.ok_or(BadPacket::Malformed)?))
}

fn parse_symbol(kind: u8, mut rest: &[u8]) -> Option<Symbol<'_>> {
    let kind = [Kind::Page, Kind::Shard, Kind::Root]
        .into_iter()
        .find(|&known| known as u8 == kind)?;
    let tag = Tag(rest.get_u64());
    let object_len = rest.get_uint(3) as u32;
    let id = SymbolId::new(rest.get_uint(3) as u32);
    let shape = Shape::new(object_len, rest.len().try_into().ok()?)?;
    Some(Symbol {
        object: ObjectKey { kind, tag, shape },
        id,
        payload: rest,
    })
}

fn parse_beacon(packet: &[u8]) -> Option<Beacon<'_>> {
    let (signed, signature) = packet.split_last_chunk()?;
    let (key, mut rest) = signed.get(HEADER_LEN..)?.split_first_chunk()?;
    let version = Version(rest.try_get_u64().ok()?);
    let root = Tag(rest.try_get_u64().ok()?);
    Some(Beacon {
        key: PublicKey(*key),
        version,
        root,
        signed,
        signature,
    })
}

/// Appends a symbol's datagram to `out`.
pub fn write_symbol(out: &mut Vec<u8>, header: Header, symbol: Symbol) {
    let start = write_header(out, header, symbol.object.kind as u8);
    out.put_u64(symbol.object.tag.0);
    out.put_uint(symbol.object.shape.object_len().into(), 3);
    out.put_uint(symbol.id.get().into(), 3);
    out.put_slice(symbol.payload);
    write_checksum(out, start);
}

/// Appends a beacon's datagram to `out`.
pub fn write_beacon(
    out: &mut Vec<u8>,
    header: Header,
    key: &SecretKey,
    version: Version,
    root: Tag,
) {
    let start = write_header(out, header, BEACON_KIND);
    out.put_slice(&key.public().0);
    out.put_u64(version.0);
    out.put_u64(root.0);
    let signature = key.sign(Purpose::Beacon, &out[start..]);
    out.put_slice(&signature);
    write_checksum(out, start);
}

fn write_header(out: &mut Vec<u8>, header: Header, kind: u8) -> usize {
    let start = out.len();
    out.put_slice(&start_of(kind));
    out.put_slice(&header.channel.0);
    out.put_u32(header.sequence);
    out.put_u16(header.edition.0);
    out.put_uint(header.position.0, 6);
    start
}

fn write_checksum(out: &mut Vec<u8>, start: usize) {
    let checksum = crc32fast::hash(&out[start..]);
    out.put_u32(checksum);
}
