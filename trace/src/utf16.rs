//! UTF-16, as PowerShell and spreadsheets write it, turned into UTF-8 on the fly.

use std::io::{self, BufRead, Read};

#[derive(Clone, Copy)]
pub(crate) enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    /// By the byte-order mark, or else by the zero halves of ASCII characters.
    pub(crate) fn detect(head: &[u8]) -> Option<Self> {
        match head {
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(Self::Little),
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(Self::Big),
            _ => None,
        }
    }

    fn unit(self, pair: [u8; 2]) -> u16 {
        match self {
            Self::Little => u16::from_le_bytes(pair),
            Self::Big => u16::from_be_bytes(pair),
        }
    }
}

pub(crate) struct Utf16Reader<R> {
    inner: R,
    order: ByteOrder,
    /// Between calls, the start of a character whose end has not come yet.
    undecoded: Vec<u8>,
    decoded: String,
    handed_out: usize,
}

impl<R: BufRead> Utf16Reader<R> {
    pub(crate) fn new(inner: R, order: ByteOrder) -> Self {
        Self {
            inner,
            order,
            undecoded: Vec::new(),
            decoded: String::new(),
            handed_out: 0,
        }
    }

    /// Returns false at the end of the stream.
    fn decode_more(&mut self) -> io::Result<bool> {
        let fresh = self.inner.fill_buf()?;
        let length = fresh.len();
        self.undecoded.extend_from_slice(fresh);
        self.inner.consume(length);

        let (mut pairs, _) = self.undecoded.as_chunks::<2>();
        if let [whole @ .., last] = pairs
            && (0xd800..0xdc00).contains(&self.order.unit(*last))
        {
            pairs = whole;
        }
        let characters = char::decode_utf16(pairs.iter().map(|&pair| self.order.unit(pair)));
        self.decoded.clear();
        self.decoded
            .extend(characters.map(|unit| unit.unwrap_or(char::REPLACEMENT_CHARACTER)));
        self.handed_out = 0;
        let used = pairs.len() * 2;
        self.undecoded.drain(..used);
        Ok(length > 0)
    }
}

impl<R: BufRead> Read for Utf16Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.handed_out == self.decoded.len() && self.decode_more()? {}
        let length = (&self.decoded.as_bytes()[self.handed_out..]).read(buffer)?;
        self.handed_out += length;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn characters_survive_any_split_between_reads() {
        let text = "/caf\u{e9}/\u{1f30a}.html\n";
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for step in 1..8 {
            let pieces = io::BufReader::with_capacity(step, &bytes[..]);
            let decoded = io::read_to_string(Utf16Reader::new(pieces, ByteOrder::Big));
            assert_eq!(decoded.unwrap(), text);
        }
    }
}
