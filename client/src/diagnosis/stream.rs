//! What has been counted of one sender's packets.

use std::net::IpAddr;
use std::time::Duration;

use bdisk_protocol::directory::{EditionId, Version};
use bdisk_protocol::packet::{BadPacket, Body};
use bdisk_protocol::{Channel, PublicKey, Rate};
use bdisk_receiver::{LossCounter, Parsed, Rejected};

use super::passage::Passage;

/// A round lasts this long, or on a slow link until the server has sent `MIN_ROUND_PACKETS`.
const MIN_ROUND_TIME: Duration = Duration::from_secs(4);
const MIN_ROUND_PACKETS: u64 = 100;
/// A stream has stopped after a silence of this many of its usual gaps between packets, within the limits below.
const SILENT_GAPS: u64 = 10;
const MIN_SILENCE: Duration = Duration::from_secs(5);
const MAX_SILENCE: Duration = Duration::from_secs(600);
/// The silence that ends a stream of too few packets to have a usual gap.
const FIRST_SILENCE: Duration = Duration::from_secs(30);

/// A server's channel, or why packets cannot be read.
pub(crate) type StreamKind = Result<Channel, BadPacket>;

/// What came of a stream during one round.
#[derive(Clone)]
pub(super) struct Round {
    started: Duration,
    received: u64,
    lost: u64,
    /// The newest directory that a beacon named.
    announced: Option<Version>,
    pub(super) passage: Passage,
    /// Whether the receiver has had the newest directory at any time since the round began.
    pub(super) has_directory: bool,
    /// Why the receiver last threw a decoded object away.
    pub(super) refusal: Option<Rejected>,
}

impl Round {
    fn new(started: Duration, passage: Passage) -> Round {
        Round {
            started,
            received: 0,
            lost: 0,
            announced: None,
            passage,
            has_directory: false,
            refusal: None,
        }
    }
}

/// How many packets a server has sent lately, and how many of them never came.
#[derive(Clone, Copy)]
pub(crate) struct Loss {
    pub(super) sent: u64,
    pub(super) lost: u64,
}

impl Loss {
    pub(crate) fn share(self) -> f64 {
        self.lost as f64 / self.sent.max(1) as f64
    }
}

/// One server's packets, or all that were unreadable for one reason.
pub(crate) struct Stream {
    pub(crate) kind: StreamKind,
    /// Only the doctor asks the socket for this.
    pub(crate) sender: Option<IpAddr>,
    /// The key that has signed the stream's beacons.
    pub(crate) key: Option<PublicKey>,
    pub(crate) packets: u64,
    /// The edition of the last packet.
    pub(super) edition: Option<EditionId>,
    /// The bytes of IP and UDP headers on each datagram.
    header_len: u64,
    /// The bytes that came after `first_heard`, with their headers.
    bytes: u64,
    first_heard: Duration,
    last_heard: Duration,
    counter: LossCounter,
    /// The round that is being counted.
    pub(super) round: Round,
    /// The last round to have ended.
    pub(super) ended_round: Option<Round>,
}

impl Stream {
    pub(super) fn new(kind: StreamKind, header_len: u64, now: Duration) -> Stream {
        Stream {
            kind,
            sender: None,
            key: None,
            packets: 0,
            edition: None,
            header_len,
            bytes: 0,
            first_heard: now,
            last_heard: now,
            counter: LossCounter::default(),
            round: Round::new(now, Passage::new(header_len)),
            ended_round: None,
        }
    }

    /// Counts a datagram of `len` bytes, readable or not.
    pub(super) fn on_datagram(&mut self, parsed: &Parsed, len: u64, now: Duration) {
        self.packets += 1;
        self.round.received += 1;
        self.last_heard = now;
        // The first batch was sent before the time that the rate is measured over.
        if now > self.first_heard {
            self.bytes += len + self.header_len;
        }
        let Ok((header, body)) = parsed else {
            return;
        };
        self.edition = Some(header.edition);
        self.round.lost += self.counter.on_packets(header.edition, header.sequence, 1);
        if let Body::Beacon(beacon) = body {
            self.key = Some(beacon.key);
            self.round.announced = self.round.announced.max(Some(beacon.version));
        }
    }

    pub(super) fn on_directory(&mut self) {
        self.round.has_directory = true;
        if let Some(ended) = &mut self.ended_round {
            ended.has_directory = true;
        }
    }

    pub(super) fn on_gap(&mut self) {
        self.round.lost += self.counter.restart();
        self.round.passage.on_gap();
    }

    pub(super) fn has_stopped(&self, now: Duration) -> bool {
        let max_silence = if self.packets < SILENT_GAPS {
            FIRST_SILENCE
        } else {
            let heard_for = self.last_heard.saturating_sub(self.first_heard);
            let gaps = heard_for.mul_f64(SILENT_GAPS as f64 / self.packets as f64);
            gaps.clamp(MIN_SILENCE, MAX_SILENCE)
        };
        now.saturating_sub(self.last_heard) > max_silence
    }

    pub(super) fn is_round_over(&self, now: Duration) -> bool {
        now.saturating_sub(self.round.started) >= MIN_ROUND_TIME
            && self.round.received + self.round.lost >= MIN_ROUND_PACKETS
    }

    pub(super) fn end_round(&mut self, now: Duration) {
        // The directory has so little of the air that one round may not show it to be blocked.
        // So the evidence is kept for as long as the directory is missing.
        let passage = if self.round.has_directory {
            self.round.passage.afresh()
        } else {
            self.round.passage.clone()
        };
        let ended = std::mem::replace(&mut self.round, Round::new(now, passage));
        self.ended_round = Some(ended);
    }

    /// Whether these packets are a broadcast's, readable or not, and not some other program's.
    pub(crate) fn is_broadcast(&self) -> bool {
        self.kind != Err(BadPacket::Magic)
    }

    /// Whether the round so far shows that the whole site gets through, so that listening on would tell no more.
    /// `is_root_known` says whether the receiver is collecting a directory's shards.
    pub(crate) fn is_sound(&self, is_root_known: bool) -> bool {
        let passage = &self.round.passage;
        let is_on_its_way = is_root_known && passage.carries_shards_flawlessly();
        passage.carries_pages() && (self.round.has_directory || is_on_its_way)
    }

    /// The rate at which packets arrived, to three digits.
    pub(crate) fn rate(&self) -> Option<Rate> {
        let heard_for = self.last_heard.saturating_sub(self.first_heard);
        let bits = 8.0 * self.bytes as f64 / heard_for.as_secs_f64();
        let step = 10f64.powf(bits.log10().floor() - 2.0);
        Rate::from_bits_per_second(((bits / step).round() * step) as u64)
    }

    /// The loss in this round and the last.
    pub(crate) fn loss(&self) -> Loss {
        Loss {
            sent: self.rounds().map(|round| round.received + round.lost).sum(),
            lost: self.rounds().map(|round| round.lost).sum(),
        }
    }

    /// The newest directory that a beacon has named in this round or the last.
    pub(crate) fn announced(&self) -> Option<Version> {
        self.rounds().filter_map(|round| round.announced).max()
    }

    fn rounds(&self) -> impl Iterator<Item = &Round> {
        std::iter::once(&self.round).chain(&self.ended_round)
    }
}
