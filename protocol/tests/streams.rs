//! The framings and the export, whole and damaged.

use bdisk_protocol::directory::Version;
use bdisk_protocol::export::{self, BadExport, Content};
use bdisk_protocol::framing::{Reader, kiss, ts};
use bdisk_protocol::{Rate, SecretKey};
use proptest::collection::vec;
use proptest::prelude::*;

fn datagrams() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let byte = prop_oneof![
        Just(0xc0),
        Just(0xdb),
        Just(0xdc),
        Just(0x47),
        Just(0xff),
        any::<u8>(),
        any::<u8>()
    ];
    vec(
        vec(byte, 40..700).prop_map(|rest| [b"BD\x01\x01", &rest[..]].concat()),
        20..40,
    )
}

fn framed(datagrams: &[Vec<u8>], is_ts: bool) -> Vec<u8> {
    let (mut out, rate) = (Vec::new(), Rate::from_bits_per_second(256_000).unwrap());
    let mut writer = ts::Writer::new(
        "0x100".parse().unwrap(),
        rate,
        "239.255.66.68:7468".parse().unwrap(),
        1,
    );
    if is_ts {
        // The filler pushes out the last datagram's end.
        for datagram in datagrams.iter().chain([&vec![0; 600]]) {
            writer.write(&mut out, datagram);
            writer.pass(
                &mut out,
                (datagram.len() + 28) as u64 + u64::from(ts::OVERHEAD),
            );
        }
        let planned: usize = datagrams
            .iter()
            .map(|datagram| datagram.len() + 48)
            .sum::<usize>()
            + 648;
        let due = planned as f64 * 256_000.0
            / ts::Writer::section_rate(rate).unwrap().bits_per_second() as f64;
        assert!(
            (out.len() as f64 - due).abs() < 3.0 * 188.0,
            "{} for {due}",
            out.len()
        );
    } else {
        datagrams
            .iter()
            .for_each(|datagram| kiss::write(&mut out, datagram));
    }
    out
}

fn read(stream: &[u8], chunk_len: usize) -> Vec<Vec<u8>> {
    let (mut reader, mut found) = (Reader::default(), Vec::new());
    stream
        .chunks(chunk_len)
        .for_each(|chunk| reader.feed(chunk, |datagram| found.push(datagram.to_vec())));
    found
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn either_framing_is_detected_and_gives_all_back(datagrams in datagrams(), is_ts: bool, chunk_len in 1..3000usize) {
        prop_assert_eq!(read(&framed(&datagrams, is_ts), chunk_len), datagrams);
    }

    #[test]
    fn damage_costs_only_the_datagrams_around_it(datagrams in datagrams(), is_ts: bool, at in 0..1500usize, dropped in 0..30usize, noise in vec(any::<u8>(), 0..300)) {
        let mut stream = framed(&datagrams, is_ts);
        stream.splice(at..at + dropped, noise);
        let found = read(&stream, 999);
        let lost = datagrams.iter().filter(|datagram| !found.contains(datagram));
        let lost_len: usize = lost.map(Vec::len).sum();
        prop_assert!(lost_len < 4000, "{lost_len} bytes, of all but {}", found.len());
    }

    #[test]
    fn a_transport_packet_may_come_twice(datagrams in datagrams(), every in prop_oneof![Just(40), 1..9usize], has_null_between: bool) {
        let null = [&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat();
        let mut stream = Vec::new();
        for (index, packet) in framed(&datagrams, true).chunks(188).enumerate() {
            stream.extend_from_slice(packet);
            if index % every == 0 {
                if has_null_between {
                    stream.extend_from_slice(&null);
                }
                stream.extend_from_slice(packet);
            }
        }
        prop_assert_eq!(read(&stream, 500), datagrams);
    }

    #[test]
    fn rtp_headers_between_the_packets_cost_at_most_one_datagram(datagrams in datagrams()) {
        let mut stream = Vec::new();
        for (number, payload) in (0u16..).zip(framed(&datagrams, true).chunks(7 * 188)) {
            stream.extend([0x80, 33]);
            stream.extend(number.to_be_bytes());
            stream.extend((u32::from(number) * 3701).to_be_bytes());
            stream.extend([1, 2, 3, 4]);
            stream.extend_from_slice(payload);
        }
        prop_assert!(read(&stream, 500).len() + 1 >= datagrams.len());
    }

    #[test]
    fn a_recording_may_start_anywhere_and_have_other_programs_and_longer_packets(datagrams in datagrams(), start in 0..400usize, extra in prop_oneof![Just(0), Just(4), Just(16)]) {
        let video = [&[0x47, 0x41, 0x01, 0x10, 0, 0, 1, 0xe0][..], &[0x3e; 180], &vec![0; extra]].concat();
        let stream: Vec<u8> = framed(&datagrams, true).chunks(188).flat_map(|packet| [packet, &vec![0; extra], &video].concat()).collect();
        prop_assert_eq!(read(&stream[start..], 500), datagrams);
    }
}

#[test]
fn tables_come_every_half_second_at_any_rate_that_has_room_for_them() {
    for bits_per_second in [9_600, 16_000, 64_000, 128_000, 192_000, 256_000, 2_000_000] {
        let rate = Rate::from_bits_per_second(bits_per_second).unwrap();
        let group = "239.255.66.68:7468".parse().unwrap();
        let mut writer = ts::Writer::new("0x100".parse().unwrap(), rate, group, 1);
        let datagram = b"BD\x01\x01".repeat(238);
        let mut stream = Vec::new();
        for _ in 0..200 {
            writer.write(&mut stream, &datagram);
            writer.pass(&mut stream, 1000);
        }
        for table_pid in [[0x40, 0], [0x50, 0]] {
            let packets: Vec<&[u8]> = stream.chunks(188).collect();
            let between_tables = packets.split(|packet| packet[1..3] == table_pid);
            let longest_gap = between_tables.map(|run| run.len() + 1).max().unwrap();
            let seconds = (longest_gap * 188) as f64 / rate.bytes_per_second();
            assert!(seconds <= 0.5, "{seconds} s at {bits_per_second} bit/s");
        }
        let section_rate = ts::Writer::section_rate(rate).unwrap();
        let due_len = 200_000.0 * rate.bytes_per_second() / section_rate.bytes_per_second();
        assert!((stream.len() as f64 / due_len - 1.0).abs() < 0.005);
        assert_eq!(read(&stream, 1316).len(), 199);
    }
}

#[test]
fn packets_that_only_look_alike_are_not_taken_for_duplicates() {
    let datagrams = vec![[&b"BD\x01\x01"[..], &[0; 3900]].concat(); 3];
    assert_eq!(read(&framed(&datagrams, true), 999), datagrams);
}

#[test]
fn the_golden_streams_are_still_written_and_read() {
    let datagrams = [b"BD\x01\x01 \xc0\xdb".to_vec(), b"BD\x01\x04".repeat(60)];
    for (line, is_ts) in include_str!("golden-streams.txt")
        .lines()
        .zip([false, true])
    {
        let golden = hex::decode(line.split_once(' ').unwrap().1).unwrap();
        assert_eq!(
            (framed(&datagrams, is_ts), read(&golden, 7)),
            (golden, datagrams.to_vec())
        );
    }
}

#[test]
fn an_export_outlasts_any_zeroed_4_kb_and_says_what_else_it_lacks() {
    let export = |objects: &[Vec<u8>]| {
        let (mut writer, mut out) = (
            export::Writer::new(SecretKey::from_seed([7; 32]).public(), Version(1), None),
            Vec::new(),
        );
        objects
            .iter()
            .for_each(|object| writer.add(&mut out, Content::Page, object).unwrap());
        writer.finish(&mut out).unwrap();
        out
    };
    let import = |bytes: &[u8]| {
        let mut reader = export::Reader::new(None);
        (
            reader
                .feed(bytes)
                .into_iter()
                .map(|(_, object)| object.to_vec())
                .collect::<Vec<_>>(),
            reader.fault(),
        )
    };
    for len in [1, 300, 2043, 30_000] {
        let objects = vec![(0..len).map(|index| (index % 251) as u8).collect()];
        let whole = export(&objects);
        for start in (0..whole.len()).step_by(211) {
            let mut damaged = whole.clone();
            damaged[start..whole.len().min(start + 4096)].fill(0);
            assert!(
                import(&damaged) == (objects.clone(), None),
                "{len} at {start}"
            );
        }
    }
    let mut three = export(&[1, 2, 3].map(|byte| vec![byte; 1_200_000]));
    assert_eq!(import(&three[..3_000_000]).1, Some(BadExport::CutShort));
    three[1_500_000..1_700_000].fill(0);
    assert_eq!(
        (import(&three).0.len(), import(&three).1),
        (2, Some(BadExport::Damaged(1)))
    );
    assert_eq!(import(b"some text").1, Some(BadExport::Unknown));
}
