//! A site whose `_redirects` and front page are any bytes, parted by a zero.
#![no_main]

use std::fs;

use bdisk_server::InlineServer;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let folder = tempfile::tempdir().unwrap();
    let (site, state) = (folder.path().join("site"), folder.path().join("state"));
    fs::create_dir(&site).unwrap();
    for (name, content) in ["_redirects", "index.html", "a.css", "a.js"].into_iter().zip(data.splitn(4, |&byte| byte == 0)) {
        fs::write(site.join(name), content).unwrap();
    }
    let call = ["bdserve", "--site-url", "https://site.example/a/", "--pages", site.to_str().unwrap(), "--state-dir", state.to_str().unwrap()];
    let _ = InlineServer::open(call, None).unwrap().update(std::time::UNIX_EPOCH, &mut rand::rng());
});
