//! The golden state folders, with one file replaced. The first byte says which.
#![no_main]

use std::fs;
use std::path::Path;

use bdisk_client::InlineClient;
use bdisk_protocol::SitePath;
use bdisk_server::InlineServer;

const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/golden/state-1");
const FILES: [&str; 12] = [
    "bdserve/key", "bdserve/version", "bdserve/packing", "bdserve/contents",
    "bdclient/trusted", "bdclient/directory", "bdclient/former", "bdclient/newest", "bdclient/mirror",
    "bdserve/patches", "bdserve/admitted", "bdclient/requests",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&choice, mut body)) = data.split_first() else { return };
    let (side, name) = FILES[usize::from(choice) % FILES.len()].split_once('/').unwrap();
    let folder = tempfile::tempdir().unwrap();
    let (state, mirror) = (folder.path().join(side), folder.path().join("mirror"));
    fs::create_dir(&state).unwrap();
    for entry in fs::read_dir(Path::new(GOLDEN).join(side)).unwrap().flatten().filter(|entry| entry.path().is_file()) {
        fs::copy(entry.path(), state.join(entry.file_name())).unwrap();
    }
    // These start with a hash, which the fuzzer could never get right.
    let hash = match name {
        "packing" | "contents" | "patches" | "admitted" => body.split_off(..32).map(|_| blake3::hash(body)),
        "mirror" => body.split_off(..32).map(|_| blake3::hash(mirror.to_str().unwrap().as_bytes())),
        _ => None,
    };
    let hash = hash.as_ref().map_or(&[][..], |hash| hash.as_bytes());
    fs::write(state.join(name), [format!("bdisk {name} 1\n").as_bytes(), hash, body].concat()).unwrap();
    let (state, site) = (state.to_str().unwrap(), format!("{GOLDEN}/site"));
    if side == "bdserve" {
        if let Ok(mut server) = InlineServer::open(["bdserve", "--pages", &site, "--page-size", "1KiB", "--state-dir", state], None) {
            let _ = server.update(std::time::UNIX_EPOCH, &mut rand::rng());
            (0..10).for_each(|_| drop(server.send()));
        }
    } else {
        fs::create_dir(&mirror).unwrap();
        fs::copy(format!("{site}/index.html"), mirror.join("index.html")).unwrap();
        let flags = ["bdclient", "--group", "239.255.66.2:17468", "--state-dir", state, "--mirror", mirror.to_str().unwrap()];
        if let Ok(client) = InlineClient::open(flags, None) {
            let _ = client.poll(&mut client.ask(SitePath::start_page()));
        }
    }
});
