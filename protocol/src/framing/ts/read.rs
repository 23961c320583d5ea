//! Datagrams out of any transport stream. It needs no tables, so a recording may lack them.

use std::collections::HashMap;

use super::{
    CRC, MPE_HEADER_LEN, MPE_TABLE, NULL_PID, PACKET_LEN, Pid, SECTION_START_LEN, STUFFING, SYNC,
    UDP, UNIT_START,
};

/// Recorders may add a time stamp or parity to each packet.
const STRIDES: [usize; 3] = [PACKET_LEN, 192, 204];
/// Only noise has a section under way on so many streams.
const MAX_SECTIONS: usize = 256;
const HAS_ADAPTATION: u8 = 0x20;
const HAS_PAYLOAD: u8 = 0x10;
const CONTINUITY_COUNTER: u8 = 0x0f;
const HAS_LLC_SNAP: u8 = 0x02;

#[derive(Default)]
pub(crate) struct Reader {
    only: Option<Pid>,
    /// What is not read yet, and how much of that lies between two packets.
    bytes: Vec<u8>,
    gap: usize,
    /// From one packet to the next, once three have been found in a row.
    stride: Option<usize>,
    sections: HashMap<Pid, Vec<u8>>,
    /// Each stream's last packet, to tell a duplicate by. A PID has 13 bits, which bounds the map.
    last_packets: HashMap<Pid, LastPacket>,
}

#[derive(Default)]
struct LastPacket {
    counter: u8,
    payload: Vec<u8>,
}

impl Reader {
    pub(crate) fn new(only: Option<Pid>) -> Reader {
        Reader {
            only,
            ..Reader::default()
        }
    }

    pub(crate) fn feed(&mut self, more: &[u8], mut take: impl FnMut(&[u8])) {
        let (mut bytes, mut at) = (std::mem::take(&mut self.bytes), self.gap);
        bytes.extend_from_slice(more);
        while let Some(packet) = bytes.get(at..at + PACKET_LEN) {
            if let Some(stride) = self.stride.filter(|_| packet[0] == SYNC) {
                self.on_packet(packet, &mut take);
                at += stride;
                continue;
            }
            self.stride = None;
            at += memchr::memchr(SYNC, &bytes[at..]).unwrap_or(bytes.len() - at);
            if bytes.len() <= at + 2 * STRIDES[2] {
                break;
            }
            self.stride = STRIDES
                .into_iter()
                .find(|stride| bytes[at + stride] == SYNC && bytes[at + 2 * stride] == SYNC);
            at += usize::from(self.stride.is_none());
        }
        self.gap = at.saturating_sub(bytes.len());
        bytes.drain(..at - self.gap);
        self.bytes = bytes;
    }

    /// A lost or damaged packet shows in its section's CRC.
    fn on_packet(&mut self, packet: &[u8], take: &mut impl FnMut(&[u8])) -> Option<()> {
        let pid = Pid(u16::from_be_bytes([packet[1] & 0x1f, packet[2]]));
        let is_wanted = pid.0 != NULL_PID && self.only.is_none_or(|only| only == pid);
        if !is_wanted || packet[3] & HAS_PAYLOAD == 0 {
            return None;
        }
        let skipped = if packet[3] & HAS_ADAPTATION == 0 {
            0
        } else {
            1 + usize::from(packet[4])
        };
        let payload = packet.get(4 + skipped..)?;
        // A multiplexer may send a packet twice, with the same counter. The counter alone would
        // also match after 15 lost packets, and the adaptation field may differ in its clock.
        let counter = packet[3] & CONTINUITY_COUNTER;
        let last = self.last_packets.entry(pid).or_default();
        if last.counter == counter && last.payload == payload {
            return None;
        }
        last.counter = counter;
        payload.clone_into(&mut last.payload);

        let begun = self.sections.remove(&pid);
        let (end, mut rest) = match packet[1] & UNIT_START {
            0 => (payload, &[][..]),
            _ => payload.get(1..)?.split_at_checked(payload[0].into())?,
        };
        let mut unfinished = begun.and_then(|section| fill(section, &mut &*end, take));
        // Sound and pictures start with 0, 0, 1, which reads as an empty section of table 0 here.
        while rest
            .first()
            .is_some_and(|&table| table != STUFFING && table != 0)
        {
            unfinished = fill(Vec::new(), &mut rest, take);
        }
        if self.sections.len() == MAX_SECTIONS {
            self.sections.clear();
        }
        self.sections.insert(pid, unfinished?).map(drop)
    }
}

/// Takes what the section lacks off `bytes`, and gives it back unless it is then whole.
fn fill(mut section: Vec<u8>, bytes: &mut &[u8], take: &mut impl FnMut(&[u8])) -> Option<Vec<u8>> {
    loop {
        let len = match section[..] {
            [_, high, low, ..] => {
                SECTION_START_LEN + usize::from(u16::from_be_bytes([high & 0x0f, low]))
            }
            _ => SECTION_START_LEN,
        };
        if section.len() == len {
            if let Some(datagram) =
                datagram_in(&section).filter(|datagram| crate::framing::is_datagram(datagram))
            {
                take(datagram);
            }
            return None;
        } else if bytes.is_empty() {
            return Some(section);
        }
        section.extend_from_slice(bytes.split_off(..bytes.len().min(len - section.len()))?);
    }
}

fn datagram_in(section: &[u8]) -> Option<&[u8]> {
    let (header, body) = section.split_first_chunk::<MPE_HEADER_LEN>()?;
    (header[0] == MPE_TABLE && CRC.checksum(section) == 0).then_some(())?;
    let ip = body.get(if header[5] & HAS_LLC_SNAP == 0 { 0 } else { 8 }..)?;
    let (header_len, protocol) = match *ip.first()? {
        first @ 0x45..=0x4f => (4 * usize::from(first & 0x0f), ip.get(9)?),
        0x60..=0x6f => (40, ip.get(6)?),
        _ => return None,
    };
    let udp = ip.get(header_len..).filter(|_| *protocol == UDP)?;
    udp.get(8..usize::from(u16::from_be_bytes([*udp.get(4)?, *udp.get(5)?])))
}
