//! What goes on air next: pages in the program's order, with directory and beacons in between.

use std::sync::Arc;

use bdisk_protocol::packet::{LAST_POSITION, ObjectKey};
use bdisk_protocol::{AirTime, ObjectRef};

use crate::plan::{Airing, Edition, Slots};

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
    /// 0 and 1 for the directory's lanes, 2 for pages, 3 for the opening.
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
const OPENING_LANE: usize = 3;
pub(super) const LANES: usize = 4;
/// Positions left when a new edition is asked for: half an hour at 5 Gbit/s.
const LAST_POSITIONS: u64 = 1 << 40;

#[derive(Clone, Copy, Default)]
struct Cursor {
    /// How many airings are over.
    airings: usize,
    symbol: u32,
    bytes: u64,
}

/// How far an edition has got.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Standing {
    pub(crate) slots: Slots,
    pub(crate) position: AirTime,
    /// How many pages of the prelude are over.
    pub(crate) prelude_aired: usize,
    /// Whether the cycle has had its turn, so that an update may follow without starving it.
    pub(crate) may_end: bool,
}

impl Standing {
    /// Whether packets are about to run out of positions.
    pub(crate) fn must_end(self) -> bool {
        self.position + LAST_POSITIONS > LAST_POSITION
    }
}

/// An endless broadcast without its payload, for the transmitter and the simulator alike.
pub struct Carousel {
    edition: Arc<Edition>,
    cursors: [Cursor; LANES],
    sent: u64,
    next_beacon: u64,
    handover_length: u64,
}

impl Carousel {
    /// At the start of the program.
    pub fn new(edition: Arc<Edition>) -> Carousel {
        Carousel {
            handover_length: edition.handover.length(&edition.plan),
            edition,
            cursors: Default::default(),
            sent: 0,
            next_beacon: 0,
        }
    }

    pub(crate) fn standing(&self) -> Standing {
        let (airings, prelude) = (
            self.cursors[PAGE_LANE].airings,
            self.edition.handover.prelude.len(),
        );
        Standing {
            slots: [0, 1, PAGE_LANE].map(|lane| self.slot(lane)),
            position: self.position(),
            prelude_aired: airings.min(prelude),
            may_end: self.handover_length == 0
                || (airings > prelude && self.sent >= 2 * self.handover_length),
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
        let edition = &self.edition;
        if self.sent >= self.next_beacon {
            self.next_beacon += edition.beacon_gap;
            self.sent += u64::from(edition.beacon_len);
            return Burst::Beacon;
        }
        let opening = self.cursors[OPENING_LANE];
        if opening.airings < edition.handover.opening.len() {
            return self.take(OPENING_LANE, 1);
        }
        let progress = |lane: usize| self.cursors[lane].bytes as f64 / edition.lanes[lane].share;
        let directory_lane = usize::from(progress(1) < progress(0));
        // The directory sends only on credit, so it never exceeds its share.
        let with_next = self.cursors[0].bytes
            + self.cursors[1].bytes
            + u64::from(self.airing(directory_lane).packet_len);
        let directory_due = opening.bytes + (with_next as f64 / edition.directory_share) as u64;
        if self.sent >= directory_due {
            return self.take(directory_lane, 1);
        }
        let packet_len = u64::from(self.airing(PAGE_LANE).packet_len);
        let until_other = (directory_due.min(self.next_beacon) - self.sent).div_ceil(packet_len);
        self.take(
            PAGE_LANE,
            until_other
                .min(most_bytes / packet_len)
                .min(most_packets.into())
                .max(1) as u32,
        )
    }

    /// Where a lane that repeats stands.
    fn slot(&self, lane: usize) -> usize {
        let Edition {
            handover,
            lanes,
            plan,
            ..
        } = &*self.edition;
        let (before, len) = lanes
            .get(lane)
            .map_or((handover.prelude.len(), plan.cycle.len()), |lane| {
                (0, lane.airings.len())
            });
        (handover.slots[lane] + self.cursors[lane].airings.saturating_sub(before)) % len
    }

    fn airing(&self, lane: usize) -> Airing {
        let Edition {
            handover,
            lanes,
            plan,
            ..
        } = &*self.edition;
        let airings = self.cursors[lane].airings;
        match lane {
            OPENING_LANE => handover.opening[airings],
            PAGE_LANE => plan.airing(
                *handover
                    .prelude
                    .get(airings)
                    .unwrap_or_else(|| &plan.cycle[self.slot(lane)]),
            ),
            _ => lanes[lane].airings[self.slot(lane)],
        }
    }

    fn take(&mut self, lane: usize, most: u32) -> Burst {
        let airing = self.airing(lane);
        let cursor = &mut self.cursors[lane];
        let (first, count) = (cursor.symbol, most.min(airing.symbols - cursor.symbol));
        cursor.symbol += count;
        if cursor.symbol == airing.symbols {
            (cursor.airings, cursor.symbol) = (cursor.airings + 1, 0);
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
