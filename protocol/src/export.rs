//! An export: the objects of one edition, once each, as a file.
//!
//! Records are gathered into *blocks*, and each block is cut into ordinary packets in KISS frames. Repair for
//! each block costs far less than repair for each of its objects would.
//!
//! ```text
//! block:  format (1) | is last (1) | number (4) | records
//! record: kind (1) | length (4) | object
//! ```

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};

use crate::directory::Version;
use crate::fountain::{self, Encoder, Shape, SymbolId};
use crate::framing::kiss;
use crate::packet::{self, BadPacket, Body, Header, Kind, ObjectKey, SYMBOL_OVERHEAD, Symbol};
use crate::{AirTime, BadObject, ObjectId, PublicKey, Sealer, Secret};

/// Starts the file, for people. Readers go by the blocks, since it may be damaged.
pub const FIRST_LINE: &[u8] = b"bdisk export 1\n";
const FORMAT: u8 = 1;
const BLOCK_HEADER_LEN: usize = 6;
/// A block is longer only for a single object.
const BLOCK_LEN: usize = 2 << 20;
const SYMBOL_LEN: usize = 2048;
/// Each block has repair for a run of so many damaged bytes, and for one part in this many besides.
const REPAIRED_RUN: usize = 8 << 10;
const PARTS_PER_REPAIR: usize = 50;
const SPARE_SYMBOLS: usize = 4;
const MAX_TRIES: u32 = 8;

/// What a record holds. The root comes first, and the directory before the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// A page.
    Page = 1,
    /// A shard of the directory, or a part of the catalogue.
    Shard = 2,
    /// The signed root.
    Root = 3,
    /// A bundle of patches. The root does not list it, but the directory vouches for what it makes.
    Patches = 4,
}

/// Gives the frames of an export.
pub struct Writer {
    header: Header,
    sealer: Option<Sealer>,
    block: Vec<u8>,
    blocks: u32,
}

impl Writer {
    /// For the directory of this key and version.
    pub fn new(key: PublicKey, version: Version, sealer: Option<Sealer>) -> Writer {
        let header = Header {
            channel: key.channel(),
            sequence: 0,
            edition: version.edition(),
            position: AirTime(0),
        };
        Writer {
            header,
            sealer,
            block: vec![0; BLOCK_HEADER_LEN],
            blocks: 0,
        }
    }

    /// Appends to `out` the frames of any block that is full.
    pub fn add(
        &mut self,
        out: &mut Vec<u8>,
        content: Content,
        object: &[u8],
    ) -> Result<(), BadObject> {
        if self.block.len() > BLOCK_HEADER_LEN && self.block.len() + object.len() > BLOCK_LEN {
            self.flush(out, false)?;
        }
        self.block.put_u8(content as u8);
        self.block.put_u32(object.len() as u32);
        self.block.put_slice(object);
        Ok(())
    }

    /// Appends the frames of the last block.
    pub fn finish(mut self, out: &mut Vec<u8>) -> Result<(), BadObject> {
        self.flush(out, true)
    }

    fn flush(&mut self, out: &mut Vec<u8>, is_last: bool) -> Result<(), BadObject> {
        let mut block = std::mem::replace(&mut self.block, vec![0; BLOCK_HEADER_LEN]);
        block[..2].copy_from_slice(&[FORMAT, is_last.into()]);
        block[2..BLOCK_HEADER_LEN].copy_from_slice(&self.blocks.to_be_bytes());
        self.blocks += 1;
        let needed = block.len().div_ceil(SYMBOL_LEN);
        let shape = Shape::new(block.len() as u32, block.len().div_ceil(needed) as u16)
            .ok_or(BadObject::OverLimit("bytes"))?;
        let object = ObjectKey {
            kind: Kind::Shard,
            tag: ObjectId::of(&block).tag(),
            shape,
        };
        let repair = REPAIRED_RUN / (shape.symbol_size() + SYMBOL_OVERHEAD)
            + needed / PARTS_PER_REPAIR
            + SPARE_SYMBOLS;
        let (encoder, mut datagram) = (Encoder::new(shape, block), Vec::new());
        for id in (0..(needed + repair) as u32).map(SymbolId::new) {
            self.header.sequence = self.header.sequence.wrapping_add(1);
            let write = |out: &mut Vec<u8>| {
                encoder.with_symbol(id, |payload| {
                    packet::write_symbol(
                        out,
                        self.header,
                        Symbol {
                            object,
                            id,
                            payload,
                        },
                    )
                })
            };
            datagram.clear();
            match &mut self.sealer {
                Some(sealer) => sealer.seal(&mut datagram, write),
                None => write(&mut datagram),
            }
            kiss::write(out, &datagram);
        }
        Ok(())
    }
}

/// Why some of an export could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadExport {
    /// Nothing of it could.
    #[error("it is not an export of bdserve, or is damaged throughout")]
    Unknown,
    /// None of its packets could.
    #[error("{0}")]
    Packet(BadPacket),
    /// A later release wrote it.
    #[error("it has format {0}, and this release reads format {FORMAT}; run a newer release")]
    Format(u8),
    /// Its last block is missing.
    #[error("it is cut short, or its last part is missing")]
    CutShort,
    /// So many blocks before that are.
    #[error("it is damaged beyond repair, or lacks a part: {0} of its blocks are lost")]
    Damaged(u32),
}

/// Takes the bytes of an export in order. It holds one block at a time.
#[derive(Default)]
pub struct Reader {
    secret: Option<Secret>,
    frames: kiss::Reader,
    block: Option<ObjectKey>,
    symbols: BTreeMap<SymbolId, Vec<u8>>,
    /// How often decoding it may yet fail.
    tries: u32,
    blocks: u32,
    count: Option<u32>,
    refusal: Option<BadExport>,
}

impl Reader {
    /// An export is sealed as its broadcast is.
    pub fn new(secret: Option<Secret>) -> Reader {
        Reader {
            secret,
            ..Reader::default()
        }
    }

    /// The records that these bytes complete. Nothing vouches for them yet.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<(Content, Bytes)> {
        let (mut frames, mut records) = (std::mem::take(&mut self.frames), Vec::new());
        frames.feed(bytes, |datagram| {
            if let Some(block) = self
                .count
                .is_none()
                .then(|| self.on_datagram(&mut datagram.to_vec()))
                .flatten()
            {
                self.on_block(block.into(), &mut records);
            }
        });
        self.frames = frames;
        records
    }

    /// Whether its last block has been read. What follows that, such as a part of an earlier export, is passed over.
    pub fn has_ended(&self) -> bool {
        self.count.is_some()
    }

    /// What is wrong, once all its bytes have been fed.
    pub fn fault(&self) -> Option<BadExport> {
        match (self.blocks, self.count) {
            (0, _) => self.refusal.or(Some(BadExport::Unknown)),
            (_, None) => Some(BadExport::CutShort),
            (blocks, Some(count)) => (blocks < count).then(|| BadExport::Damaged(count - blocks)),
        }
    }

    fn on_datagram(&mut self, datagram: &mut [u8]) -> Option<Vec<u8>> {
        let opened = match &self.secret {
            Some(secret) => secret.open(datagram),
            None => Ok(&*datagram),
        };
        let symbol = match opened.and_then(packet::parse) {
            Ok((_, Body::Symbol(symbol))) if symbol.object.kind == Kind::Shard => symbol,
            Ok(_) => {
                self.refusal = self
                    .refusal
                    .filter(|fault| matches!(fault, BadExport::Format(_)))
                    .or(Some(BadExport::Unknown));
                return None;
            }
            Err(BadPacket::Checksum | BadPacket::Forged | BadPacket::Malformed) => return None,
            Err(fault) => {
                self.refusal.get_or_insert(BadExport::Packet(fault));
                return None;
            }
        };
        let (ObjectKey { tag, shape, .. }, is_new) = (
            symbol.object,
            self.block.replace(symbol.object) != Some(symbol.object),
        );
        if is_new {
            (self.symbols, self.tries) = (BTreeMap::new(), MAX_TRIES);
            self.refusal.get_or_insert(BadExport::CutShort);
        }
        (self.tries > 0
            && self
                .symbols
                .insert(symbol.id, symbol.payload.into())
                .is_none())
        .then_some(())?;
        (self.symbols.len() as u32 >= shape.source_symbols()).then_some(())?;
        self.tries -= 1;
        let block = fountain::decode(
            shape,
            self.symbols.iter().map(|(&id, payload)| (id, &payload[..])),
        )?;
        self.tries = 0;
        (ObjectId::of(&block).tag() == tag).then_some(block)
    }

    fn on_block(&mut self, mut block: Bytes, records: &mut Vec<(Content, Bytes)>) -> Option<()> {
        let (format, is_last, number) = (
            block.try_get_u8().ok()?,
            block.try_get_u8().ok()?,
            block.try_get_u32().ok()?,
        );
        if format != FORMAT {
            self.refusal = Some(BadExport::Format(format));
            return None;
        }
        while let Ok(kind) = block.try_get_u8() {
            let len = block
                .try_get_u32()
                .ok()
                .map(|len| len as usize)
                .filter(|len| (1..=block.len()).contains(len))?;
            let content = [
                Content::Page,
                Content::Shard,
                Content::Root,
                Content::Patches,
            ]
            .into_iter()
            .find(|&known| known as u8 == kind);
            records.extend(content.zip(Some(block.split_to(len))));
        }
        self.blocks = self.blocks.saturating_add(1);
        self.count = (is_last != 0).then(|| number.saturating_add(1));
        Some(())
    }
}
