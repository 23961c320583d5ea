//! Which of a server's packets get through.
//!
//! Sequence numbers count all packets, and positions only the bytes of pages. So the two together
//! say of each gap whether pages fell into it, and how long their packets were.

use std::collections::BTreeMap;

use bdisk_protocol::packet::{Body, Header, Kind};
use bdisk_strategy::policy::PolicyKind;

use crate::receiver::{Decoded, Event, Receiver, ReceiverSettings, Rejected};
use crate::store::SymbolBuffers;

/// The directory has at least 0.5% of the air, so this holds two of its packets or more.
const AIR_WITH_DIRECTORY: u64 = 600_000;
/// Tunnels, and IPv6 everywhere, carry this much.
const COMMON_MTU: u64 = 1280;
const LEAST_MTU: u64 = 256;

pub(super) struct Passage {
    /// A client's own logic, which is given all but the pages.
    receiver: Receiver<SymbolBuffers>,
    refusal: Option<Rejected>,
    last: Option<Header>,
    pages: u64,
    shards: u64,
    roots: u64,
    beacons: u64,
    bytes: u64,
    longest: u64,
    /// By the mean length of their packets: how many gaps held pages, and how many packets.
    page_gaps: BTreeMap<u64, (u64, u64)>,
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
            receiver: Receiver::new(settings, &[], SymbolBuffers::new("".into())),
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

    /// `len` includes the IP and UDP headers.
    pub(super) fn on_packet(&mut self, header: Header, body: Body, len: u64) {
        let kind = match body {
            Body::Symbol(symbol) => Some(symbol.object.kind),
            Body::Beacon(_) => None,
        };
        *match kind {
            Some(Kind::Page) => &mut self.pages,
            Some(Kind::Shard) => &mut self.shards,
            Some(Kind::Root) => &mut self.roots,
            None => &mut self.beacons,
        } += 1;
        (self.bytes, self.longest) = (self.bytes + len, self.longest.max(len));
        if let Some(last) = self
            .last
            .replace(header)
            .filter(|last| last.edition == header.edition)
            && let lost @ 1..0x100_0000 =
                u64::from(header.sequence.wrapping_sub(last.sequence).wrapping_sub(1))
        {
            match (header.position - last.position)
                .saturating_sub(len * u64::from(kind == Some(Kind::Page)))
            {
                0 => self.other_lost += lost,
                air => {
                    let (gaps, packets) = self
                        .page_gaps
                        .entry((air / lost).min(u16::MAX.into()))
                        .or_default();
                    (*gaps, *packets) = (*gaps + 1, *packets + lost);
                }
            }
        }
        if kind != Some(Kind::Page) {
            self.receive(header, body);
        }
    }

    pub(super) fn has_directory(&self) -> bool {
        self.receiver.directories().complete().is_some()
    }

    /// Whether listening on could not change the verdict.
    pub(super) fn is_sound(&self) -> bool {
        let is_flawless = self.page_gaps.is_empty() && self.other_lost == 0;
        let is_on_its_way =
            is_flawless && self.shards > 0 && self.receiver.directories().next.directory.is_some();
        self.pages > 0
            && self.lost_above(self.longest).0 == 0
            && (self.has_directory() || is_on_its_way)
    }

    /// Why a client would never have the whole site, and the remedy.
    pub(super) fn problem(&self) -> Option<(String, String)> {
        const FILTER: &str = "look for a filter on the way, and try a smaller --mtu on the server";
        let longest = self.longest;
        let no_page = if self.pages == 0 {
            "no page gets through, and "
        } else {
            ""
        };
        let directory = self.shards + self.roots;
        if let (2.., 8..) = self.lost_above(longest) {
            let lost = self
                .page_gaps
                .keys()
                .next_back()
                .copied()
                .unwrap_or_default();
            let mtu = if (longest..lost).contains(&COMMON_MTU) {
                COMMON_MTU
            } else {
                longest.max(LEAST_MTU)
            };
            let cause = format!(
                "{no_page}no packet above {longest} bytes arrives, while the server sends some of {lost}"
            );
            Some((
                cause,
                format!("restart the server with --mtu {mtu}, or less if that does not help"),
            ))
        } else if self.pages == 0
            && (self.lost_above(0).0 >= 2 || (directory == 0 && self.beacons >= 3))
        {
            Some(("no page gets through".into(), FILTER.into()))
        } else if self.has_directory() {
            None
        } else if let Some(refusal) = &self.refusal {
            Some((format!("no directory can be used: {refusal}"), "look for something that rewrites or forges packets, and run the same release on both ends".into()))
        } else {
            let lost_pages = self.lost_above(0).1 as f64;
            let expected = (self.other_lost + directory + self.beacons) as f64 * lost_pages
                / (lost_pages + self.pages as f64).max(1.0);
            let are_only_beacons_lost = self.beacons == 0 && self.shards > 0 && self.roots > 0;
            let is_singled_out =
                self.other_lost as f64 >= 3.0 + 3.0 * expected && !are_only_beacons_lost;
            let is_absent = directory == 0 && self.bytes > AIR_WITH_DIRECTORY;
            (is_singled_out || is_absent).then(|| {
                (
                    "no directory gets through, though pages do".into(),
                    FILTER.into(),
                )
            })
        }
    }

    /// The gaps whose packets were longer than `len` on average, and their packets.
    fn lost_above(&self, len: u64) -> (u64, u64) {
        let longer = self.page_gaps.range(len + 1..).map(|(_, &counts)| counts);
        longer.fold((0, 0), |sum, (gaps, packets)| {
            (sum.0 + gaps, sum.1 + packets)
        })
    }

    fn receive(&mut self, header: Header, body: Body) {
        self.receiver.handle_packets(&[Ok((header, body))]);
        while let Some(event) = self.receiver.poll_event() {
            match event {
                Event::Decode(object) => {
                    let bytes = self
                        .receiver
                        .symbols
                        .encoded(object)
                        .and_then(|encoded| encoded.decode());
                    self.receiver
                        .handle_decoded(object, bytes.map_or(Decoded::TooFew, Decoded::Directory));
                }
                Event::Rejected(refusal) => self.refusal = Some(refusal),
                _ => {}
            }
        }
    }
}
