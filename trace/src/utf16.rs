//! UTF-16, as PowerShell and spreadsheets write it, turned into UTF-8 on the fly.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, Encoding, UTF_16BE, UTF_16LE};

/// By the byte-order mark, or else by the zero halves of ASCII characters.
pub(crate) fn detect(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}

pub(crate) struct Utf16Reader<R> {
    inner: R,
    decoder: Decoder,
    decoded: String,
    handed_out: usize,
}

impl<R: BufRead> Utf16Reader<R> {
    pub(crate) fn new(inner: R, encoding: &'static Encoding) -> Self {
        Self {
            inner,
            decoder: encoding.new_decoder_without_bom_handling(),
            decoded: String::with_capacity(64 << 10),
            handed_out: 0,
        }
    }

    /// Returns false at the end of the stream.
    fn decode_more(&mut self) -> io::Result<bool> {
        let fresh = self.inner.fill_buf()?;
        let has_more = !fresh.is_empty();
        self.decoded.clear();
        self.handed_out = 0;
        let (_, used, _) = self
            .decoder
            .decode_to_string(fresh, &mut self.decoded, false);
        self.inner.consume(used);
        Ok(has_more)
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
            let decoded = io::read_to_string(Utf16Reader::new(pieces, UTF_16BE));
            assert_eq!(decoded.unwrap(), text);
        }
    }
}
