//! Listening for a while, and noting who sends what.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bdisk_daemon::net::{Membership, Receiver, header_len};
use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::{self, BadPacket, Body, Header};
use bdisk_protocol::{Channel, PublicKey, Rate, Secret};

use super::passage::Passage;
use crate::link::udp::buffer_needed;
use bdisk_receiver::LossCounter;

/// Further kinds of traffic are not told apart.
const MAX_STREAMS: usize = 16;

/// One server's packets, or all that were unreadable for one reason.
pub(super) struct Stream {
    /// The server's channel, or why the packets cannot be read.
    pub(super) kind: Result<Channel, BadPacket>,
    pub(super) sender: Option<IpAddr>,
    /// What the last authentic beacon said.
    pub(super) beacon: Option<Announced>,
    pub(super) packets: u64,
    pub(super) lost: u64,
    /// The bytes that came after `first_heard`, with their IP and UDP headers.
    bytes: u64,
    first_heard: Instant,
    last_heard: Instant,
    counter: LossCounter,
    pub(super) passage: Passage,
}

/// Who a server says it is, and which directory it sends.
#[derive(Clone, Copy)]
pub(super) struct Announced {
    pub(super) key: PublicKey,
    pub(super) version: Version,
}

impl Stream {
    fn new(kind: Result<Channel, BadPacket>, now: Instant) -> Stream {
        Stream {
            kind,
            sender: None,
            beacon: None,
            packets: 0,
            lost: 0,
            bytes: 0,
            first_heard: now,
            last_heard: now,
            counter: LossCounter::default(),
            passage: Passage::new(),
        }
    }

    /// Counts a datagram of `len` bytes, readable or not.
    fn on_datagram(&mut self, len: u64, now: Instant) {
        self.packets += 1;
        self.last_heard = now;
        // The first batch was sent before the time that the rate is measured over.
        if now > self.first_heard {
            self.bytes += len;
        }
    }

    /// Takes in what a readable datagram of `len` bytes holds.
    fn on_packet(&mut self, header: Header, body: Body, len: u64) {
        self.lost += self.counter.on_packets(header.edition, header.sequence, 1);
        if let Body::Beacon(beacon) = body {
            if !beacon.is_authentic() {
                return;
            }
            self.beacon = Some(Announced {
                key: beacon.key,
                version: beacon.version,
            });
        }
        self.passage.on_packet(header, body, len);
    }

    /// Whether these packets are a broadcast's, readable or not, and not some other program's.
    pub(super) fn is_broadcast(&self) -> bool {
        self.kind != Err(BadPacket::Magic)
    }

    /// Whether listening on could still show that this server gets through.
    fn is_in_doubt(&self) -> bool {
        self.kind.is_ok() && !self.passage.is_sound()
    }

    /// The rate at which packets arrived, to three digits.
    pub(super) fn rate(&self) -> Option<Rate> {
        let bits = 8.0 * self.bytes as f64 / (self.last_heard - self.first_heard).as_secs_f64();
        let step = 10f64.powf(bits.log10().floor() - 2.0);
        Rate::from_bits_per_second(((bits / step).round() * step) as u64)
    }

    /// The share of the server's packets that never came.
    pub(super) fn loss(&self) -> f64 {
        self.lost as f64 / (self.lost + self.packets) as f64
    }
}

/// All that was heard on one interface.
pub(super) struct Hearing {
    pub(super) streams: Vec<Stream>,
    /// How many packets the kernel dropped for lack of room in the socket.
    pub(super) socket_drops: u64,
    /// The socket buffer that was granted, in bytes.
    pub(super) buffer: usize,
}

/// Listens for `min_time`, and on until `max_time` while it is in doubt whether a server gets through.
pub(super) fn listen(
    membership: Membership,
    secret: Option<&Secret>,
    min_time: Duration,
    max_time: Duration,
) -> anyhow::Result<Hearing> {
    let header_len = u64::from(header_len(membership.group));
    let mut socket = Receiver::open(membership)?;
    let mut streams: Vec<Stream> = Vec::new();
    let mut socket_drops = 0;
    // A datagram is decrypted in place, so it is copied out of the socket's buffer first.
    let mut copy = Vec::new();
    let started = Instant::now();
    while started.elapsed() < min_time
        || (started.elapsed() < max_time && streams.iter().any(Stream::is_in_doubt))
    {
        let Some(first_sender) = socket.next_sender() else {
            continue;
        };
        socket_drops += u64::from(socket.receive()?);
        let now = Instant::now();
        for (index, datagram) in socket.datagrams().enumerate() {
            datagram.clone_into(&mut copy);
            let parsed = secret
                .map_or(Ok(datagram), |secret| secret.open(&mut copy))
                .and_then(packet::parse);
            let kind = parsed.map(|(header, _)| header.channel);
            if streams.len() < MAX_STREAMS && !streams.iter().any(|stream| stream.kind == kind) {
                streams.push(Stream::new(kind, now));
            }
            let Some(stream) = streams.iter_mut().find(|stream| stream.kind == kind) else {
                continue;
            };
            // The sender is known only for the first datagram of a batch.
            if index == 0 {
                stream.sender.get_or_insert(first_sender);
            }
            let len = datagram.len() as u64 + header_len;
            stream.on_datagram(len, now);
            if let Ok((header, body)) = parsed {
                stream.on_packet(header, body, len);
            }
        }
    }
    for stream in &mut streams {
        // Packets that might still have come late are lost by now.
        stream.lost += stream.counter.restart();
    }
    let needed = streams
        .iter()
        .filter_map(Stream::rate)
        .max()
        .map_or(0, buffer_needed);
    Ok(Hearing {
        streams,
        socket_drops,
        buffer: socket.ask_for_buffer(needed),
    })
}
