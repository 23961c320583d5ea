//! A document with its scripts, styles and pictures: they change over together, and are kept together.

use bdisk_client::Fetched;
use bdisk_protocol::SitePath;
use bdisk_receiver::WishState;

use crate::pair::Pair;

const SERVER: &str = "--page-size 32KiB --schedule flat";
const DOCUMENT: &str = "index.html";
const PARTS: [&str; 3] = ["app.js", "lib.js", "site.css"];
const HEAD: &str = "<script src=app.js></script><script defer src=lib.js></script><link rel=stylesheet href=site.css><plaintext>";

fn write_document(pair: &mut Pair) {
    let html = [HEAD.into(), pair.noise(30_000)].concat();
    pair.write(DOCUMENT, html);
}

/// Each part takes a page of its own, and no patch can make it.
fn write_parts(pair: &mut Pair) {
    for name in PARTS {
        pair.write_noise(name, 30_000);
    }
}

fn files(pair: &Pair) -> Vec<Vec<u8>> {
    let names = [DOCUMENT].into_iter().chain(PARTS);
    names.map(|name| pair.read(name)).collect()
}

fn bytes_of(fetched: Fetched) -> Vec<u8> {
    match fetched {
        Fetched::Current(bytes) | Fetched::Stale(bytes) => bytes,
        Fetched::Absent => panic!("a file is absent"),
    }
}

/// The parts that a browser gets at once for the document.
fn parts(pair: &Pair) -> Vec<Option<Vec<u8>>> {
    let client = pair.client.as_ref().unwrap();
    let get = |name| {
        let path = SitePath::new(name).unwrap();
        let mut fetch = client.ask_for_part(path, SitePath::new(DOCUMENT).unwrap());
        client.poll(&mut fetch).unwrap().map(bytes_of)
    };
    PARTS.map(get).into()
}

fn warm() -> Pair {
    let mut pair = Pair::new();
    write_document(&mut pair);
    write_parts(&mut pair);
    pair.start_server(SERVER);
    pair.start_client("");
    pair.send_until_fresh();
    pair
}

/// Loads the page after every packet of an update, with time for one more packet between the document and its parts.
fn assert_changes_over_as_one(mut pair: Pair, old: Vec<Vec<u8>>) {
    let new = files(&pair);
    pair.update();
    pair.send_until(|pair| pair.client.as_ref().unwrap().version() == pair.version);
    let mut old_loads = 0;
    loop {
        let document = bytes_of(pair.get(DOCUMENT).expect("one version is always here"));
        pair.send(1);
        let parts = parts(&pair)
            .into_iter()
            .map(|part| part.expect("so are its parts"));
        let loaded: Vec<_> = [document].into_iter().chain(parts).collect();
        if loaded == new {
            break;
        }
        assert!(loaded == old, "load {old_loads} mixes two versions");
        old_loads += 1;
    }
    assert!(old_loads > 10);
}

#[test]
fn a_changed_document_and_its_parts_are_all_old_or_all_new() {
    let mut pair = warm();
    let old = files(&pair);
    write_document(&mut pair);
    write_parts(&mut pair);
    assert_changes_over_as_one(pair, old);
}

#[test]
fn the_changed_parts_of_an_unchanged_document_are_all_old_or_all_new() {
    let mut pair = warm();
    let old = files(&pair);
    write_parts(&mut pair);
    assert_changes_over_as_one(pair, old);
}

#[test]
fn a_document_that_has_no_old_version_waits_for_its_new_parts() {
    let mut pair = Pair::new();
    write_parts(&mut pair);
    pair.start_server(SERVER);
    pair.start_client("");
    pair.send_until_fresh();
    pair.write(DOCUMENT, HEAD);
    write_parts(&mut pair);
    let new = files(&pair);
    pair.update();
    pair.send_until(|pair| pair.client.as_ref().unwrap().version() == pair.version);
    pair.wait_for(DOCUMENT);
    assert!(parts(&pair).contains(&None));
    pair.send_until(|pair| {
        let parts = parts(pair);
        for (part, new) in parts.iter().zip(&new[1..]) {
            assert!(part.as_ref().is_none_or(|part| part == new));
        }
        !parts.contains(&None)
    });
}

#[test]
fn a_wish_has_arrived_only_with_its_lazy_pictures_and_its_video() {
    let mut pair = Pair::new();
    let html = "<img loading=lazy src=lazy.png><img src=small.png srcset='large.png 2x'>\
        <picture><source srcset=wide.webp></picture><video src=film.mp4></video>";
    pair.write(DOCUMENT, html);
    let media = [
        "lazy.png",
        "small.png",
        "large.png",
        "wide.webp",
        "film.mp4",
    ];
    for name in media {
        pair.write_noise(name, 70_000);
    }
    pair.start_server(SERVER);
    pair.start_client("--cache-size 0");
    pair.client.as_mut().unwrap().wish("/").unwrap();
    pair.send_until(|pair| pair.client.as_mut().unwrap().wishes()[0].1 == WishState::Arrived);
    pair.start_client("--cache-size 0");
    for name in media {
        assert!(pair.is_fresh(name), "{name}");
    }
}
