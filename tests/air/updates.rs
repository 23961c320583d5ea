//! What an update costs, and what it leaves as it was.

use std::fs;
use std::time::Duration;

use bdisk_client::Fetched;

use crate::pair::{BYTES_PER_SECOND, Pair};

const SERVER: &str = "--page-size 32KiB --schedule flat";
const DOCUMENTS: usize = 60;

/// A megabyte that does not compress.
fn warm(client_flags: &str) -> Pair {
    let mut pair = Pair::new();
    (0..DOCUMENTS).for_each(|index| pair.write_noise(&format!("docs/{index}.txt"), 10_000));
    pair.write_noise("app.3f9c.js", 100_000);
    pair.write_noise("film", 300_000);
    pair.start_server(SERVER);
    pair.start_client(client_flags);
    pair.send(2_500_000);
    pair
}

fn rebuild(pair: &mut Pair, stamp: &str) {
    for name in (0..DOCUMENTS).map(|index| format!("docs/{index}.txt")) {
        pair.insert(&name, &name, 9000, stamp.as_bytes());
    }
    pair.update();
}

#[test]
fn rebuilds_renames_moves_and_insertions_cost_about_what_changed() {
    let mut pair = warm("");
    rebuild(&mut pair, "built on Monday");
    pair.assert_fresh_within(9000);
    pair.insert("app.3f9c.js", "app.77ab.js", 50_000, b"one more line");
    pair.update();
    pair.assert_fresh_within(9000);
    pair.insert("docs/7.txt", "elsewhere/seven", 0, b"");
    pair.insert("docs/8.txt", "docs/8.txt", 0, &[b'x'; 15_000]);
    pair.update();
    pair.assert_fresh_within(9000);
    pair.insert("film", "film", 10, &[7; 70_000]);
    pair.update();
    pair.assert_fresh_within(9000);
    assert_eq!(
        [
            pair.metric("bdclient_packets_lost"),
            pair.metric("bdclient_packets_rejected")
        ],
        [0, 0]
    );
}

#[test]
fn patched_pages_outlive_a_restart_are_checked_and_give_way_to_the_aired_ones() {
    let mut pair = warm("");
    rebuild(&mut pair, "built on Monday");
    pair.send_until_fresh();
    let copies: Vec<_> = pair
        .list("client/spool")
        .into_iter()
        .filter(|name| name.starts_with("copy-"))
        .collect();
    let damaged = pair.path("client/spool").join(&copies[0]);
    let mut bytes = fs::read(&damaged).unwrap();
    bytes[5000] ^= 1;
    fs::write(damaged, bytes).unwrap();
    pair.start_client("");
    let fresh = (0..DOCUMENTS)
        .filter(|index| pair.is_fresh(&format!("docs/{index}.txt")))
        .count();
    assert!((DOCUMENTS - 3..DOCUMENTS).contains(&fresh), "{fresh}");
    assert_eq!(pair.metric("bdclient_damaged_pages"), 1);
    pair.send(2_500_000);
    assert_eq!(
        (pair.send_until_fresh(), pair.list("client/spool")),
        (0, Vec::new())
    );
}

#[test]
fn a_client_that_was_off_catches_up_over_several_updates_until_the_patches_expire() {
    let mut pair = warm("");
    pair.client = None;
    pair.write_noise("news", 3000);
    for stamp in ["Monday", "Tuesday", "Wednesday"] {
        rebuild(&mut pair, stamp);
    }
    pair.start_server(SERVER);
    pair.send(1000);
    pair.start_client("");
    pair.assert_fresh_within(200_000);
    let stored = pair.list("server/pages").len();
    pair.clock += Duration::from_secs(25 * 3600);
    pair.update();
    assert_eq!(pair.list("server/pages").len(), stored - 4);
}

#[test]
fn a_damaged_base_is_noticed_and_its_page_comes_whole() {
    let mut pair = warm("");
    for name in pair.list("client/cache") {
        let path = pair.path("client/cache").join(name);
        let mut bytes = fs::read(&path).unwrap();
        bytes[500] ^= 1;
        fs::write(path, bytes).unwrap();
    }
    rebuild(&mut pair, "built on Monday");
    pair.send_until_fresh();
    assert_eq!(pair.metric("bdclient_pages_patched"), 0);
    assert!(pair.metric("bdclient_damaged_pages") > 20);
}

#[test]
fn a_mirror_with_no_cache_is_patched_from_its_files() {
    let mut pair = warm("--cache-size 0 --mirror ~/mirror");
    fs::write(pair.path("mirror/docs/3.txt"), "somebody's notes").unwrap();
    pair.insert("app.3f9c.js", "app.77ab.js", 50_000, b"one more line");
    rebuild(&mut pair, "built on Monday");
    pair.send(12_000);
    let is_mirrored = |pair: &Pair, name: &str| {
        fs::read(pair.path("mirror").join(name)).ok() == Some(pair.read(name))
    };
    let fresh = (0..DOCUMENTS)
        .filter(|index| is_mirrored(&pair, &format!("docs/{index}.txt")))
        .count();
    assert!(
        is_mirrored(&pair, "app.77ab.js") && (DOCUMENTS - 6..DOCUMENTS).contains(&fresh),
        "{fresh}"
    );
    pair.send_until(|pair| pair.client.as_mut().unwrap().check_mirror());
    assert!(is_mirrored(&pair, "docs/3.txt") && pair.list("client/spool").is_empty());
}

fn write_styled_site(pair: &mut Pair, hash: &str) -> Vec<u8> {
    for name in pair.list("site") {
        fs::remove_file(pair.path("site").join(name)).unwrap();
    }
    let head = format!("<link rel=stylesheet href=s.{hash}.css><img src=p.{hash}.png><plaintext>");
    let html = [head.into(), pair.noise(30_000)].concat();
    pair.write("index.html", &html);
    ["s.#.css", "p.#.png", "notes-#.html"]
        .iter()
        .for_each(|name| pair.write_noise(&name.replace('#', hash), 30_000));
    html
}

#[test]
fn an_old_page_keeps_its_styles_and_pictures_for_a_while() {
    let mut pair = Pair::new();
    pair.write("index.html", "");
    let old = write_styled_site(&mut pair, "1");
    let (style, picture) = (pair.read("s.1.css"), pair.read("p.1.png"));
    pair.start_server(SERVER);
    pair.start_client("");
    pair.send_until_fresh();
    write_styled_site(&mut pair, "2");
    pair.update();
    pair.send_until(|pair| pair.client.as_ref().unwrap().version() == pair.version);
    pair.start_client("");
    assert_eq!(pair.get("index.html"), Some(Fetched::Stale(old)));
    pair.send_until_fresh();
    assert_eq!(pair.get("s.1.css"), Some(Fetched::Stale(style)));
    assert_eq!(pair.get("p.1.png"), Some(Fetched::Stale(picture)));
    assert_eq!(pair.get("notes-1.html"), Some(Fetched::Absent));
    pair.send(130 * BYTES_PER_SECOND);
    assert_eq!(
        (pair.get("s.1.css"), pair.list("client/spool")),
        (Some(Fetched::Absent), Vec::new())
    );
}

#[test]
fn an_old_page_whose_style_sheet_is_gone_is_not_served() {
    let mut pair = Pair::new();
    pair.write("index.html", "");
    write_styled_site(&mut pair, "1");
    pair.start_server(SERVER);
    pair.start_client("");
    pair.send_until_fresh();
    let style = pair.read("s.1.css");
    for path in pair
        .list("client/cache")
        .iter()
        .map(|name| pair.path("client/cache").join(name))
    {
        if fs::read(&path).unwrap().ends_with(&style[29_000..]) {
            fs::remove_file(path).unwrap();
        }
    }
    pair.start_client("");
    write_styled_site(&mut pair, "2");
    pair.update();
    pair.send_until(|pair| pair.client.as_ref().unwrap().version() == pair.version);
    assert_eq!(pair.get("index.html"), None);
}

#[test]
fn the_policy_keeps_what_it_has_learnt_through_an_update_and_a_restart() {
    for policy in ["forecast", "gray", "lix"] {
        let flags = format!("--policy {policy} --cache-size 150kB");
        let mut pair = warm(&flags);
        let favourites = ["docs/5.txt", "docs/25.txt", "docs/45.txt"];
        for _ in 0..40 {
            pair.send_until(|pair| favourites.iter().all(|name| pair.is_fresh(name)));
            pair.send(10_000);
        }
        pair.insert("film", "film", 299_000, b"the end");
        pair.update();
        pair.send(400 * BYTES_PER_SECOND);
        pair.start_client(&flags);
        pair.send(1_500_000);
        assert!(
            favourites.iter().all(|name| pair.is_fresh(name)),
            "{policy}"
        );
    }
}

#[test]
fn what_was_prefetched_keeps_its_place_through_an_update() {
    let mut pair = warm("--policy forecast --cache-size 200kB");
    let weights: String = (0..5)
        .map(|index| format!("/docs/{index}.txt,1000\n"))
        .collect();
    fs::write(
        pair.path("weights.csv"),
        format!("path,weight\n{weights}/film,1\n"),
    )
    .unwrap();
    pair.start_server("--page-size 32KiB --popularity ~/weights.csv --client-cache 200kB --client-policy forecast");
    pair.send(5_000_000);
    pair.insert("film", "film", 299_000, b"the end");
    pair.update();
    pair.send(3 * BYTES_PER_SECOND);
    assert!((0..5).all(|index| pair.is_fresh(&format!("docs/{index}.txt"))));
}
