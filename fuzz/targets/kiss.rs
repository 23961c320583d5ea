//! Any bytes as a KISS stream and as an export. A frame that follows them must be found.
#![no_main]

use bdisk_protocol::export;
use bdisk_protocol::framing::{Reader, kiss};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    export::Reader::new(None).feed(data);
    let (mut stream, datagram) = (data.to_vec(), [b"BD\x01\x01", data].concat());
    kiss::write(&mut stream, &datagram);
    let (mut reader, mut last) = (Reader::new("8190".parse().ok()), Vec::new());
    stream.chunks(1 + data.len() % 97).for_each(|chunk| reader.feed(chunk, |found| last = found.to_vec()));
    assert!(last == datagram || datagram.len() >= 65_535);
});
