//! Cuts a file into symbols and sizes its repair.

use anyhow::{Context, Result, anyhow};
use flute::core::Oti;

use crate::link::{IP_UDP_HEADER_BYTES, MTU};

/// IP and UDP, then the shortest LCT header and the FEC payload id.
const HEADER_BYTES: usize = IP_UDP_HEADER_BYTES + 12 + 4;
const MAX_SYMBOL_BYTES: usize = MTU - HEADER_BYTES;
/// Packets of the file table also carry its instance id, encoding and FEC parameters.
const TABLE_SYMBOL_BYTES: usize = MAX_SYMBOL_BYTES - 24;
/// Leaves room for as many repair symbols in a Reed-Solomon block over GF(2^8).
const TABLE_BLOCK_SYMBOLS: usize = 127;
/// Bounds the search for shorter symbols, which need less repair but more headers.
const MAX_EXTRA_SYMBOLS: usize = 32;

#[derive(Clone, Copy)]
pub enum Coding {
    NoCode,
    /// Over GF(2^8), whose blocks end at 255 symbols: larger files get RaptorQ.
    ReedSolomon(Repair),
    RaptorQ(Repair),
}

/// How much repair each file gets.
#[derive(Clone, Copy)]
pub enum Repair {
    /// This share of its source symbols, rounded up.
    Share(f64),
    /// Whatever costs least, if an airing that fails to decode costs this many times the file.
    MissCostsFiles(f64),
    /// Whatever costs least, if an airing that fails to decode costs this many bytes.
    MissCostsBytes(f64),
}

/// One file as a single source block.
pub struct Layout {
    pub oti: Oti,
    /// One airing, with all headers.
    pub wire_bytes: usize,
}

#[derive(Clone, Copy)]
struct Block {
    source: usize,
    repair: usize,
    symbol_bytes: usize,
}

impl Block {
    /// The codes pad the last symbol, so the symbols are made just long enough.
    fn cut(bytes: usize, symbols: usize) -> Self {
        let symbol_bytes = bytes.div_ceil(symbols);
        Self {
            source: bytes.div_ceil(symbol_bytes),
            repair: 0,
            symbol_bytes,
        }
    }

    fn wire_bytes(self) -> usize {
        (self.source + self.repair) * (self.symbol_bytes + HEADER_BYTES)
    }

    /// This block with the repair that minimises its bytes plus the expected cost of a miss,
    /// and that sum.
    fn with_cheapest_repair(self, loss: f64, miss_bytes: f64) -> (Self, f64) {
        // The last needed symbol arrives after exactly `repair` losses with a negative
        // binomial chance, kept as a logarithm because large blocks would underflow.
        let mut log_chance = self.source as f64 * (1.0 - loss).ln();
        let mut miss_chance = 1.0;
        let mut best = (self, f64::INFINITY);
        for repair in 0.. {
            let block = Self { repair, ..self };
            if block.wire_bytes() as f64 >= best.1 {
                break;
            }
            miss_chance -= log_chance.exp();
            let cost = block.wire_bytes() as f64 + miss_chance * miss_bytes;
            if cost < best.1 {
                best = (block, cost);
            }
            log_chance += (loss * (self.source + repair) as f64 / (repair + 1) as f64).ln();
        }
        best
    }
}

impl Repair {
    fn block(self, bytes: usize, loss: f64) -> Block {
        let fewest = bytes.div_ceil(MAX_SYMBOL_BYTES);
        let plain = Block::cut(bytes, fewest);
        let miss_bytes = match self {
            Self::Share(share) => {
                return Block {
                    repair: (plain.source as f64 * share).ceil() as usize,
                    ..plain
                };
            }
            Self::MissCostsFiles(files) => files * plain.wire_bytes() as f64,
            Self::MissCostsBytes(miss_bytes) => miss_bytes,
        };
        (fewest..=fewest + MAX_EXTRA_SYMBOLS)
            .map(|symbols| Block::cut(bytes, symbols).with_cheapest_repair(loss, miss_bytes))
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .map_or(plain, |(block, _)| block)
    }
}

impl Coding {
    pub fn layout(self, bytes: usize, loss: f64) -> Result<Layout> {
        let block = match self {
            Self::NoCode => Block::cut(bytes, bytes.div_ceil(MAX_SYMBOL_BYTES)),
            Self::ReedSolomon(repair) | Self::RaptorQ(repair) => repair.block(bytes, loss),
        };
        let narrow = |count| u16::try_from(count).context("too large for one source block");
        let (symbol_bytes, source, repair) = (
            narrow(block.symbol_bytes)?,
            narrow(block.source)?,
            narrow(block.repair)?,
        );
        let mut oti = match self {
            _ if repair == 0 => Ok(Oti::new_no_code(symbol_bytes, source)),
            Self::ReedSolomon(_) if block.source + block.repair <= usize::from(u8::MAX) => {
                Oti::new_reed_solomon_rs28(symbol_bytes, source as u8, repair as u8)
            }
            _ => Oti::new_raptorq(symbol_bytes, source, repair, 1, 1),
        }
        .map_err(|error| anyhow!(error.0))?;
        // The table gives the parameters, and the receiver keeps packets until it has the table.
        oti.inband_fti = false;
        Ok(Layout {
            oti,
            wire_bytes: block.wire_bytes(),
        })
    }
}

/// The code of a file table that is about `symbols` packets long before repair.
pub fn table_oti(symbols: usize, loss: f64) -> Result<Oti> {
    let symbol_bytes = TABLE_SYMBOL_BYTES;
    let block = Block {
        source: symbols.min(TABLE_BLOCK_SYMBOLS),
        repair: 0,
        symbol_bytes,
    };
    // A miss adds a whole interval to a wait of half of one.
    let (block, _) = block.with_cheapest_repair(loss, 2.0 * block.wire_bytes() as f64);
    match block.repair.min(TABLE_BLOCK_SYMBOLS) {
        0 => Ok(Oti::new_no_code(
            symbol_bytes as u16,
            TABLE_BLOCK_SYMBOLS as u16,
        )),
        repair => {
            Oti::new_reed_solomon_rs28(symbol_bytes as u16, TABLE_BLOCK_SYMBOLS as u8, repair as u8)
                .map_err(|error| anyhow!(error.0))
        }
    }
}
