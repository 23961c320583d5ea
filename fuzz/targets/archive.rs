//! Any bytes as a ZIM, a zip or a tar.
#![no_main]

use bdisk_server::InlineServer;
use md5::{Digest, Md5};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (folder, mut bytes) = (tempfile::tempdir().unwrap(), data.to_vec());
    // No change would get past a ZIM's checksum.
    if data.starts_with(b"ZIM") && data.len() >= 96 {
        let end = data.len() - 16;
        bytes[72..80].copy_from_slice(&(end as u64).to_le_bytes());
        let checksum = Md5::digest(&bytes[..end]);
        bytes[end..].copy_from_slice(&checksum);
    }
    let (archive, state) = (folder.path().join("archive"), folder.path().join("state"));
    std::fs::write(&archive, bytes).unwrap();
    let call = ["bdserve", "--mount", &format!("/a={}", archive.display()), "--state-dir", state.to_str().unwrap()];
    let _ = InlineServer::open(call, None).unwrap().update(std::time::UNIX_EPOCH, &mut rand::rng());
});
