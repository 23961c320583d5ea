//! The second codec: PPMd variant H with 7-Zip's range coder. It packs text better than zstd, and is slow both ways.

use std::io::{Read, Write};

use ppmd_rust::{Ppmd7Decoder, Ppmd7Encoder};

/// The stream states neither, so they belong to the format.
const ORDER: u32 = 32;
const MEMORY_LEN: u32 = 32 << 20;

pub(crate) fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut encoder = Ppmd7Encoder::new(Vec::new(), ORDER, MEMORY_LEN).ok()?;
    encoder.write_all(bytes).ok()?;
    encoder.finish(false).ok()
}

pub(crate) fn decompress(stream: &[u8], len: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len];
    Ppmd7Decoder::new(stream, ORDER, MEMORY_LEN)
        .ok()?
        .read_exact(&mut bytes)
        .ok()?;
    Some(bytes)
}
