//! Listening for a while, and noting who sends what.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use bdisk_daemon::net::{Membership, Receiver, header_len};
use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::{self, BadPacket, Body};
use bdisk_protocol::{Channel, PublicKey, Rate, Secret};

use super::passage::Passage;
use crate::link::udp::buffer_needed;
use crate::receiver::LossCounter;

/// Further kinds of traffic are not told apart.
const MOST_STREAMS: usize = 16;

/// One server's packets, or all that were unreadable for one reason.
pub(super) struct Stream {
    pub(super) kind: Result<Channel, BadPacket>,
    pub(super) sender: Option<IpAddr>,
    pub(super) beacon: Option<(PublicKey, Version)>,
    pub(super) packets: u64,
    pub(super) lost: u64,
    bytes: u64,
    /// When the first and the last packet came.
    span: (Instant, Instant),
    counter: LossCounter,
    pub(super) passage: Passage,
}

impl Stream {
    /// What arrived, to three digits.
    pub(super) fn rate(&self) -> Option<Rate> {
        let bits = 8.0 * self.bytes as f64 / (self.span.1 - self.span.0).as_secs_f64();
        let step = 10f64.powf(bits.log10().floor() - 2.0);
        Rate::from_bits_per_second(((bits / step).round() * step) as u64)
    }

    pub(super) fn loss(&self) -> f64 {
        self.lost as f64 / (self.lost + self.packets) as f64
    }
}

pub(super) struct Hearing {
    pub(super) streams: Vec<Stream>,
    pub(super) socket_drops: u64,
    /// The socket buffer that was granted, in bytes.
    pub(super) buffer: usize,
}

/// Listens for `duration`, and on until `longest` while it is open whether a server gets through.
pub(super) fn listen(
    membership: Membership,
    secret: Option<&Secret>,
    [duration, longest]: [Duration; 2],
) -> anyhow::Result<Hearing> {
    let header_len = u64::from(header_len(membership.group));
    let mut socket = Receiver::open(membership)?;
    let (mut streams, mut socket_drops) = (Vec::<Stream>::new(), 0);
    let (started, mut copy) = (Instant::now(), Vec::new());
    let is_open = |stream: &Stream| stream.kind.is_ok() && !stream.passage.is_sound();
    while started.elapsed() < duration
        || (started.elapsed() < longest && streams.iter().any(is_open))
    {
        // It is known for the first datagram of a batch only.
        let Some(sender) = socket.next_sender() else {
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
            if streams.len() < MOST_STREAMS && !streams.iter().any(|stream| stream.kind == kind) {
                streams.push(Stream {
                    kind,
                    sender: None,
                    beacon: None,
                    packets: 0,
                    lost: 0,
                    bytes: 0,
                    span: (now, now),
                    counter: LossCounter::default(),
                    passage: Passage::new(),
                });
            }
            let Some(stream) = streams.iter_mut().find(|stream| stream.kind == kind) else {
                continue;
            };
            stream.sender = stream.sender.or((index == 0).then_some(sender));
            (stream.packets, stream.span.1) = (stream.packets + 1, now);
            stream.bytes += if now > stream.span.0 {
                datagram.len() as u64 + header_len
            } else {
                0
            };
            let Ok((header, body)) = parsed else { continue };
            stream.lost += stream
                .counter
                .on_packets(header.edition, header.sequence, 1);
            match body {
                Body::Beacon(beacon) if !beacon.is_authentic() => continue,
                Body::Beacon(beacon) => stream.beacon = Some((beacon.key, beacon.version)),
                Body::Symbol(_) => {}
            }
            stream
                .passage
                .on_packet(header, body, datagram.len() as u64 + header_len);
        }
    }
    streams
        .iter_mut()
        .for_each(|stream| stream.lost += stream.counter.restart());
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
