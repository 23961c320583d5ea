//! Tars as the various programs write them.

use tar::{Builder, EntryType, GnuExtSparseHeader, Header};

use super::{assert_each_unpacks_to, planned};
use crate::packers::{bzip2, gzip};

const SITE: [(&str, &[u8]); 2] = [("a/b.txt", b"text"), ("index.html", b"<p>front")];

fn append(tar: &mut Builder<Vec<u8>>, mut header: Header, name: &str, content: &[u8]) {
    header.set_size(content.len() as u64);
    tar.append_data(&mut header, name, content).unwrap();
}

fn site() -> Vec<u8> {
    let mut tar = Builder::new(Vec::new());
    for (name, content) in SITE {
        append(&mut tar, Header::new_gnu(), name, content);
    }
    tar.into_inner().unwrap()
}

fn padded(mut bytes: Vec<u8>, record_len: usize) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(record_len), 0);
    bytes
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

#[test]
fn a_tar_may_be_padded_to_large_records() {
    assert_each_unpacks_to(
        &[
            ("b256", padded(site(), 256 * 512)),
            ("b1000", padded(site(), 1000 * 512)),
            ("b2048", gzip(&padded(site(), 2048 * 512))),
        ],
        &SITE,
    );
}

#[test]
fn zeros_that_fill_no_record_are_an_unfinished_copy() {
    let with_a_hole = padded([padded(site(), 100 << 10), site()].concat(), 128 << 10);
    for archive in [padded(site(), 23 * 10240), with_a_hole] {
        let (is_accepted, log) = planned(archive);
        assert!(!is_accepted && log.contains("still being copied"), "{log}");
    }
}

#[test]
fn zeros_may_follow_the_compressed_stream() {
    assert_each_unpacks_to(
        &[
            ("gzip", padded(gzip(&site()), 10240)),
            ("bzip2", padded(bzip2(&site()), 10240)),
            ("zstd", padded(zstd(&site()), 10240)),
        ],
        &SITE,
    );
}

#[test]
fn bzip2_is_read_in_one_stream_or_several() {
    let streams = site().chunks(700).flat_map(bzip2).collect();
    assert_each_unpacks_to(&[("one", bzip2(&site())), ("several", streams)], &SITE);
}

#[test]
fn skippable_frames_of_zstd_are_skipped() {
    let mut archive = Vec::new();
    for frame in site().chunks(700).map(zstd) {
        archive.extend(b"\x50\x2a\x4d\x18\x04\0\0\0");
        archive.extend((frame.len() as u32).to_le_bytes());
        archive.extend(frame);
    }
    assert_each_unpacks_to(&[("pzstd", archive)], &SITE);
}

#[test]
fn a_cut_stream_or_an_unknown_format_is_named() {
    let (gzipped, bzipped) = (gzip(&site()), bzip2(&site()));
    for (archive, cause) in [
        (&gzipped[..gzipped.len() - 5], "cut short"),
        (&bzipped[..bzipped.len() / 2], "cut short"),
        (b"7z\xbc\xaf\x27\x1c\0\x04", "7z"),
        (b"\x04\x22\x4d\x18\x64\x40", "lz4"),
    ] {
        let (is_accepted, log) = planned(archive.to_vec());
        assert!(!is_accepted && log.contains(cause), "{cause}: {log}");
    }
}

#[test]
fn a_tar_needs_no_magic_word_in_its_first_header() {
    let mut v7 = Builder::new(Vec::new());
    // This format marks a folder only by the slash at the end of its name.
    append(&mut v7, Header::new_old(), "empty/", b"");
    for (name, content) in SITE {
        append(&mut v7, Header::new_old(), name, content);
    }
    let v7 = v7.into_inner().unwrap();
    let mut label = Header::new_old();
    label.as_mut_bytes().fill(0);
    label.set_path("Backup").unwrap();
    label.set_entry_type(EntryType::new(b'V'));
    label.set_cksum();
    let labelled = [&label.as_bytes()[..], &site()].concat();
    assert_each_unpacks_to(
        &[("v7.gz", gzip(&v7)), ("v7", v7), ("labelled", labelled)],
        &SITE,
    );
}

/// A tar of one member, with pax records.
fn pax_tar(records: &[(&str, String)], name: &str, content: &[u8]) -> Vec<u8> {
    let mut tar = Builder::new(Vec::new());
    let records = records.iter().map(|(key, value)| (*key, value.as_bytes()));
    tar.append_pax_extensions(records).unwrap();
    append(&mut tar, Header::new_ustar(), name, content);
    tar.into_inner().unwrap()
}

fn sparse_1_0(real_size: u64, map: &str, data: &[u8]) -> Vec<u8> {
    let records = [
        ("GNU.sparse.major", "1".into()),
        ("GNU.sparse.minor", "0".into()),
        ("GNU.sparse.name", "data.bin".into()),
        ("GNU.sparse.realsize", real_size.to_string()),
    ];
    let content = [&padded(map.into(), 512), data].concat();
    pax_tar(&records, "GNUSparseFile.0/data.bin", &content)
}

/// The first four extents are in the header, and the others in one block after it.
fn old_gnu_sparse(real_size: u64, extents: &[(u64, u64)], data: &[u8]) -> Vec<u8> {
    let (mut header, mut extension) = (Header::new_gnu(), GnuExtSparseHeader::new());
    header.set_path("data.bin").unwrap();
    header.set_entry_type(EntryType::GNUSparse);
    header.set_size(data.len() as u64);
    let gnu = header.as_gnu_mut().unwrap();
    gnu.set_real_size(real_size);
    gnu.set_is_extended(true);
    let slots = gnu.sparse.iter_mut().chain(&mut extension.sparse);
    for (slot, &(offset, len)) in slots.zip(extents) {
        slot.set_offset(offset);
        slot.set_length(len);
    }
    header.set_cksum();
    [header.as_bytes(), extension.as_bytes(), data, &[0; 1024]].concat()
}

#[test]
fn a_sparse_file_gets_its_name_and_its_holes_in_every_format() {
    // The file fills seven pages, so most of it is read from an offset.
    let (mut file, mut data, mut extents) = (vec![0; 200_000], Vec::new(), Vec::new());
    for number in 1..=6 {
        let offset = number * 32_256;
        let bytes: Vec<u8> = (0..1024).map(|at| (at % 251 + number) as u8).collect();
        file[offset..offset + 1024].copy_from_slice(&bytes);
        data.extend(bytes);
        extents.push((offset as u64, 1024));
    }
    extents.push((200_000, 0));
    let mut records_0_0 = vec![("GNU.sparse.size", "200000".to_owned())];
    let mut numbers = Vec::new();
    for (offset, len) in &extents {
        records_0_0.push(("GNU.sparse.offset", offset.to_string()));
        records_0_0.push(("GNU.sparse.numbytes", len.to_string()));
        numbers.extend([offset.to_string(), len.to_string()]);
    }
    let records_0_1 = [
        ("GNU.sparse.size", "200000".into()),
        ("GNU.sparse.name", "data.bin".into()),
        ("GNU.sparse.map", numbers.join(",")),
    ];
    let map = format!("7\n{}\n", numbers.join("\n"));
    assert_each_unpacks_to(
        &[
            ("1.0", gzip(&sparse_1_0(200_000, &map, &data))),
            (
                "0.1",
                pax_tar(&records_0_1, "GNUSparseFile.7/data.bin", &data),
            ),
            ("0.0", pax_tar(&records_0_0, "data.bin", &data)),
            ("old", old_gnu_sparse(200_000, &extents, &data)),
        ],
        &[("data.bin", &file)],
    );
}

#[test]
fn a_sparse_file_that_is_endless_or_badly_mapped_is_refused() {
    for (real_size, map, cause) in [
        (1 << 50, "1\n0\n4\n", "inflates to more than"),
        (100, "2\n10\n2\n11\n2\n", "sparse"),
        (100, "1\n98\n4\n", "sparse"),
        (100, "1\n0\n50\n", "sparse"),
        (100, "1\n18446744073709551615\n4\n", "sparse"),
        (100, "99999999999999\n0\n4\n", "sparse"),
    ] {
        let (is_accepted, log) = planned(sparse_1_0(real_size, map, b"data"));
        assert!(!is_accepted && log.contains(cause), "{map:?}: {log}");
    }
}

enum Member {
    File(&'static str),
    Symbolic(&'static str),
    Hard(&'static str),
}

fn tar_of(members: &[(&str, Member)]) -> Vec<u8> {
    let mut tar = Builder::new(Vec::new());
    for (name, member) in members {
        let mut header = Header::new_gnu();
        let (kind, target) = match member {
            Member::File(text) => {
                append(&mut tar, header, name, text.as_bytes());
                continue;
            }
            Member::Symbolic(target) => (EntryType::Symlink, target),
            Member::Hard(target) => (EntryType::Link, target),
        };
        header.set_entry_type(kind);
        header.set_size(0);
        tar.append_link(&mut header, name, target).unwrap();
    }
    tar.into_inner().unwrap()
}

#[test]
fn links_lead_where_they_would_in_the_unpacked_folder() {
    use Member::*;
    let archive = tar_of(&[
        ("latest", Symbolic("all/v2")),
        // The dots lead up from all/v2, not from latest.
        ("notes", Symbolic("latest/../notes")),
        ("all/notes", File("notes")),
        ("all/v2/page", File("page")),
        ("all/v2/s.css", Symbolic("../../shared/s.css")),
        ("all/v2/assets", Symbolic("../../shared")),
        ("all/v2/up", Symbolic("..")),
        ("shared/s.css", File("style")),
        ("shared/back", Symbolic("../nowhere")),
        ("ping", Symbolic("pong")),
        ("pong", Symbolic("ping")),
        ("out", Symbolic("../shared")),
        ("absolute", Symbolic("/shared")),
    ]);
    assert_each_unpacks_to(
        &[("links", archive)],
        &[
            ("all/notes", b"notes"),
            ("all/v2/assets/s.css", b"style"),
            ("all/v2/page", b"page"),
            ("all/v2/s.css", b"style"),
            ("latest/assets/s.css", b"style"),
            ("latest/page", b"page"),
            ("latest/s.css", b"style"),
            ("notes", b"notes"),
            ("shared/s.css", b"style"),
        ],
    );
}

#[test]
fn a_later_member_replaces_an_earlier_one_but_not_its_hard_links() {
    use Member::*;
    let archive = tar_of(&[
        ("a", File("old")),
        ("b", Hard("a")),
        ("c", Symbolic("b")),
        ("d", File("gone")),
        ("a", File("new")),
        ("c", File("own")),
        ("d", Symbolic("a")),
        ("e", Hard("d")),
    ]);
    assert_each_unpacks_to(
        &[("appended", archive)],
        &[
            ("a", b"new"),
            ("b", b"old"),
            ("c", b"own"),
            ("d", b"new"),
            ("e", b"new"),
        ],
    );
}
