//! Which of a server's packets get through.
//!
//! Sequence numbers count all packets, and positions only the bytes of pages. So the two together
//! say of each gap whether pages fell into it, and how long their packets were.

use std::collections::BTreeMap;

use bdisk_protocol::packet::{Body, Header, Kind};
use bdisk_strategy::policy::PolicyKind;

use bdisk_receiver::SymbolBuffers;
use bdisk_receiver::{Decoded, Event, Receiver, ReceiverSettings, Rejected};

/// The directory has at least 0.5% of the air, so this many bytes hold two of its packets or more.
const AIR_WITH_DIRECTORY: u64 = 600_000;
/// Tunnels, and IPv6 everywhere, carry packets of this size.
const COMMON_MTU: u64 = 1280;
const MIN_MTU: u64 = 256;

/// A larger jump in the sequence is a packet that came late, and not a loss.
const MAX_GAP: u64 = 0xff_ffff;
const FILTER_REMEDY: &str = "look for a filter on the way, and try a smaller --mtu on the server";

/// Why reception would fail, and what to do about it.
pub(super) struct Problem {
    pub(super) cause: String,
    pub(super) remedy: String,
}

/// Gaps in the sequence that held packets of pages.
#[derive(Clone, Copy, Default)]
struct Losses {
    gaps: u64,
    packets: u64,
}

/// What has come of one server's packets, and what has not.
pub(super) struct Passage {
    /// A client's own logic, which is given every packet but those of pages.
    receiver: Receiver<SymbolBuffers>,
    /// The last reason that the receiver gave for refusing something.
    refusal: Option<Rejected>,
    last: Option<Header>,
    // How many packets of each kind have come.
    pages: u64,
    shards: u64,
    roots: u64,
    beacons: u64,
    bytes: u64,
    /// The length of the longest packet that has come.
    longest: u64,
    /// The gaps that held pages, by the mean length of their packets.
    page_gaps: BTreeMap<u64, Losses>,
    /// How many packets were lost in gaps that held no page.
    other_lost: u64,
}

impl Passage {
    pub(super) fn new() -> Passage {
        let settings = ReceiverSettings {
            policy: PolicyKind::ALL[0],
            cache_size: 0,
            spool_size: 0,
        };
        Passage {
            receiver: Receiver::new(settings, &[], SymbolBuffers::default()),
            refusal: None,
            last: None,
            pages: 0,
            shards: 0,
            roots: 0,
            beacons: 0,
            bytes: 0,
            longest: 0,
            page_gaps: BTreeMap::new(),
            other_lost: 0,
        }
    }

    /// Takes in a packet, whose `len` includes the IP and UDP headers.
    pub(super) fn on_packet(&mut self, header: Header, body: Body, len: u64) {
        let kind = match body {
            Body::Symbol(symbol) => Some(symbol.object.kind),
            Body::Beacon(_) => None,
        };
        match kind {
            Some(Kind::Page) => self.pages += 1,
            Some(Kind::Shard) => self.shards += 1,
            Some(Kind::Root) => self.roots += 1,
            None => self.beacons += 1,
        }
        self.bytes += len;
        self.longest = self.longest.max(len);
        if kind == Some(Kind::Page) {
            self.note_gap_before(header, len);
        } else {
            self.note_gap_before(header, 0);
            self.receive(header, body);
        }
    }

    /// Counts the packets that were lost just before one that itself moved the position by `own_air`.
    fn note_gap_before(&mut self, header: Header, own_air: u64) {
        let Some(last) = self.last.replace(header) else {
            return;
        };
        let lost = u64::from(header.sequence.wrapping_sub(last.sequence).wrapping_sub(1));
        if last.edition != header.edition || !(1..=MAX_GAP).contains(&lost) {
            return;
        }
        let lost_air = (header.position - last.position).saturating_sub(own_air);
        if lost_air == 0 {
            self.other_lost += lost;
        } else {
            let mean_len = (lost_air / lost).min(u16::MAX.into());
            let losses = self.page_gaps.entry(mean_len).or_default();
            losses.gaps += 1;
            losses.packets += lost;
        }
    }

    pub(super) fn has_directory(&self) -> bool {
        self.receiver.directories().complete().is_some()
    }

    /// Whether listening on could not change the verdict.
    pub(super) fn is_sound(&self) -> bool {
        let is_flawless = self.page_gaps.is_empty() && self.other_lost == 0;
        let is_on_its_way =
            is_flawless && self.shards > 0 && self.receiver.directories().incoming().is_some();
        self.pages > 0
            && self.lost_above(self.longest).gaps == 0
            && (self.has_directory() || is_on_its_way)
    }

    /// Why a client would never have the whole site, if it would not.
    pub(super) fn problem(&self) -> Option<Problem> {
        let problem = |cause: &str, remedy: &str| {
            Some(Problem {
                cause: cause.into(),
                remedy: remedy.into(),
            })
        };
        if let Some(too_long) = self.mtu_problem() {
            Some(too_long)
        } else if self.are_pages_blocked() {
            problem("no page gets through", FILTER_REMEDY)
        } else if self.has_directory() {
            None
        } else if let Some(refusal) = &self.refusal {
            problem(
                &format!("no directory can be used: {refusal}"),
                "look for something that rewrites or forges packets, and run the same release on both ends",
            )
        } else if self.is_directory_blocked() {
            problem("no directory gets through, though pages do", FILTER_REMEDY)
        } else {
            None
        }
    }

    /// The problem if packets that are longer than any that came are lost too often to be chance.
    fn mtu_problem(&self) -> Option<Problem> {
        let longest = self.longest;
        let too_long = self.lost_above(longest);
        if too_long.gaps < 2 || too_long.packets < 8 {
            return None;
        }
        let (&longest_lost, _) = self.page_gaps.last_key_value()?;
        let mtu = if (longest..longest_lost).contains(&COMMON_MTU) {
            COMMON_MTU
        } else {
            longest.max(MIN_MTU)
        };
        let no_page = if self.pages == 0 {
            "no page gets through, and "
        } else {
            ""
        };
        Some(Problem {
            cause: format!(
                "{no_page}no packet above {longest} bytes arrives, while the server sends some of {longest_lost}"
            ),
            remedy: format!("restart the server with --mtu {mtu}, or less if that does not help"),
        })
    }

    /// Whether no page has come, though gaps show that some were sent or only beacons are heard.
    fn are_pages_blocked(&self) -> bool {
        let has_only_beacons = self.shards + self.roots == 0 && self.beacons >= 3;
        self.pages == 0 && (self.lost_above(0).gaps >= 2 || has_only_beacons)
    }

    /// Whether the directory's packets are lost far more often than pages, or none has come in all
    /// the air that should have held some.
    fn is_directory_blocked(&self) -> bool {
        let directory_packets = self.shards + self.roots;
        let lost_pages = self.lost_above(0).packets as f64;
        let other_sent = (self.other_lost + directory_packets + self.beacons) as f64;
        let expected_lost = other_sent * lost_pages / (lost_pages + self.pages as f64).max(1.0);
        // A client does without beacons, so losing only those is no problem.
        let are_only_beacons_lost = self.beacons == 0 && self.shards > 0 && self.roots > 0;
        let is_singled_out =
            self.other_lost as f64 >= 3.0 + 3.0 * expected_lost && !are_only_beacons_lost;
        let is_absent = directory_packets == 0 && self.bytes > AIR_WITH_DIRECTORY;
        is_singled_out || is_absent
    }

    /// The losses in the gaps whose packets were longer than `len` on average.
    fn lost_above(&self, len: u64) -> Losses {
        let mut sum = Losses::default();
        for (_, losses) in self.page_gaps.range(len + 1..) {
            sum.gaps += losses.gaps;
            sum.packets += losses.packets;
        }
        sum
    }

    /// Hands a packet to the receiver, and decodes whatever part of the directory that completes.
    fn receive(&mut self, header: Header, body: Body) {
        self.receiver.handle_packets(&[Ok((header, body))]);
        while let Some(event) = self.receiver.poll_event() {
            match event {
                Event::Decode(object) => {
                    let bytes = self
                        .receiver
                        .symbols
                        .encoded(object)
                        .and_then(|encoded| encoded.decode(&[]));
                    self.receiver
                        .handle_decoded(object, bytes.map_or(Decoded::TooFew, Decoded::Directory));
                }
                Event::Rejected(refusal) => self.refusal = Some(refusal),
                _ => {}
            }
        }
    }
}
