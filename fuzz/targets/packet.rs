//! Datagrams, each after its length in one byte, into a client that lives on from input to input.
#![no_main]

use std::cell::RefCell;
use std::sync::LazyLock;

use bdisk_client::InlineClient;
use bdisk_protocol::{Secret, packet};

static SECRET: LazyLock<Secret> = LazyLock::new(|| Secret::derive(b"fuzz"));

thread_local! {
    static CLIENT: RefCell<(InlineClient, tempfile::TempDir)> = {
        let folder = tempfile::tempdir().unwrap();
        let flags = ["bdclient", "--spool-size", "1MB", "--state-dir", folder.path().to_str().unwrap()];
        RefCell::new((InlineClient::open(flags, None).unwrap(), folder))
    };
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut data = data;
    let _ = packet::parse(data);
    assert!(SECRET.open(&mut data.to_vec()).is_err());
    while let Some(packet) = data.split_off_first().and_then(|&len| data.split_off(..usize::from(len))) {
        let mut datagram = [packet, &crc32fast::hash(packet).to_be_bytes()].concat();
        CLIENT.with_borrow_mut(|(client, _)| client.hear(&mut datagram));
    }
});
