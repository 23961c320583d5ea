//! Listening for a while, and noting who sends what.

use std::time::{Duration, Instant};

use bdisk_daemon::net::{self, Membership, header_len};
use bdisk_protocol::packet::{Body, Kind};
use bdisk_protocol::{PublicKey, Secret};
use bdisk_receiver::{Decoded, Event, Parsed, ReceiverSettings, SymbolBuffers, parse};
use bdisk_strategy::policy::PolicyKind;

use crate::diagnosis::{Hearing, SocketBuffer, Stream};
use crate::link::udp::buffer_needed;
use crate::shell::Receiver;

/// All that was heard on one interface.
pub(super) struct Heard {
    pub(super) hearing: Hearing,
    pub(super) has_directory: bool,
    pub(super) buffer: SocketBuffer,
}

/// Listens for `min_time`, and on until `max_time` while it is in doubt whether a server gets through.
pub(super) fn listen(
    membership: Membership,
    trusted: &[PublicKey],
    secret: Option<&Secret>,
    min_time: Duration,
    max_time: Duration,
) -> anyhow::Result<Heard> {
    let mut hearing = Hearing::new(trusted, header_len(membership.group));
    let settings = ReceiverSettings {
        policy: PolicyKind::ALL[0],
        cache_size: 0,
        spool_size: 0,
    };
    let mut receiver = Receiver::new(settings, trusted, SymbolBuffers::default());
    let mut socket = net::Receiver::open(membership)?;
    let mut has_overrun = false;
    // A datagram is decrypted in place, so it is copied out of the socket's buffer first.
    let mut copy = Vec::new();
    let started = Instant::now();
    while started.elapsed() < min_time
        || (started.elapsed() < max_time && is_in_doubt(&hearing, &receiver))
    {
        let Some(first_sender) = socket.next_sender() else {
            continue;
        };
        has_overrun |= socket.receive()? > 0;
        hearing.set_time(started.elapsed());
        for (index, datagram) in socket.datagrams().enumerate() {
            datagram.clone_into(&mut copy);
            let parsed = parse(&mut copy, secret);
            // The sender is known only for the first datagram of a batch.
            if let Some(stream) = hearing.on_datagram(&parsed, datagram.len())
                && index == 0
            {
                stream.sender.get_or_insert(first_sender);
            }
            collect_directory(parsed, &mut receiver, &mut hearing);
        }
    }
    hearing.finish();
    let needed_bytes = hearing
        .server()
        .and_then(Stream::rate)
        .map_or(0, buffer_needed);
    Ok(Heard {
        hearing,
        has_directory: receiver.directories().complete().is_some(),
        buffer: SocketBuffer {
            granted_bytes: socket.ask_for_buffer(needed_bytes),
            needed_bytes,
            has_overrun,
        },
    })
}

/// Whether listening on could still show that the server gets through, or which key a foreign one has.
fn is_in_doubt(hearing: &Hearing, receiver: &Receiver) -> bool {
    match hearing.server() {
        Some(server) => !server.is_sound(receiver.directories().incoming().is_some()),
        None => {
            let mut streams = hearing.streams().iter();
            streams.any(|stream| stream.kind.is_ok() && stream.key.is_none())
        }
    }
}

/// Hands any packet but a page's to a client's own logic, and decodes whatever part of the directory that completes.
fn collect_directory(parsed: Parsed, receiver: &mut Receiver, hearing: &mut Hearing) {
    if matches!(parsed, Ok((_, Body::Symbol(symbol))) if symbol.object.kind == Kind::Page) {
        return;
    }
    receiver.handle_packets(&[parsed]);
    while let Some(event) = receiver.poll_event() {
        hearing.on_event(&event);
        if let Event::Decode(object) = event {
            let encoded = receiver.symbols.encoded(object);
            let bytes = encoded.and_then(|encoded| encoded.decode(&[]));
            receiver.handle_decoded(object, bytes.map_or(Decoded::TooFew, Decoded::Directory));
        }
    }
    hearing.check_directory(receiver);
}
