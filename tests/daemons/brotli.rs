//! Only a few Brotli files are inflated at once. Downloads that cannot go on must let others pass.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::{Daemon, Deployment};

/// How many files the client inflates at once.
const PLACES: usize = 8;
/// Brotli for `abcdefg` four million times, which is more than a socket's buffers take.
const REPEATED: &[u8] = b"\xcb\xff\xff\x3f\x00\x04\x26\x70\x08\xc4\xed\xc6\x6d\x91\x9c\xbd\xff\x43\x4e\x77\xfe\xff\xff\x01\x20\x01\x10\x87\x05\xa0\x7b\xff\xc7\xff\xff\x3f\x00\x24\x00\xe2\xb0\x00\x74\xef\xff\xf2\xdf\x67\x05\x80\x04\x40\x1c\x16\x80\xae\xcd\x0a";

/// Brotli that holds `content` in uncompressed blocks (RFC 7932, section 9.2).
fn stored(content: &[u8]) -> Vec<u8> {
    // The smallest header: a window of 64 KiB, and an empty block of metadata to fill the byte.
    let mut stream = vec![0x0c];
    for block in content.chunks(1 << 16) {
        let is_uncompressed = 1 << 19;
        let header = (block.len() as u32 - 1) << 3 | is_uncompressed;
        stream.extend(&header.to_le_bytes()[..3]);
        stream.extend(block);
    }
    // The last block, which is empty.
    stream.push(0x03);
    stream
}

/// Begins to download a file as a reader that does not take Brotli.
async fn begin(client: &Daemon, name: &str) -> reqwest::Response {
    let request = client.get(name).header("accept-encoding", "gzip");
    request.send().await.unwrap().error_for_status().unwrap()
}

async fn take_every_place(client: &Daemon, name: &str) -> Vec<reqwest::Response> {
    let mut downloads = Vec::new();
    for _ in 0..PLACES {
        downloads.push(begin(client, name).await);
    }
    downloads
}

async fn assert_small_file_is_served(client: &Daemon) {
    let response = tokio::time::timeout(Duration::from_secs(20), begin(client, "small.js.br"));
    let response = response.await.expect("the other downloads hold it up");
    assert_eq!(response.text().await.unwrap(), "small");
}

#[tokio::test]
async fn downloads_that_wait_for_air_hold_up_no_cached_file() {
    let deployment = Deployment::new();
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let large: Vec<u8> = (0..300_000).map(|_| rng.random()).collect();
    deployment.write("large.js.br", &stored(&large));
    deployment.write("small.js.br", &stored(b"small"));
    let server = deployment.server(&[]);
    let client = deployment.client(&[]);
    assert!(begin(&client, "large.js.br").await.bytes().await.unwrap() == large);
    assert_small_file_is_served(&client).await;
    server.stop(Signal::SIGTERM);
    client.stop(Signal::SIGTERM);

    // Noise is stored as it is, so its bytes show which page holds the middle of the file.
    let middle = &large[150_000..150_016];
    let mut pages = fs::read_dir(deployment.path("bdclient/cache"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let page = pages.find(|page| {
        let bytes = fs::read(page).unwrap();
        bytes.windows(middle.len()).any(|window| window == middle)
    });
    fs::remove_file(page.unwrap()).unwrap();

    let client = deployment.client(&[]);
    let downloads = take_every_place(&client, "large.js.br").await;
    assert_small_file_is_served(&client).await;
    let _server = deployment.server(&[]);
    for download in downloads {
        assert!(download.bytes().await.unwrap() == large);
    }
}

#[tokio::test]
async fn stalled_readers_give_way_and_still_get_the_whole_file() {
    let deployment = Deployment::new();
    deployment.write("large.js.br", REPEATED);
    deployment.write("small.js.br", &stored(b"small"));
    let _server = deployment.server(&[]);
    let client = deployment.client(&[]);
    let downloads = take_every_place(&client, "large.js.br").await;
    assert_small_file_is_served(&client).await;
    let large = b"abcdefg".repeat(4_000_000);
    for download in downloads {
        assert!(download.bytes().await.unwrap() == large);
    }
}
