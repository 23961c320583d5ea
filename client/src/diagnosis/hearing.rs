//! Sorting what arrives into streams.
//!
//! The doctor listens for one *round* and then judges it. A running client goes from round to round and
//! forgets streams that have stopped, so that a finding goes when its cause does.

use std::time::Duration;

use bdisk_protocol::packet::BadPacket;
use bdisk_protocol::{Channel, PublicKey};
use bdisk_receiver::{Event, Parsed, Receiver, Rejected, SymbolBuffers};

use super::stream::{Stream, StreamKind};

/// Further kinds of traffic are not told apart, unless they come from a trusted server.
const MAX_STREAMS: usize = 16;

/// All that has been heard lately on one link.
pub(crate) struct Hearing {
    /// While this is empty, any server may turn out to be the one.
    pub(super) trusted: Vec<PublicKey>,
    /// The channels of the trusted keys, which take a hash each to work out.
    trusted_channels: Vec<Channel>,
    /// The bytes of IP and UDP headers on each datagram.
    header_len: u64,
    streams: Vec<Stream>,
    now: Duration,
}

impl Hearing {
    pub(crate) fn new(trusted: &[PublicKey], header_len: u32) -> Hearing {
        Hearing {
            trusted: trusted.to_vec(),
            trusted_channels: trusted.iter().map(|key| key.channel()).collect(),
            header_len: header_len.into(),
            streams: Vec::new(),
            now: Duration::ZERO,
        }
    }

    /// Takes the time since listening began. Datagrams are taken to arrive at the time last set.
    pub(crate) fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    pub(crate) fn time(&self) -> Duration {
        self.now
    }

    /// Takes a datagram of `len` bytes. Gives its stream, unless there are too many.
    pub(crate) fn on_datagram(&mut self, parsed: &Parsed, len: usize) -> Option<&mut Stream> {
        let kind = match parsed {
            Ok((header, _)) => Ok(header.channel),
            Err(Rejected::Packet(fault)) => Err(*fault),
            Err(_) => Err(BadPacket::Forged),
        };
        let index = match self.streams.iter().position(|stream| stream.kind == kind) {
            Some(index) => index,
            None if self.streams.len() < MAX_STREAMS || self.is_trusted(kind) => {
                self.streams
                    .push(Stream::new(kind, self.header_len, self.now));
                self.streams.len() - 1
            }
            None => return None,
        };
        let is_followed = self.would_follow(kind);
        let stream = &mut self.streams[index];
        stream.on_datagram(parsed, len as u64, self.now);
        if is_followed && let Ok((header, body)) = parsed {
            stream.round.passage.on_packet(header, body, len as u64);
        }
        Some(stream)
    }

    /// Takes an event of the receiver that gets the same packets.
    pub(crate) fn on_event(&mut self, event: &Event) {
        match event {
            Event::KeyTrusted(key) => {
                self.trusted.push(*key);
                self.trusted_channels.push(key.channel());
            }
            Event::Rejected(refusal @ (Rejected::Hash | Rejected::Directory(_))) => {
                for stream in &mut self.streams {
                    stream.round.refusal = Some(refusal.clone());
                }
            }
            _ => {}
        }
    }

    /// Notes whether the receiver has the newest directory that it has heard of.
    pub(crate) fn check_directory(&mut self, receiver: &Receiver<SymbolBuffers>) {
        let in_use = receiver.directories().version();
        if in_use.is_some() && in_use >= receiver.announced_version() {
            self.streams.iter_mut().for_each(Stream::on_directory);
        }
    }

    /// Notes that packets were passed over on purpose, so that the gap does not count as loss.
    pub(crate) fn on_gap(&mut self) {
        self.streams.iter_mut().for_each(Stream::on_gap);
    }

    /// Forgets the streams that have stopped, and ends the rounds that are long enough to judge.
    pub(crate) fn move_on(&mut self) {
        self.streams.retain(|stream| !stream.has_stopped(self.now));
        for stream in &mut self.streams {
            if stream.is_round_over(self.now) {
                stream.end_round(self.now);
            }
        }
    }

    /// Ends every round, however short, because no more packets will be given.
    pub(crate) fn finish(&mut self) {
        for stream in &mut self.streams {
            // Packets that might still have come late are lost by now.
            stream.on_gap();
            stream.end_round(self.now);
        }
    }

    pub(crate) fn streams(&self) -> &[Stream] {
        &self.streams
    }

    /// The stream that a client would take its site from.
    pub(crate) fn server(&self) -> Option<&Stream> {
        let followed = self
            .streams
            .iter()
            .filter(|stream| self.would_follow(stream.kind));
        followed.max_by_key(|stream| stream.packets)
    }

    /// Whether a client would take packets of this kind.
    fn would_follow(&self, kind: StreamKind) -> bool {
        self.is_trusted(kind) || (self.trusted.is_empty() && kind.is_ok())
    }

    fn is_trusted(&self, kind: StreamKind) -> bool {
        kind.is_ok_and(|channel| self.trusted_channels.contains(&channel))
    }
}
