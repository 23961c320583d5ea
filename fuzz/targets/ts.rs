//! Any bytes as a transport stream, as they are and with a sync byte before every 187; and as datagrams for one.
#![no_main]

use bdisk_protocol::Rate;
use bdisk_protocol::framing::{Reader, ts};

fn read(stream: &[u8], chunk_len: usize) -> Vec<Vec<u8>> {
    let (mut reader, mut found) = (Reader::default(), Vec::new());
    stream.chunks(chunk_len).for_each(|chunk| reader.feed(chunk, |datagram| found.push(datagram.to_vec())));
    found
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let chunk_len = 1 + data.len() % 999;
    read(data, chunk_len);
    read(&data.chunks(187).flat_map(|packet| [&[0x47], packet].concat()).collect::<Vec<_>>(), chunk_len);
    let mut writer = ts::Writer::new("32".parse().unwrap(), Rate::MAX, "239.0.0.1:1".parse().unwrap(), 1);
    // A KISS frame inside would be found as well.
    let parts = data.split(|&byte| byte == 0xc0).filter(|part| part.len() < 4000);
    let (datagrams, mut stream): (Vec<_>, _) = (parts.map(|part| [b"BD\x01\x01", part].concat()).collect(), Vec::new());
    datagrams.iter().chain([&vec![0; 600]]).for_each(|datagram| writer.write(&mut stream, datagram));
    assert_eq!(read(&stream, chunk_len), datagrams);
});
