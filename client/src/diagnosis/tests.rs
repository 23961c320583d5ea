use std::time::Duration;

use bdisk_protocol::directory::Version;
use bdisk_protocol::fountain::{Shape, SymbolId};
use bdisk_protocol::packet::{self, BadPacket, Header, Kind, ObjectKey, Symbol};
use bdisk_protocol::{AirTime, SecretKey, Tag};
use bdisk_receiver::{Rejected, parse};

use super::{Circumstances, Code, Hearing, Severity, SocketBuffer};

const HEADER_LEN: u32 = 28;
const FULL_PAYLOAD: u16 = 1400;

/// A server that sends a beacon and then pages, of which one packet in five is short.
struct Server {
    key: SecretKey,
    version: Version,
    /// What it sends between beacons.
    kind: Kind,
    /// The bytes that it counts for a packet besides the datagram.
    overhead: u64,
    sequence: u32,
    position: u64,
}

impl Server {
    fn new(seed: u8) -> Server {
        Server {
            key: SecretKey::from_seed([seed; 32]),
            version: Version(7),
            kind: Kind::Page,
            overhead: HEADER_LEN.into(),
            sequence: 0,
            position: 0,
        }
    }

    fn next_datagram(&mut self) -> Vec<u8> {
        let is_beacon = self.sequence.is_multiple_of(100);
        let payload_len = if self.sequence.is_multiple_of(5) {
            400
        } else {
            FULL_PAYLOAD
        };
        self.sequence += 1;
        if !is_beacon && self.kind == Kind::Page {
            self.position +=
                u64::from(payload_len) + packet::SYMBOL_OVERHEAD as u64 + self.overhead;
        }
        let header = Header {
            channel: self.key.public().channel(),
            sequence: self.sequence,
            edition: self.version.edition(),
            position: AirTime(self.position),
        };
        let mut datagram = Vec::new();
        if is_beacon {
            packet::write_beacon(&mut datagram, header, &self.key, self.version, Tag(1));
        } else {
            let symbol = Symbol {
                object: ObjectKey {
                    kind: self.kind,
                    tag: Tag(2),
                    shape: Shape::new(50_000, payload_len).unwrap(),
                },
                id: SymbolId::new(0),
                payload: &vec![0; payload_len.into()],
            };
            packet::write_symbol(&mut datagram, header, symbol);
        }
        datagram
    }
}

/// A running client that trusts the server of seed 1.
struct Listener {
    hearing: Hearing,
    /// The time from one packet to the next.
    pace: Duration,
    has_directory: bool,
    circumstances: Circumstances,
}

impl Listener {
    fn new() -> Listener {
        Listener {
            hearing: Hearing::new(&[Server::new(1).key.public()], HEADER_LEN),
            pace: Duration::from_millis(10),
            has_directory: true,
            circumstances: Circumstances::default(),
        }
    }

    fn wait(&mut self, time: Duration) {
        self.hearing.set_time(self.hearing.time() + time);
        self.hearing.move_on();
    }

    /// Lets the server send `count` packets, of which those arrive that `passes` accepts.
    fn hear(&mut self, server: &mut Server, count: u32, passes: impl Fn(&[u8]) -> bool) {
        for _ in 0..count {
            let mut datagram = server.next_datagram();
            let len = datagram.len();
            if passes(&datagram)
                && let Some(stream) = self.hearing.on_datagram(&parse(&mut datagram, None), len)
                && self.has_directory
            {
                stream.on_directory();
            }
            self.wait(self.pace);
        }
    }

    /// `None` stands for silence.
    fn codes(&self) -> Option<Vec<Code>> {
        let findings = self.hearing.findings(&self.circumstances)?;
        Some(findings.iter().map(|finding| finding.code).collect())
    }
}

fn all(_: &[u8]) -> bool {
    true
}

/// A link that loses packets at random, and the same ones in every run.
fn losing(percent: u32) -> impl Fn(&[u8]) -> bool {
    move |datagram| {
        let checksum = crc32fast::hash(&datagram[..20]);
        (checksum.wrapping_mul(0x9e37_79b9) >> 8) % 100 >= percent
    }
}

#[test]
fn a_wrong_key_is_named_until_the_right_one_is_heard() {
    let mut listener = Listener::new();
    let mut foreign = Server::new(2);
    assert_eq!(listener.codes(), None);
    listener.hear(&mut foreign, 1000, all);
    let findings = listener.hearing.findings(&listener.circumstances).unwrap();
    assert_eq!(findings[0].code, Code::WrongKey);
    let advice = format!("--trust {}", foreign.key.public());
    assert!(findings[0].remedy.contains(&advice));
    listener.hear(&mut Server::new(1), 1, all);
    assert_eq!(listener.codes(), Some(vec![]));
}

#[test]
fn no_number_of_foreign_broadcasts_hides_the_trusted_one() {
    let mut listener = Listener::new();
    for seed in 2..40 {
        listener.hear(&mut Server::new(seed), 10, losing(50));
    }
    listener.hear(&mut Server::new(1), 10, all);
    assert_eq!(listener.codes(), Some(vec![]));
    assert!(listener.hearing.streams().len() <= 17);
}

#[test]
fn unreadable_packets_are_named_until_they_stop() {
    for (fault, code) in [
        (BadPacket::WrongSecret, Some(Code::WrongSecret)),
        (BadPacket::Sealed, Some(Code::MissingSecret)),
        (BadPacket::Unsealed, Some(Code::NeedlessSecret)),
        (BadPacket::Version(9), Some(Code::FormatVersion)),
        (BadPacket::Checksum, Some(Code::DamagedPackets)),
        (BadPacket::Magic, None),
    ] {
        let mut listener = Listener::new();
        for _ in 0..50 {
            listener
                .hearing
                .on_datagram(&Err(Rejected::Packet(fault)), 100);
            listener.wait(listener.pace);
        }
        assert_eq!(listener.codes(), code.map(|code| vec![code]));
        listener.wait(Duration::from_secs(6));
        assert_eq!(listener.codes(), None);
    }
}

#[test]
fn a_finding_stands_between_the_packets_of_a_slow_link() {
    let mut listener = Listener::new();
    listener.pace = Duration::from_secs(12);
    let mut foreign = Server::new(2);
    for _ in 0..300 {
        listener.hear(&mut foreign, 1, all);
        assert_eq!(listener.codes(), Some(vec![Code::WrongKey]));
    }
}

#[test]
fn heavy_loss_shows_after_a_long_good_time_and_goes_when_it_ends() {
    let mut listener = Listener::new();
    let mut server = Server::new(1);
    listener.hear(&mut server, 5000, all);
    listener.hear(&mut server, 1000, losing(61));
    assert_eq!(listener.codes(), Some(vec![Code::HeavyLoss]));
    let share = listener.hearing.server().unwrap().loss().share();
    assert!((0.55..0.67).contains(&share), "{share}");
    listener.hear(&mut server, 1000, all);
    assert_eq!(listener.codes(), Some(vec![]));
}

#[test]
fn the_loss_that_repair_covers_raises_no_warning() {
    let mut listener = Listener::new();
    let mut server = Server::new(1);
    for _ in 0..100 {
        listener.hear(&mut server, 100, losing(1));
        assert_eq!(listener.codes(), Some(vec![]));
    }
}

#[test]
fn neither_dozing_nor_an_outage_that_is_over_is_loss() {
    let mut listener = Listener::new();
    let mut server = Server::new(1);
    for _ in 0..5 {
        listener.hear(&mut server, 200, |_| false);
        listener.hearing.on_gap();
        listener.hear(&mut server, 100, all);
    }
    assert_eq!(listener.codes(), Some(vec![]));
    listener.hear(&mut server, 1000, |_| false);
    assert_eq!(listener.codes(), None);
    listener.hear(&mut server, 100, all);
    assert_eq!(listener.codes(), Some(vec![]));
}

#[test]
fn blocked_large_packets_are_told_from_loss() {
    let mut listener = Listener::new();
    let mut server = Server::new(1);
    listener.hear(&mut server, 500, all);
    listener.hear(&mut server, 1000, |datagram| datagram.len() < 1000);
    assert_eq!(listener.codes(), Some(vec![Code::LargePacketsBlocked]));
    listener.hear(&mut server, 1000, all);
    assert_eq!(listener.codes(), Some(vec![]));
}

#[test]
fn a_server_with_longer_headers_does_not_make_loss_look_like_a_small_mtu() {
    let mut listener = Listener::new();
    let mut server = Server::new(1);
    server.overhead = 65;
    listener.hear(&mut server, 1000, losing(20));
    assert_eq!(listener.codes(), Some(vec![Code::HeavyLoss]));
}

#[test]
fn a_directory_that_never_airs_is_missed_even_if_one_round_is_too_short_to_tell() {
    let mut listener = Listener::new();
    listener.has_directory = false;
    listener.pace = Duration::from_millis(100);
    let mut server = Server::new(1);
    listener.hear(&mut server, 200, all);
    assert_eq!(listener.codes(), Some(vec![]));
    listener.hear(&mut server, 600, all);
    assert_eq!(listener.codes(), Some(vec![Code::DirectoryBlocked]));
    listener.has_directory = true;
    listener.hear(&mut server, 1, all);
    assert_eq!(listener.codes(), Some(vec![]));
}

#[test]
fn loss_in_the_long_opening_of_an_edition_is_no_blocked_directory() {
    let mut listener = Listener::new();
    listener.has_directory = false;
    let mut server = Server::new(1);
    server.kind = Kind::Shard;
    listener.hear(&mut server, 2000, losing(1));
    assert_eq!(listener.codes(), Some(vec![]));
}

#[test]
fn an_older_directory_is_named_but_not_during_an_update() {
    let mut listener = Listener::new();
    let mut server = Server::new(1);
    listener.hear(&mut server, 150, all);
    listener.circumstances.floor = Version(8);
    assert_eq!(listener.codes(), Some(vec![Code::OlderDirectory]));
    // The new edition is on air, and its first beacon has yet to come.
    server.version = Version(8);
    listener.hear(&mut server, 1, all);
    assert_eq!(listener.codes(), Some(vec![]));
}

#[test]
fn a_small_buffer_is_a_problem_once_it_overruns_and_takes_the_blame_for_the_loss() {
    let mut listener = Listener::new();
    let mut server = Server::new(1);
    for (loss, has_overrun, severity) in
        [(0, false, Severity::Warning), (30, true, Severity::Problem)]
    {
        listener.hear(&mut server, 500, losing(loss));
        listener.circumstances.buffer = Some(SocketBuffer {
            granted_bytes: 200_000,
            needed_bytes: 300_000,
            has_overrun,
        });
        assert_eq!(listener.codes(), Some(vec![Code::SmallBuffer]));
        let findings = listener.hearing.findings(&listener.circumstances).unwrap();
        assert_eq!(findings[0].severity, severity);
    }
}
