//! RaptorQ (RFC 6330) as a fountain: any K or a few more of an object's symbols give it back.
//!
//! The `raptorq` crate panics on odd parameters, so only a checked [`Shape`] reaches it.

use std::cell::OnceCell;

use raptorq::{
    EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder,
    SourceBlockEncoder,
};

use crate::limits::{MAX_OBJECT_LEN, MAX_SOURCE_SYMBOLS};

/// A symbol's number. Those below K are the object's own bytes, all others repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SymbolId(u32);

impl SymbolId {
    /// How many ids there are.
    pub const COUNT: u32 = 1 << 24;

    /// The id, wrapped into range.
    pub fn new(id: u32) -> SymbolId {
        SymbolId(id % SymbolId::COUNT)
    }

    /// The number.
    pub fn get(self) -> u32 {
        self.0
    }
}

/// How an object is cut into symbols: one source block, with the last symbol padded by zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    object_len: u32,
    symbol_size: u16,
}

impl Shape {
    /// The shape, if it is within the limits.
    pub fn new(object_len: u32, symbol_size: u16) -> Option<Shape> {
        let shape = Shape {
            object_len,
            symbol_size,
        };
        let sizes_ok =
            (1..=object_len).contains(&symbol_size.into()) && object_len as usize <= MAX_OBJECT_LEN;
        (sizes_ok && shape.source_symbols() <= MAX_SOURCE_SYMBOLS).then_some(shape)
    }

    /// The object's length in bytes.
    pub fn object_len(self) -> u32 {
        self.object_len
    }

    /// A symbol's length in bytes.
    pub fn symbol_size(self) -> usize {
        self.symbol_size.into()
    }

    /// K: the fewest symbols that can give the object back.
    pub fn source_symbols(self) -> u32 {
        self.object_len.div_ceil(self.symbol_size.into())
    }

    /// The repair symbol with this serial number. Serials wrap round the ids from K up.
    pub fn repair_id(self, serial: u64) -> SymbolId {
        let first = self.source_symbols();
        SymbolId(first + (serial % u64::from(SymbolId::COUNT - first)) as u32)
    }

    fn padded_len(self) -> usize {
        self.source_symbols() as usize * self.symbol_size()
    }

    fn parameters(self) -> ObjectTransmissionInformation {
        ObjectTransmissionInformation::new(self.padded_len() as u64, self.symbol_size, 1, 1, 1)
    }
}

/// Makes any symbol of one object.
pub struct Encoder {
    shape: Shape,
    padded: Vec<u8>,
    /// Solved only when a repair symbol is asked for.
    code: OnceCell<SourceBlockEncoder>,
}

impl Encoder {
    /// Prepares `object`, which must have the length that `shape` states.
    pub fn new(shape: Shape, mut object: Vec<u8>) -> Encoder {
        object.reserve_exact(shape.padded_len().saturating_sub(object.len()));
        object.resize(shape.padded_len(), 0);
        Encoder {
            shape,
            code: OnceCell::new(),
            padded: object,
        }
    }

    /// Lends the symbol's bytes to `consume`.
    pub fn with_symbol<T>(&self, id: SymbolId, consume: impl FnOnce(&[u8]) -> T) -> T {
        let size = self.shape.symbol_size();
        match id.0.checked_sub(self.shape.source_symbols()) {
            None => consume(&self.padded[id.0 as usize * size..][..size]),
            Some(repair) => {
                let solve = || SourceBlockEncoder::new(0, &self.shape.parameters(), &self.padded);
                consume(self.code.get_or_init(solve).repair_packets(repair, 1)[0].data())
            }
        }
    }
}

/// The object, if the symbols suffice. Symbols of the wrong size are ignored.
///
/// One damaged symbol gives wrong bytes without any sign: check the hash.
pub fn decode<'a>(
    shape: Shape,
    symbols: impl IntoIterator<Item = (SymbolId, &'a [u8])>,
) -> Option<Vec<u8>> {
    let packets = symbols
        .into_iter()
        .filter(|(_, payload)| payload.len() == shape.symbol_size())
        .map(|(id, payload)| EncodingPacket::new(PayloadId::new(0, id.0), payload.to_vec()));
    let mut object = SourceBlockDecoder::new(0, &shape.parameters(), shape.padded_len() as u64)
        .decode(packets)?;
    object.truncate(shape.object_len as usize);
    Some(object)
}
