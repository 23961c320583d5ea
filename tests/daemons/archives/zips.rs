//! Zips as the various programs write them.

use encoding_rs::{BIG5, EUC_KR, Encoding, GBK, IBM866, SHIFT_JIS, WINDOWS_1251};

use super::{assert_each_unpacks_to, planned, unpacked};
use crate::packers::old_zip;

fn encoded(text: &str, encoding: &'static Encoding) -> Vec<u8> {
    encoding.encode(text).0.into_owned()
}

#[test]
fn a_count_of_entries_that_has_wrapped_round_loses_no_file() {
    // Folders count as entries, and take no time to air.
    let with_entries = |count: usize| {
        let mut entries: Vec<_> = (2..count)
            .map(|number| (format!("{number}/"), ""))
            .collect();
        entries.insert(0, ("first".into(), "1"));
        entries.push(("last".into(), "2"));
        old_zip(&entries)
    };
    assert_each_unpacks_to(
        &[
            ("ten", with_entries(65_546)),
            ("zero", with_entries(65_536)),
        ],
        &[("first", b"1"), ("last", b"2")],
    );
}

#[test]
fn links_tell_the_code_page_of_the_names() {
    let cases = [
        ("cp437", "Größe.html", b"Gr\x94\xe1e.html".to_vec()),
        ("cp720", "درس.html", b"\xa7\xa9\xab.html".to_vec()),
        ("cp737", "νερό.html", b"\xa4\x9c\xa8\xe6.html".to_vec()),
        ("cp850", "lição.html", b"li\x87\xc6o.html".to_vec()),
        ("cp852", "łąka.html", b"\x88\xa5ka.html".to_vec()),
        ("cp862", "מים.html", b"\x8e\x89\x8d.html".to_vec()),
        (
            "cp866",
            "уроки/вода.html",
            encoded("уроки\\вода.html", IBM866),
        ),
        ("cp1251", "вода.html", encoded("вода.html", WINDOWS_1251)),
        // The last byte of 表 is that of a backslash.
        ("cp932", "時間表.html", encoded("時間表.html", SHIFT_JIS)),
        ("gbk", "课程/第一课.html", encoded("课程/第一课.html", GBK)),
        // These bytes are valid UTF-8 too.
        ("short", "一.html", encoded("一.html", GBK)),
        ("big5", "功課.html", encoded("功課.html", BIG5)),
        ("korean", "수업.html", encoded("수업.html", EUC_KR)),
        ("utf8", "é.html", "é.html".into()),
    ];
    let mut archives = Vec::new();
    for (code_page, name, stored) in &cases {
        let front = format!("<a href=\"{name}\">Go</a>");
        let files = [(&b"index.html"[..], &front[..]), (stored, "lesson")];
        archives.push((*code_page, old_zip(&files)));
    }
    for ((code_page, name, _), files) in cases.iter().zip(unpacked(&archives)) {
        assert!(files.contains_key(*name), "{code_page}: {:?}", files.keys());
    }
}

#[test]
fn links_count_however_they_are_written() {
    let with_document = |name: &str, content: &[u8]| {
        old_zip(&[
            (name.as_bytes(), content),
            (b"\xa7\xa9\xab.html", b"lesson"),
        ])
    };
    let archives = [
        (
            "escaped",
            with_document("a.htm", b"<a href=%D8%AF%D8%B1%D8%B3.html>"),
        ),
        (
            "entities",
            with_document("a.HTML", b"<a href='&#1583;&#1585;&#x633;.html'>"),
        ),
        (
            "legacy",
            with_document(
                "a.html",
                b"<meta charset=windows-1256><a href=\xcf\xd1\xd3.html>",
            ),
        ),
        (
            "script",
            with_document("menu.js", "open('درس.html')".as_bytes()),
        ),
    ];
    for ((how, _), files) in archives.iter().zip(unpacked(&archives)) {
        assert!(files.contains_key("درس.html"), "{how}: {:?}", files.keys());
    }
}

#[test]
fn without_links_the_code_page_is_guessed_with_a_warning() {
    let guessed = |label, name: &'static str, encoding| (label, name, encoded(name, encoding));
    let cases = [
        guessed("russian", "уроки/круговорот воды.pdf", IBM866),
        guessed("chinese", "课程/第一课 水的循环.pdf", GBK),
        guessed("japanese", "じゅぎょう/時間表.pdf", SHIFT_JIS),
        (
            "arabic",
            "الدرس الأول.pdf",
            b"\x9f\xe9\xa7\xa9\xab \x9f\xe9\x9a\xed\xe9.pdf".to_vec(),
        ),
        (
            "greek",
            "Μαθηματικά.pdf",
            b"\x8b\x98\x9f\x9e\xa3\x98\xab\xa0\xa1\xe1.pdf".to_vec(),
        ),
        ("german", "Größe.pdf", b"Gr\x94\xe1e.pdf".to_vec()),
        ("french", "été.pdf", b"\x82t\x82.pdf".to_vec()),
        ("portuguese", "lição.pdf", b"li\x87\xc6o.pdf".to_vec()),
    ];
    let archives: Vec<_> = cases
        .iter()
        .map(|(label, _, stored)| (*label, old_zip(&[(stored, "lesson")])))
        .collect();
    for ((label, name, _), files) in cases.iter().zip(unpacked(&archives)) {
        assert!(files.contains_key(*name), "{label}: {:?}", files.keys());
    }
    let (is_accepted, log) = planned(archives[0].1.clone());
    assert!(
        is_accepted && log.contains("encoding") && log.contains("866"),
        "{log}"
    );
}

#[test]
fn a_name_in_utf_8_stays_beside_names_in_a_code_page() {
    let front = "<a href=вода.html>Go</a>";
    let archive = old_zip(&[
        (b"index.html".to_vec(), front),
        (encoded("вода.html", IBM866), "old"),
        ("воздух.html".into(), "added"),
    ]);
    assert_each_unpacks_to(
        &[("mixed", archive)],
        &[
            ("index.html", front.as_bytes()),
            ("вода.html", b"old"),
            ("воздух.html", b"added"),
        ],
    );
}
