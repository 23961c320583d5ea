//! What goes on air next: pages in the program's order, with directory and beacons in between.
//! Nothing here reads a clock, a file or a socket.

mod drift;
mod pacer;
mod repair;
mod writer;

use std::sync::Arc;

use bdisk_daemon::net::{MAX_BATCH_LEN, MAX_BATCH_SEGMENTS};
use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::{Header, Kind, LAST_POSITION, ObjectKey};
use bdisk_protocol::{AirTime, ObjectRef, PageNo, SecretKey};

use crate::plan::{Airing, Edition, Plan, Progress, SIDE_LANES};
use drift::Drift;
pub(crate) use drift::swing;
pub(crate) use pacer::Pacer;
pub(crate) use repair::StoredRepair;
pub(crate) use writer::{Batch, PacketWriter};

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
    pub first: u32,
    /// Of the packet before the run.
    before: Header,
    /// The edition's lanes, then the pages, then the opening.
    lane: usize,
}

impl Run {
    /// The header of the packet that ends its first `count` symbols.
    pub fn header(&self, count: u32) -> Header {
        let air = u64::from(count * self.packet_len) * u64::from(self.key.kind == Kind::Page);
        Header {
            sequence: self.before.sequence.wrapping_add(count),
            position: self.before.position + air,
            ..self.before
        }
    }

    /// Keeps the first `count` symbols, and gives the rest.
    pub fn split_off(&mut self, count: u32) -> Run {
        let count = count.min(self.count);
        let rest = Run {
            first: self.first + count,
            count: self.count - count,
            before: self.header(count),
            ..*self
        };
        self.count = count;
        rest
    }
}

const BATCH_SECONDS: f64 = 0.001;
const PAGE_LANE: usize = SIDE_LANES;
const OPENING_LANE: usize = PAGE_LANE + 1;
const LANES: usize = OPENING_LANE + 1;
/// Positions left when a new edition is asked for: half an hour at 5 Gbit/s.
const LAST_POSITIONS: u64 = 1 << 40;

#[derive(Clone, Copy, Default)]
struct Cursor {
    /// How many airings are over.
    airings: usize,
    symbol: u32,
    bytes: u64,
}

/// The server's logic: an endless broadcast of one edition, without the symbols' bytes.
#[derive(Clone)]
pub struct Sender {
    pub(crate) edition: Arc<Edition>,
    sequence: u32,
    cursors: [Cursor; LANES],
    sent: u64,
    next_beacon: u64,
    handover_length: u64,
    /// The link's bytes that the lanes' packets so far are worth, at their share.
    side_credit: f64,
    drift: Drift,
    pub(crate) repair: Arc<StoredRepair>,
}

impl Sender {
    /// At the start of the program.
    pub fn new(edition: Arc<Edition>) -> Sender {
        let (mut cursors, handover) = (<[Cursor; LANES]>::default(), &edition.handover);
        if let Some(&page) = handover.prelude.first() {
            cursors[PAGE_LANE].symbol = handover.resumed;
            cursors[PAGE_LANE].bytes =
                u64::from(handover.resumed * edition.plan.airing(page).packet_len);
        }
        Sender {
            handover_length: edition.handover.length(&edition.plan),
            edition,
            cursors,
            sequence: 0,
            sent: 0,
            next_beacon: 0,
            side_credit: 0.0,
            drift: Drift::default(),
            repair: Arc::default(),
        }
    }

    /// What it sends.
    pub fn edition(&self) -> &Edition {
        &self.edition
    }

    /// Whether the cycle has had its turn, so that an update may follow without starving it.
    pub fn may_end(&self) -> bool {
        let is_in_cycle = self.cursors[PAGE_LANE].airings > self.edition.handover.prelude.len();
        self.handover_length == 0 || (is_in_cycle && self.sent >= 2 * self.handover_length)
    }

    /// Whether packets are about to run out of positions.
    pub(crate) fn must_end(&self) -> bool {
        self.position() + LAST_POSITIONS > LAST_POSITION
    }

    /// Signs `plan`, and gives the sender that takes over from this one with it.
    pub fn successor(
        &self,
        plan: Arc<Plan>,
        key: &SecretKey,
        version: Version,
    ) -> anyhow::Result<Sender> {
        let pages = self.cursors[PAGE_LANE];
        let progress = Progress {
            slots: std::array::from_fn(|lane| self.slot(lane)),
            symbols: pages.symbol * u32::from(pages.airings >= self.edition.handover.prelude.len()),
            aired: pages.bytes,
        };
        let edition = self.edition.successor(progress, plan, key, version)?;
        Ok(Sender::new(Arc::new(edition)))
    }

    /// The pages to come, from the one on air, for one cycle after the prelude.
    pub(crate) fn upcoming(&self) -> impl Iterator<Item = PageNo> {
        let prelude = self
            .edition
            .handover
            .prelude
            .iter()
            .skip(self.cursors[PAGE_LANE].airings);
        let (aired, next) = self.edition.plan.cycle.split_at(self.slot(PAGE_LANE));
        prelude.chain(next).chain(aired).copied()
    }

    /// The header of the last packet.
    pub fn header(&self) -> Header {
        Header {
            channel: self.edition.channel,
            sequence: self.sequence,
            edition: self.edition.version.edition(),
            position: self.position(),
        }
    }

    /// As much as a link takes at once.
    pub(crate) fn next_batch(&mut self) -> Burst {
        let most_bytes = self.edition.plan.settings.rate.bytes_per_second() * BATCH_SECONDS;
        self.next_burst(
            (most_bytes as u64).min(MAX_BATCH_LEN.into()),
            MAX_BATCH_SEGMENTS,
        )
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
            self.sequence = self.sequence.wrapping_add(1);
            return Burst::Beacon;
        }
        let opening = self.cursors[OPENING_LANE];
        let (pause_at, pages) = edition.handover.pause;
        let is_paused = opening.airings == pause_at && self.cursors[PAGE_LANE].airings < pages;
        if opening.airings < edition.handover.opening.len() && !is_paused {
            return self.take(OPENING_LANE, 1);
        }
        let progress = |lane: usize| self.cursors[lane].bytes as f64 / edition.lanes[lane].share;
        let in_use = (0..SIDE_LANES).filter(|&lane| edition.lanes[lane].share > 0.0);
        let side_lane = in_use
            .min_by(|&a, &b| progress(a).total_cmp(&progress(b)))
            .unwrap_or(0);
        // The lanes send only on credit, so they never exceed their share.
        let direction = self
            .drift
            .direction(self.sent, || edition.cycle_link_bytes());
        let with_next = self.side_credit
            + f64::from(self.airing(side_lane).packet_len)
                / (edition.side_share + direction * edition.swing);
        let side_due = opening.bytes + with_next as u64;
        if self.sent >= side_due {
            self.side_credit = with_next;
            return self.take(side_lane, 1);
        }
        let packet_len = u64::from(self.airing(PAGE_LANE).packet_len);
        let until_other = (side_due.min(self.next_beacon) - self.sent).div_ceil(packet_len);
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
        let (handover, lanes, plan) = (
            &self.edition.handover,
            &self.edition.lanes,
            &self.edition.plan,
        );
        let (before, len) = lanes
            .get(lane)
            .map_or((handover.prelude.len(), plan.cycle.len()), |lane| {
                (0, lane.airings.len())
            });
        (handover.slots[lane] + self.cursors[lane].airings.saturating_sub(before)) % len.max(1)
    }

    fn airing(&self, lane: usize) -> Airing {
        let (handover, lanes, plan) = (
            &self.edition.handover,
            &self.edition.lanes,
            &self.edition.plan,
        );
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
        let (airing, before) = (self.airing(lane), self.header());
        let cursor = &mut self.cursors[lane];
        let (first, count) = (cursor.symbol, most.min(airing.symbols - cursor.symbol));
        cursor.symbol += count;
        if cursor.symbol == airing.symbols {
            (cursor.airings, cursor.symbol) = (cursor.airings + 1, 0);
        }
        let bytes = u64::from(count * airing.packet_len);
        cursor.bytes += bytes;
        self.sent += bytes;
        self.sequence = self.sequence.wrapping_add(count);
        Burst::Symbols(Run {
            object: airing.object,
            key: airing.key,
            count,
            packet_len: airing.packet_len,
            first,
            before,
            lane,
        })
    }
}
