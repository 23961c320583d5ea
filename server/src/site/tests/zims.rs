//! A ZIM's redirects and namespaces.

use md5::{Digest, Md5};

use super::packers::Target::{Blob, Redirect};
use super::packers::{Target, zim};
use super::{Station, noise};

const HTML: &str = "text/html";

/// In format 5, whose addresses start with their namespace.
fn old_zim(entries: &[(&str, &str, Target)]) -> Vec<u8> {
    let mut file = zim(entries);
    file.truncate(file.len() - Md5::output_size());
    file[4..8].copy_from_slice(&[5, 0, 0, 0]);
    [&file[..], &Md5::digest(&file)].concat()
}

#[test]
fn a_redirect_waits_for_its_document_and_what_blocks_that() {
    let main = b"<link rel=stylesheet href=s.css><img src=i.png>Welcome";
    let mut station = Station::new();
    let book = zim(&[
        (
            "C/Main",
            "",
            Blob(HTML, &[main, &[b' '; 3000][..]].concat()),
        ),
        ("C/Alias", "", Redirect("C/Main")),
        ("C/s.css", "", Blob("text/css", &noise(1, 3000))),
        ("C/i.png", "", Blob("image/png", &noise(2, 3000))),
    ]);
    station.write("book.zim", book);
    station.start("--mount /wiki=~/book.zim --page-size 1KiB");
    let blocking = station.pages_of(&["wiki/Main", "wiki/s.css"]);
    let root = station.embeds_of("wiki/index.html");
    assert!(root.blocking == blocking && root.late == station.pages_of(&["wiki/i.png"]));
    let alias = station.embeds_of("wiki/Alias");
    assert!(alias.blocking == blocking && alias.late.is_empty());
}

#[test]
fn metadata_is_on_air_but_in_no_list() {
    let mut station = Station::new();
    let book = |date: &[u8]| {
        old_zim(&[
            ("A/Main", "", Blob(HTML, b"Welcome")),
            ("I/book.pdf", "", Blob("application/pdf", b"%PDF")),
            ("-/about.txt", "", Blob("text/plain", b"layout")),
            ("M/Date", "", Blob("text/plain", date)),
            ("M/Home", "", Redirect("A/Main")),
        ])
    };
    station.write("book.zim", book(b"2020-01-01"));
    let scans = old_zim(&[
        ("I/1.pdf", "", Blob("application/pdf", b"%PDF")),
        ("M/Title", "", Blob("text/plain", b"Scans")),
    ]);
    station.write("scans.zim", scans);
    station.start("--mount /a=~/book.zim --mount /b=~/scans.zim");
    station.write("book.zim", book(b"2020-02-02"));
    station.update();
    let names: Vec<_> = station
        .catalogue()
        .into_iter()
        .map(|row| row.name)
        .collect();
    assert_eq!(names, [&b"a/A/Main"[..], b"a/I/book.pdf", b"b/I/1.pdf"]);
    assert!(!station.aired("b/index.html").unwrap().text.contains("M/"));
    assert_eq!(station.aired("a/M/Date").unwrap().text, "2020-02-02");
}
