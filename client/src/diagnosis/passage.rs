//! Which of a server's packets get through.
//!
//! Sequence numbers count all packets, and positions only the bytes of pages. So the two together
//! say of each gap whether pages fell into it, and how long their packets were.

use std::collections::BTreeMap;

use bdisk_protocol::packet::{Body, Header, Kind};

use super::{Code, Finding};

/// The directory has at least 0.5% of the air, so this many bytes hold two of its packets or more.
const AIR_WITH_DIRECTORY: u64 = 600_000;
/// Tunnels, and IPv6 everywhere, carry packets of this size.
const COMMON_MTU: u64 = 1280;
const MIN_MTU: u64 = 256;

/// A larger jump in the sequence is a packet that came late, and not a loss.
const MAX_GAP: u64 = 0xff_ffff;
/// No link adds more than this to a datagram.
const MAX_OVERHEAD: u64 = 128;
const FILTER_REMEDY: &str = "look for a filter on the way, and try a smaller --mtu on the server";

/// Gaps in the sequence, and the packets that they held.
#[derive(Clone, Copy, Default)]
struct Losses {
    gaps: u64,
    packets: u64,
}

/// What has come of one server's packets, and what has not.
#[derive(Clone)]
pub(super) struct Passage {
    /// The bytes that the server counts for a packet besides its datagram. They depend on the server's
    /// link, which behind a relay or in a recording is not the client's.
    overhead: u64,
    last: Option<Header>,
    // How many packets of each kind have come.
    pages: u64,
    shards: u64,
    roots: u64,
    beacons: u64,
    bytes: u64,
    /// The length of the longest datagram that has come.
    longest_datagram: u64,
    /// The gaps that held pages, by the mean length of their packets.
    page_gaps: BTreeMap<u64, Losses>,
    /// The gaps that held no page.
    other_gaps: Losses,
}

impl Passage {
    /// `overhead` is a guess, which stands until two packets in a row show the true one.
    pub(super) fn new(overhead: u64) -> Passage {
        Passage {
            overhead,
            last: None,
            pages: 0,
            shards: 0,
            roots: 0,
            beacons: 0,
            bytes: 0,
            longest_datagram: 0,
            page_gaps: BTreeMap::new(),
            other_gaps: Losses::default(),
        }
    }

    /// A passage that goes on from this one, with nothing counted.
    pub(super) fn afresh(&self) -> Passage {
        Passage {
            last: self.last,
            ..Passage::new(self.overhead)
        }
    }

    /// Notes that packets were passed over on purpose.
    pub(super) fn on_gap(&mut self) {
        self.last = None;
    }

    /// Takes in a packet that came in a datagram of `len` bytes.
    pub(super) fn on_packet(&mut self, header: &Header, body: &Body, len: u64) {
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
        self.bytes += len + self.overhead;
        self.longest_datagram = self.longest_datagram.max(len);
        let Some(last) = self.last.replace(*header) else {
            return;
        };
        if last.edition != header.edition {
            return;
        }
        let lost = u64::from(header.sequence.wrapping_sub(last.sequence).wrapping_sub(1));
        let air = header.position - last.position;
        let is_page = kind == Some(Kind::Page);
        if lost == 0 && is_page && (len..=len + MAX_OVERHEAD).contains(&air) {
            self.overhead = air - len;
        } else if (1..=MAX_GAP).contains(&lost) {
            let own_air = if is_page { len + self.overhead } else { 0 };
            self.note_gap(lost, air.saturating_sub(own_air));
        }
    }

    /// Counts a gap of `lost` packets, which moved the position by `lost_air`.
    fn note_gap(&mut self, lost: u64, lost_air: u64) {
        if lost_air == 0 {
            self.other_gaps.gaps += 1;
            self.other_gaps.packets += lost;
        } else {
            let mean_len = (lost_air / lost).min(u16::MAX.into());
            let losses = self.page_gaps.entry(mean_len).or_default();
            losses.gaps += 1;
            losses.packets += lost;
        }
    }

    /// The length of the longest packet that has come, as `--mtu` counts it.
    fn longest(&self) -> u64 {
        self.longest_datagram + self.overhead
    }

    /// Whether pages have come, and no lost packet was longer than those.
    pub(super) fn carries_pages(&self) -> bool {
        self.pages > 0 && self.lost_above(self.longest()).gaps == 0
    }

    /// Whether shards have come, and no packet of any kind was lost.
    pub(super) fn carries_shards_flawlessly(&self) -> bool {
        self.shards > 0 && self.page_gaps.is_empty() && self.other_gaps.gaps == 0
    }

    /// The problem if large pages, or all of them, never get through.
    pub(super) fn blocked_pages(&self) -> Option<Finding> {
        if let Some(too_long) = self.mtu_problem() {
            Some(too_long)
        } else if self.are_pages_blocked() {
            let cause = "no page gets through";
            Some(Finding::problem(Code::PagesBlocked, cause, FILTER_REMEDY))
        } else {
            None
        }
    }

    /// The problem if the packets show why a directory that is missing does not come.
    pub(super) fn blocked_directory(&self) -> Option<Finding> {
        if !self.is_directory_blocked() {
            return None;
        }
        let cause = "no directory gets through, though pages do";
        Some(Finding::problem(
            Code::DirectoryBlocked,
            cause,
            FILTER_REMEDY,
        ))
    }

    /// The problem if packets that are longer than any that came are lost too often to be chance.
    fn mtu_problem(&self) -> Option<Finding> {
        let longest = self.longest();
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
        Some(Finding::problem(
            Code::LargePacketsBlocked,
            format!(
                "{no_page}no packet above {longest} bytes arrives, while the server sends some of {longest_lost}"
            ),
            format!("restart the server with --mtu {mtu}, or less if that does not help"),
        ))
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
        let other_lost = self.other_gaps.packets;
        let other_sent = (other_lost + directory_packets + self.beacons) as f64;
        // An edition opens with its directory, and the few pages in such a round say little of the
        // link. One more lost page is assumed, so that they do not pass for proof that it loses nothing.
        let page_loss = (lost_pages + 1.0) / (lost_pages + 1.0 + self.pages as f64);
        let expected_lost = other_sent * page_loss;
        // A client does without beacons, so losing only those is no problem.
        let are_only_beacons_lost = self.beacons == 0 && self.shards > 0 && self.roots > 0;
        let is_singled_out = self.other_gaps.gaps >= 2
            && other_lost as f64 >= 3.0 + 3.0 * expected_lost
            && !are_only_beacons_lost;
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
}
