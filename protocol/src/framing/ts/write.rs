//! A transport stream of one program, at a constant rate.

use std::net::{Ipv4Addr, SocketAddrV4};

use bytes::BufMut;

use super::{
    CRC, MPE_TABLE, NULL_PID, PACKET_LEN, PAYLOAD_LEN, Pid, SECTION_START_LEN, STUFFING, SYNC, UDP,
    UNIT_START,
};
use crate::Rate;

/// PAT and PMT repeat this often where the rate makes that cheap.
const TABLE_SECONDS: f64 = 0.1;
/// In a slower stream the tables come once in so many packets, which costs 3%.
const THRIFTY_TABLE_GAP: u64 = 64;
/// Monitors raise an alarm if the tables stay away for longer (ETSI TR 101 290).
const LONGEST_TABLE_SECONDS: f64 = 0.5;
const TABLE_PACKETS: u64 = 2;
/// Nobody can answer, so it is an address that is kept for examples.
const SOURCE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// Every so many packets start with the tables.
fn table_gap(rate: Rate) -> u64 {
    let packets_in = |seconds: f64| (seconds * rate.bytes_per_second()) as u64 / PACKET_LEN as u64;
    let longest_gap = packets_in(LONGEST_TABLE_SECONDS);
    if longest_gap <= TABLE_PACKETS {
        // Tables that came in time would fill the whole stream, so the limit cannot be met.
        return THRIFTY_TABLE_GAP;
    }
    packets_in(TABLE_SECONDS)
        .max(THRIFTY_TABLE_GAP)
        .min(longest_gap)
}

/// The share of the stream that sections can fill.
fn section_share(rate: Rate) -> f64 {
    (1.0 - TABLE_PACKETS as f64 / table_gap(rate) as f64) * PAYLOAD_LEN as f64 / PACKET_LEN as f64
}

fn section(table: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut section = vec![table];
    section.put_u16(0xb000 | (parts.iter().map(|part| part.len()).sum::<usize>() + 4) as u16);
    parts.iter().for_each(|part| section.put_slice(part));
    section.put_u32(CRC.checksum(&section));
    section
}

fn packet(out: &mut Vec<u8>, pid: u16, count: u64, pointer: Option<u8>, payload: &[u8]) {
    let (end, [high, low]) = (out.len() + PACKET_LEN, pid.to_be_bytes());
    out.extend([
        SYNC,
        pointer.map_or(0, |_| UNIT_START) | high,
        low,
        0x10 | (count % 16) as u8,
    ]);
    out.extend(pointer);
    out.extend_from_slice(payload);
    out.resize(end, STUFFING);
}

/// Lets sections follow one another directly, and fills what they leave with null packets.
pub struct Writer {
    pid: Pid,
    rate: Rate,
    group: SocketAddrV4,
    ttl: u8,
    /// Of the packet that is not full yet, and where in it the first section starts.
    payload: Vec<u8>,
    pointer: Option<u8>,
    packets: u64,
    own_packets: u64,
    /// The bytes of the stream that are due and not written.
    owed: f64,
}

impl Writer {
    /// A stream of `rate` in all, whose datagrams are addressed to `group`.
    pub fn new(pid: Pid, rate: Rate, group: SocketAddrV4, ttl: u8) -> Writer {
        Writer {
            pid,
            rate,
            group,
            ttl,
            payload: Vec::new(),
            pointer: None,
            packets: 0,
            own_packets: 0,
            owed: 0.0,
        }
    }

    /// What a stream of `rate` has room for in sections.
    pub fn section_rate(rate: Rate) -> Option<Rate> {
        Rate::from_bits_per_second((rate.bits_per_second() as f64 * section_share(rate)) as u64)
    }

    /// Adds a datagram that fits [`MAX_MTU`](super::MAX_MTU). Its last bytes go out with the next.
    pub fn write(&mut self, out: &mut Vec<u8>, datagram: &[u8]) {
        let [_, second, third, last] = self.group.ip().octets();
        let header = match self.group.ip().is_multicast() {
            true => [last, third, 0xc1, 0, 0, second & 0x7f, 0x5e, 0, 1],
            false => [0xff, 0xff, 0xc1, 0, 0, 0xff, 0xff, 0xff, 0xff],
        };
        let section = section(
            MPE_TABLE,
            &[
                &header,
                &self.ip_and_udp_headers(datagram.len() as u16),
                datagram,
            ],
        );
        // Some readers need a section's length in one packet.
        if self.payload.len() + SECTION_START_LEN >= PAYLOAD_LEN {
            self.flush(out);
        }
        self.pointer.get_or_insert(self.payload.len() as u8);
        let mut rest = &section[..];
        loop {
            let room = PAYLOAD_LEN - usize::from(self.pointer.is_some()) - self.payload.len();
            let Some(part) = rest.split_off(..room) else {
                return self.payload.extend_from_slice(rest);
            };
            self.payload.extend_from_slice(part);
            self.flush(out);
        }
    }

    /// Fills up the stream to the time of `len` more bytes at the [section rate](Self::section_rate).
    pub fn pass(&mut self, out: &mut Vec<u8>, len: u64) {
        self.owed += len as f64 / section_share(self.rate);
        while self.owed >= 2.0 * PACKET_LEN as f64 {
            self.begin_packet(out);
            packet(out, NULL_PID, 0, None, &[]);
        }
    }

    fn flush(&mut self, out: &mut Vec<u8>) {
        self.begin_packet(out);
        packet(
            out,
            self.pid.0,
            self.own_packets,
            self.pointer.take(),
            &self.payload,
        );
        self.payload.clear();
        self.own_packets += 1;
    }

    /// Counts a packet, and puts the tables before it if they are due.
    fn begin_packet(&mut self, out: &mut Vec<u8>) {
        let (gap, before) = (table_gap(self.rate), self.packets);
        if self.packets.is_multiple_of(gap) {
            let map_pid: u16 = if self.pid.0 == 0x1000 { 0x1001 } else { 0x1000 };
            let [map, own, no_clock] =
                [map_pid, self.pid.0, NULL_PID].map(|pid| (0xe000 | pid).to_be_bytes());
            // Stream 1 and program 1, in version 0. Type 0x0d with the descriptor 0x66 of 5 is MPE.
            let first = [0, 1, 0xc1, 0, 0];
            let programs = section(0, &[&first, &[0, 1], &map]);
            let streams = section(
                2,
                &[
                    &first,
                    &no_clock,
                    &[0xf0, 0, 0x0d],
                    &own,
                    &[0xf0, 4, 0x66, 2, 0, 5],
                ],
            );
            packet(out, 0, self.packets / gap, Some(0), &programs);
            packet(out, map_pid, self.packets / gap, Some(0), &streams);
            self.packets += TABLE_PACKETS;
        }
        self.packets += 1;
        self.owed -= ((self.packets - before) * PACKET_LEN as u64) as f64;
    }

    /// UDP's checksum is left out, as IPv4 allows.
    fn ip_and_udp_headers(&self, len: u16) -> Vec<u8> {
        let [source, group] = [SOURCE, *self.group.ip()].map(|address| address.to_bits());
        let halves = [source >> 16, source, group >> 16, group].map(|half| half as u16);
        let start = [
            0x4500,
            len + 28,
            0,
            0x4000,
            u16::from_be_bytes([self.ttl, UDP]),
        ];
        let sum: u32 = start
            .iter()
            .chain(&halves)
            .map(|&word| u32::from(word))
            .sum();
        let (folded, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
        let udp = [self.group.port(), self.group.port(), len + 8, 0];
        let words = start
            .into_iter()
            .chain([!(folded + u16::from(carry))])
            .chain(halves)
            .chain(udp);
        words.flat_map(u16::to_be_bytes).collect()
    }
}
