//! The wire format: round trips, refusals, and golden samples that no release may stop reading.

use bdisk_protocol::address::{self, Address, Resolved};
use bdisk_protocol::directory::{
    Contents, Directory, FileRecord, Lookup, PagePlan, Place, Program, Published, Root, Version,
    Weight,
};
use bdisk_protocol::fountain::{self, Encoder, Shape, SymbolId};
use bdisk_protocol::packet::{self, BadPacket, Body, Header, Kind, ObjectKey, Symbol};
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::patch::{self, Base};
use bdisk_protocol::{
    AirTime, BadObject, Compression, ObjectId, ObjectRef, PageNo, Rate, SecretKey, SitePath,
};
use proptest::prelude::*;

const VERSION: Version = Version(1_797_800_000_000);

fn key() -> SecretKey {
    SecretKey::from_seed([7; 32])
}

fn path(name: &str) -> SitePath {
    SitePath::new(name).unwrap()
}

fn header() -> Header {
    Header {
        channel: key().public().channel(),
        sequence: 9,
        edition: VERSION.edition(),
        position: AirTime(70_000),
    }
}

fn entry(name: &str, len: u32) -> Entry {
    Entry {
        path: path(name),
        offset: 0,
        len,
        modified: 1_700_000_000,
        media_type: "text/plain".into(),
    }
}

fn sample_page(compression: Compression) -> Vec<u8> {
    let contents = [&b"hello"[..], &[b'x'; 300]].concat();
    Page::pack(
        &[entry("b.txt", 5), entry("a/x.txt", 300)],
        &contents,
        compression,
    )
    .unwrap()
}

fn sample_program(pages: u32) -> Program {
    let plan = |page: u32| PagePlan {
        air_length: 500,
        weight: Weight::from_share(0.25),
        parent: page.checked_sub(1).map(PageNo),
    };
    Program {
        page_rate: Rate::from_bits_per_second(240_000).unwrap(),
        pages: (0..pages).map(plan).collect(),
        prelude: vec![PageNo(1)],
        cycle: (0..pages).map(PageNo).collect(),
    }
}

fn page_ref(page: u32) -> ObjectRef {
    ObjectRef::of(&page.to_be_bytes())
}

fn publish(files: &[FileRecord], pages: u32) -> Published {
    let refs: Vec<_> = (0..pages).map(|page| Some(page_ref(page))).collect();
    let contents = Contents {
        listed: &[],
        files,
        site_bytes: 1505,
        pages: &refs,
        program: &sample_program(pages),
    };
    contents.publish(&key(), VERSION).unwrap()
}

fn sample_files() -> Vec<FileRecord> {
    let pieces = Place::Pieces {
        size: 1500,
        piece_size: 1024,
        pages: vec![PageNo(1), PageNo(2)],
    };
    vec![
        FileRecord {
            path: path("index.html"),
            place: Place::Whole(PageNo(0)),
            embeds: vec![PageNo(1), PageNo(2)],
        },
        FileRecord {
            path: path("big.png"),
            place: pieces,
            embeds: vec![],
        },
    ]
}

fn many_files(count: u32) -> Vec<FileRecord> {
    let file = |n| FileRecord {
        path: path(&format!("f{n}")),
        place: Place::Whole(PageNo(n / 20)),
        embeds: vec![],
    };
    (0..count).map(file).collect()
}

fn receive(published: &Published) -> Directory {
    let mut directory = Directory::new(Root::verify(published.root.clone()).unwrap());
    for shard in published
        .lookup_shards
        .iter()
        .chain(&published.program_shards)
    {
        assert_eq!(directory.add_shard(shard), Ok(true));
    }
    directory
}

fn sample_symbol() -> Vec<u8> {
    let object = b"forty bytes that travel as three symbols".to_vec();
    let shape = Shape::new(40, 14).unwrap();
    let name = ObjectKey {
        kind: Kind::Page,
        tag: ObjectId::of(&object).tag(),
        shape,
    };
    let (id, mut datagram) = (SymbolId::new(70_000), Vec::new());
    Encoder::new(shape, object).with_symbol(id, |payload| {
        packet::write_symbol(
            &mut datagram,
            header(),
            Symbol {
                object: name,
                id,
                payload,
            },
        );
    });
    datagram
}

fn sample_beacon() -> Vec<u8> {
    let mut datagram = Vec::new();
    packet::write_beacon(
        &mut datagram,
        header(),
        &key(),
        VERSION,
        page_ref(0).id.tag(),
    );
    datagram
}

fn with_checksum(mut packet: Vec<u8>) -> Vec<u8> {
    packet.extend(crc32fast::hash(&packet).to_be_bytes());
    packet
}

fn golden(name: &str) -> Vec<u8> {
    let mut lines = include_str!("golden-v1.txt")
        .lines()
        .chain(include_str!("golden-v1-additions.txt").lines());
    hex::decode(
        lines
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
            .unwrap(),
    )
    .unwrap()
}

#[test]
fn packets_and_plain_pages_are_written_as_in_the_golden_samples() {
    assert_eq!(sample_symbol(), golden("symbol"));
    assert_eq!(sample_beacon(), golden("beacon"));
    assert_eq!(sample_page(Compression::None), golden("page"));
}

#[test]
fn golden_objects_are_still_read() {
    for name in ["page", "page-zstd"] {
        let page = Page::unpack(golden(name)).unwrap();
        assert_eq!(
            page.get(&path("b.txt")),
            Some((&entry("b.txt", 5), "hello".into()))
        );
        assert_eq!(page.get(&path("a/x.txt")).unwrap().1, [b'x'; 300][..]);
        assert_eq!(page.get(&path("c.txt")), None);
    }
    let directory = receive(&Published {
        root: golden("root"),
        lookup_shards: vec![golden("file-shard"), golden("page-shard")],
        program_shards: vec![golden("program-shard")],
    });
    assert_eq!(
        (directory.root().key(), directory.root().version()),
        (key().public(), VERSION)
    );
    assert_eq!(directory.program(), Ok((sample_program(3), Vec::new())));
    for file in sample_files() {
        let Lookup::Found(found) = directory.lookup(&file.path) else {
            panic!("{} is missing", file.path)
        };
        assert!(
            found
                .pages
                .iter()
                .copied()
                .eq(file.place.pages().iter().map(|page| page_ref(page.0)))
        );
        assert_eq!((found.place, found.embeds), (file.place, file.embeds));
    }
}

#[test]
fn the_golden_additions_are_still_read() {
    let directory = receive(&Published {
        root: golden("added-root"),
        lookup_shards: vec![golden("added-file-shard"), golden("added-page-shard")],
        program_shards: vec![golden("added-program-shard"), golden("rule-shard")],
    });
    let resolve = |target: &str| {
        address::resolve(&directory, &Address::parse(target.as_bytes()).unwrap()).unwrap()
    };
    assert_eq!(
        ["/course/big.PNG", "/d/", "/old/a"].map(resolve),
        [
            Resolved::File(path("Big.png")),
            Resolved::File(path("d/index.html")),
            Resolved::Moved(302, "/new/a".into())
        ]
    );
    let root = directory.root();
    assert_eq!(
        (
            directory.late_embeds(&path("index.html")),
            root.policy(),
            root.bundles()
        ),
        (1, Some("forecast"), &[ObjectRef::of(&golden("bundle"))][..])
    );
    let base = Base::new([(&path("a/x.txt"), 0, &[b'x'; 300][..])].into_iter());
    let patched = patch::unbundle(golden("bundle")).unwrap()[0]
        .apply(&[&base])
        .unwrap();
    assert_eq!(
        directory.content_ids().collect::<Vec<_>>(),
        [(page_ref(0), patched.content_id())]
    );
    assert!(Page::is_slow_to_unpack(&golden("page-ppmd")));
    for name in ["page", "page-ppmd"] {
        assert_eq!(
            Page::unpack(golden(name)).unwrap().content_id(),
            patched.content_id()
        );
    }
}

#[test]
fn every_flipped_bit_of_a_packet_is_caught() {
    for datagram in [sample_symbol(), sample_beacon()] {
        assert_eq!(packet::parse(&datagram).unwrap().0, header());
        for bit in 0..datagram.len() * 8 {
            let mut damaged = datagram.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(packet::parse(&damaged).is_err(), "bit {bit}");
        }
    }
    assert_eq!(
        packet::parse(b"BD\x02 from the future"),
        Err(BadPacket::Version(2))
    );
}

#[test]
fn a_beacons_signature_covers_its_position() {
    let authentic = |datagram: &[u8]| matches!(packet::parse(datagram), Ok((_, Body::Beacon(beacon))) if beacon.is_authentic());
    let mut beacon = sample_beacon();
    assert!(authentic(&beacon));
    beacon.truncate(beacon.len() - 4);
    beacon[19] ^= 1;
    assert!(!authentic(&with_checksum(beacon)));
}

#[test]
fn an_altered_root_or_shard_is_refused() {
    let mut published = publish(&sample_files(), 3);
    let mut directory = Directory::new(Root::verify(published.root.clone()).unwrap());
    published.lookup_shards[0][8] ^= 1;
    assert_eq!(directory.add_shard(&published.lookup_shards[0]), Ok(false));
    *published.root.last_mut().unwrap() ^= 1;
    assert_eq!(
        Root::verify(published.root).err(),
        Some(BadObject::Signature)
    );
}

#[test]
fn a_file_in_a_page_that_does_not_exist_spoils_the_directory() {
    assert!(matches!(
        receive(&publish(&sample_files(), 2)).program(),
        Err(BadObject::Malformed(_))
    ));
}

#[test]
fn a_page_cannot_inflate_beyond_its_stated_length_or_the_limit() {
    let mut page = sample_page(Compression::Zstd(3));
    page[2..6].copy_from_slice(&10u32.to_be_bytes());
    assert!(matches!(
        Page::unpack(page.clone()),
        Err(BadObject::Malformed(_))
    ));
    page[2..6].copy_from_slice(&u32::MAX.to_be_bytes());
    assert_eq!(
        Page::unpack(page.clone()).err(),
        Some(BadObject::OverLimit("bytes"))
    );
}

#[test]
fn a_lookup_needs_only_its_own_shards_and_a_new_file_changes_one() {
    let published = publish(&many_files(3000), 200);
    let mut directory = Directory::new(Root::verify(published.root.clone()).unwrap());
    assert_eq!(directory.lookup(&path("f0")), Lookup::Unknown);
    for shard in [0, 8, 9].map(|index| &published.lookup_shards[index]) {
        directory.add_shard(shard).unwrap();
    }
    let found = many_files(3000)
        .iter()
        .filter(|file| matches!(directory.lookup(&file.path), Lookup::Found(_)))
        .count();
    assert!(
        (300..450).contains(&found),
        "an eighth of the files, not {found}"
    );
    assert_eq!(receive(&published).lookup(&path("f3000")), Lookup::Absent);

    let grown = publish(&many_files(3001), 200);
    assert_eq!(
        grown
            .lookup_shards
            .iter()
            .filter(|shard| !published.lookup_shards.contains(shard))
            .count(),
        1
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_symbols_give_the_object_back(
        object in prop::collection::vec(any::<u8>(), 1..2000),
        symbol_size in 20u16..300,
        first in prop_oneof![Just(0), Just(SymbolId::COUNT - 5), any::<u32>()],
        stride in 1u32..4,
    ) {
        let shape = Shape::new(object.len() as u32, symbol_size.min(object.len() as u16)).unwrap();
        let encoder = Encoder::new(shape, object.clone());
        let ids = (0..shape.source_symbols() + 3).map(|n| SymbolId::new(first.wrapping_add(n * stride)));
        let symbols: Vec<_> = ids.map(|id| (id, encoder.with_symbol(id, <[u8]>::to_vec))).collect();
        let decode = |count: usize| fountain::decode(shape, symbols[..count].iter().map(|(id, payload)| (*id, &payload[..])));
        prop_assert_eq!(decode(symbols.len() - 4), None);
        prop_assert_eq!(decode(symbols.len()), Some(object));
    }

    #[test]
    fn whatever_parses_as_a_symbol_is_written_back_the_same(kind in 0u8..6, rest in prop::collection::vec(0u8..3, 0..160)) {
        let datagram = with_checksum([&b"BD\x01"[..], &[kind], &rest].concat());
        if let Ok((header, Body::Symbol(symbol))) = packet::parse(&datagram) {
            let mut written = Vec::new();
            packet::write_symbol(&mut written, header, symbol);
            prop_assert_eq!(written, datagram);
        }
    }

    #[test]
    fn a_damaged_page_gives_an_error_or_entries_of_their_stated_length(at in 0usize..80, byte: u8, cut in 0usize..400) {
        let mut object = sample_page(Compression::None);
        object[at] = byte;
        for object in [&object[..], &object[..cut.min(object.len())]] {
            if let Some((entry, content)) = Page::unpack(object.to_vec()).ok().as_ref().and_then(|page| page.get(&path("b.txt"))) {
                prop_assert_eq!(content.len(), entry.len as usize);
            }
        }
    }
}
