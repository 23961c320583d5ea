//! Logs as they are stored, joined and damaged.

use std::fs;
use std::io::Write;

use bdisk_trace::{Popularity, Summary, Trace};
use flate2::Compression;
use flate2::write::GzEncoder;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn line(second: u32, path: &str) -> String {
    format!("v - - [01/Mar/2024:10:00:{second:02} +0000] \"GET {path} HTTP/1.1\" 200 120\n")
}

fn log() -> String {
    line(0, "/a") + &line(1, "/caf\u{e9}") + &line(2, "/a")
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

fn account(bytes: impl AsRef<[u8]>) -> String {
    match Summary::from_bytes(bytes.as_ref()) {
        Ok(summary) => summary.sources()[0].to_string(),
        Err(error) => format!("error: {error}"),
    }
}

#[test]
fn how_a_log_is_stored_changes_nothing() {
    let log = log();
    let marked = format!("\u{feff}{log}");
    let (start, end) = log.as_bytes().split_at(90);
    for (name, bytes) in [
        ("gzip", gzip(log.as_bytes())),
        ("two gzip members", [gzip(start), gzip(end)].concat()),
        ("byte-order mark", marked.clone().into()),
        ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE, unmarked", utf16(&log, u16::to_be_bytes)),
        ("gzipped UTF-16", gzip(&utf16(&marked, u16::to_le_bytes))),
        ("CRLF", log.replace('\n', "\r\n").into()),
        ("CR", log.replace('\n', "\r").into()),
        ("blank lines", log.replace('\n', "\n\n \t\n").into()),
        ("no last line end", log.trim_end().into()),
    ] {
        let popularity = Popularity::from_bytes(&bytes).unwrap();
        let counts: Vec<_> = popularity.requests().collect();
        assert_eq!(
            counts,
            [(&b"/a"[..], 2), ("/caf\u{e9}".as_bytes(), 1)],
            "{name}"
        );
        assert_eq!(popularity.sources()[0].skipped(), 0, "{name}");
    }
}

#[test]
fn paths_keep_their_bytes_and_lose_the_logs_escapes() {
    let mut log = line(0, r#"/\xE9\"x"#).into_bytes();
    log.extend(
        line(1, "/@\"x")
            .bytes()
            .map(|b| if b == b'@' { 0xe9 } else { b }),
    );
    let popularity = Popularity::from_bytes(&log).unwrap();
    assert_eq!(
        popularity.requests().collect::<Vec<_>>(),
        [(&b"/\xe9\"x"[..], 2)]
    );
}

#[test]
fn unreadable_lines_are_counted_and_the_first_is_shown_harmlessly() {
    let log = log();
    let too_long = "x".repeat(100_000);
    assert_eq!(
        account(format!(
            "\nMarch \x1b[2J\n{log}{too_long}\n{log}{}",
            &log[..40]
        )),
        "input: common, 6 lines read, 3 skipped, first line 2 (no known format): `March \\u{1b}[2J`"
    );
    for (good, bad, reason) in [("01/Mar", "31/Feb", "bad time"), ("120", "12x", "bad size")] {
        let told = account(log.clone() + &line(3, "/a").replace(good, bad));
        assert!(
            told.contains(&format!("1 skipped, first line 4 ({reason})")),
            "{told}"
        );
    }
}

#[test]
fn a_row_with_a_damaged_cell_is_skipped_and_not_misread() {
    let rows = "time,method,url\n1700000000,GET,/a\n1700000001,GET.,/a\n,GET,/a\n1700000002,,/a\n";
    let told = account(rows);
    assert!(
        told.contains("1 line read, 3 skipped, first line 3 (bad method)"),
        "{told}"
    );
}

#[test]
fn a_gzip_file_that_breaks_off_gives_the_lines_before() {
    let packed = gzip(log().as_bytes());
    let told = account(&packed[..packed.len() - 10]);
    assert!(
        told.contains("2 lines read, 1 skipped, first line 3 (the gzip"),
        "{told}"
    );
}

#[test]
fn rotated_files_are_merged_in_time_order() {
    let folder = tempfile::tempdir().unwrap();
    let files = ["log", "log.1", "log.2"].map(|name| folder.path().join(name));
    fs::write(&files[0], line(9, "/d") + &line(7, "/c")).unwrap();
    fs::write(&files[1], "").unwrap();
    fs::write(&files[2], gzip((line(2, "/a") + &line(2, "/b")).as_bytes())).unwrap();
    let trace = Trace::read(&files).unwrap();
    let requests = trace.requests().iter();
    let order: Vec<_> = requests
        .map(|r| (r.at.as_secs(), trace.target(r.target)[1]))
        .collect();
    assert_eq!(order, [(0, b'a'), (0, b'b'), (5, b'c'), (7, b'd')]);
}

#[test]
fn a_file_that_is_no_log_is_an_error_that_names_it() {
    let folder = tempfile::tempdir().unwrap();
    let file = [folder.path().join("notes.txt")];
    let refusal = || Popularity::read(&file).unwrap_err().to_string();
    assert!(refusal().contains("notes.txt: No such file"));
    for (content, cause) in [
        (&b"Shopping list\nmilk, 2\n"[..], "not an access log"),
        (b"<html>\n<p>hello</p>\n</html>\n", "not an access log"),
        (
            b"{\"level\":\"info\",\"msg\":\"started\"}\n",
            "not an access log",
        ),
        (b"# Heading\n# and nothing else\n", "not an access log"),
        (&[0; 100], "not an access log"),
        (
            b"time,url,status\n01/02/2024 10:00,/a,200\n",
            "either way round",
        ),
        (b"\xfd7zXZ\0\0", "xzcat"),
        (b"BZh61AY&SY", "bzcat"),
    ] {
        fs::write(&file[0], content).unwrap();
        let refusal = refusal();
        assert!(
            refusal.contains("notes.txt: ") && refusal.contains(cause),
            "{refusal}"
        );
    }
}

const SEEDS: [&str; 7] = [
    "v - - [01/Mar/2024:10:00:00 +0000] \"GET /a\\x41 HTTP/1.1\" 200 120 \"-\" \"-\"\n",
    "#Date: 2024-03-01\n#Fields: time cs-uri-stem sc-status\n10:00:00 /a 200\n",
    "{\"ts\":1709287200.5,\"request\":{\"uri\":\"/a\"},\"status\":200}\n",
    "1709287200.5 12 v TCP_MISS/200 120 GET http://h/a - -\n",
    "v:1 [01/Mar/2024:10:00:00.250] f b/s 0/0 200 120 \"GET /a\"\n",
    "v,2024-03-01,1:00:00,\"/a\",200,120\n",
    "path;weight\n/a;1,5\n",
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn damage_never_panics_or_forges_a_path(
        seed in prop::sample::select(&SEEDS[..]),
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..4usize, "[\\PC\n\t]?|[\" ,;:/]"), 1..5),
    ) {
        let mut bytes = seed.repeat(2).into_bytes();
        for (place, removed, inserted) in edits {
            let start = place.index(bytes.len());
            bytes.splice(start..(start + removed).min(bytes.len()), inserted.bytes());
        }
        if let Ok(summary) = Summary::from_bytes(&bytes) {
            prop_assert!(summary.usable() <= summary.requests());
            for (path, _) in summary.objects() {
                prop_assert!(path.starts_with(b"/") && !path.contains(&b'?'));
            }
        }
    }
}
