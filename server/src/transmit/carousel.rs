//! What goes on air next: pages in the program's order, with directory and beacons in between.

use bdisk_protocol::packet::ObjectKey;
use bdisk_protocol::{AirTime, ObjectRef};

use crate::plan::{Airing, Edition};

/// Packets of one length that follow one another.
#[derive(Clone, Copy, Debug)]
pub enum Burst {
    /// One beacon.
    Beacon,
    /// Symbols of one object.
    Symbols(Run),
}

/// Part of an airing.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// The object.
    pub object: ObjectRef,
    /// The object as packets name it.
    pub key: ObjectKey,
    /// How many symbols.
    pub count: u32,
    /// The bytes of each packet, IP and UDP headers included.
    pub packet_len: u32,
    /// How many symbols of this airing went before.
    pub(super) first: u32,
    /// 0 and 1 for the directory's lanes, 2 for pages.
    pub(super) lane: usize,
}

impl Run {
    /// Keeps the first `count` symbols, and gives the rest.
    pub fn split_off(&mut self, count: u32) -> Run {
        let count = count.min(self.count);
        let rest = Run {
            first: self.first + count,
            count: self.count - count,
            ..*self
        };
        self.count = count;
        rest
    }
}

const PAGE_LANE: usize = 2;

#[derive(Clone, Copy, Default)]
struct Cursor {
    slot: usize,
    symbol: u32,
    bytes: u64,
}

/// An endless broadcast without its payload, for the transmitter and the simulator alike.
pub struct Carousel<'a> {
    edition: &'a Edition<'a>,
    cursors: [Cursor; 3],
    sent: u64,
    next_beacon: u64,
}

impl<'a> Carousel<'a> {
    /// At the start of the program.
    pub fn new(edition: &'a Edition<'a>) -> Carousel<'a> {
        Carousel {
            edition,
            cursors: Default::default(),
            sent: 0,
            next_beacon: 0,
        }
    }

    /// Where the program stands.
    pub fn position(&self) -> AirTime {
        AirTime(self.cursors[PAGE_LANE].bytes)
    }

    /// The bytes sent so far, of every kind and with all headers.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// The next burst: one packet, and more as far as both limits allow.
    pub fn next_burst(&mut self, most_bytes: u64, most_packets: u32) -> Burst {
        let edition = self.edition;
        if self.sent >= self.next_beacon {
            self.next_beacon += edition.beacon_gap;
            self.sent += u64::from(edition.beacon_len);
            return Burst::Beacon;
        }
        let progress = |lane: usize| self.cursors[lane].bytes as f64 / edition.lanes[lane].share;
        let directory_lane = usize::from(progress(1) < progress(0));
        // The directory sends only on credit, so it never exceeds its share.
        let with_next = self.cursors[0].bytes
            + self.cursors[1].bytes
            + u64::from(self.airing(directory_lane).0.packet_len);
        let directory_due = (with_next as f64 / edition.directory_share) as u64;
        if self.sent >= directory_due {
            return self.take(directory_lane, 1);
        }
        let packet_len = u64::from(self.airing(PAGE_LANE).0.packet_len);
        let until_other = (directory_due.min(self.next_beacon) - self.sent).div_ceil(packet_len);
        self.take(
            PAGE_LANE,
            until_other
                .min(most_bytes / packet_len)
                .min(most_packets.into())
                .max(1) as u32,
        )
    }

    /// What a lane is airing, and how many slots it has.
    fn airing(&self, lane: usize) -> (Airing, usize) {
        let (slot, plan) = (self.cursors[lane].slot, self.edition.plan);
        match self.edition.lanes.get(lane) {
            Some(lane) => (lane.airings[slot], lane.airings.len()),
            None => (
                plan.airings[plan.cycle[slot].index()].expect("programs hold only pages in use"),
                plan.cycle.len(),
            ),
        }
    }

    fn take(&mut self, lane: usize, most: u32) -> Burst {
        let (airing, slots) = self.airing(lane);
        let cursor = &mut self.cursors[lane];
        let (first, count) = (cursor.symbol, most.min(airing.symbols - cursor.symbol));
        cursor.symbol += count;
        if cursor.symbol == airing.symbols {
            (cursor.slot, cursor.symbol) = ((cursor.slot + 1) % slots, 0);
        }
        let bytes = u64::from(count * airing.packet_len);
        cursor.bytes += bytes;
        self.sent += bytes;
        Burst::Symbols(Run {
            object: airing.object,
            key: airing.key,
            count,
            packet_len: airing.packet_len,
            first,
            lane,
        })
    }
}
