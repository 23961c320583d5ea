//! `tests/golden/patches-1` is a server and a client, stopped when an update had just been patched in. It never changes.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::pair::Pair;

const SERVER: &str = "--page-size 2KiB --compress best --popularity ~/log --min-requests 1";

#[test]
fn patches_copies_and_the_history_of_requests_are_still_read() {
    let (mut pair, golden) = (
        Pair::new(),
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/patches-1"),
    );
    for file in walkdir::WalkDir::new(&golden)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file())
    {
        let copy = pair.path(file.path().strip_prefix(&golden).unwrap().to_str().unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file.path(), copy).unwrap();
    }
    pair.start_client("");
    assert!(pair.is_fresh("a") && pair.is_fresh("b") && pair.metric("bdclient_damaged_pages") == 0);
    let (pages, requests) = (
        pair.list("server/pages"),
        fs::read(pair.path("client/requests")).unwrap(),
    );
    // With an empty log, only the record of what was admitted keeps the files on air.
    fs::write(pair.path("log"), "").unwrap();
    pair.clock += Duration::from_secs(60);
    pair.start_server(SERVER);
    assert_eq!(pair.list("server/pages"), pages);
    pair.send(301 * crate::pair::BYTES_PER_SECOND);
    assert!(fs::read(pair.path("client/requests")).unwrap().len() > requests.len());
}
