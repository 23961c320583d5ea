//! From datagrams to packets. It needs no state, so the daemon does it before it takes any lock.

use bdisk_protocol::Secret;
use bdisk_protocol::packet::{self, Body, Header, Symbol};

use super::Rejected;

pub(crate) type Parsed<'a> = Result<(Header, Body<'a>), Rejected>;

/// Decrypts a datagram in place, and checks its checksum and any signature.
pub(crate) fn parse<'a>(datagram: &'a mut [u8], secret: Option<&Secret>) -> Parsed<'a> {
    let packet = match secret {
        Some(secret) => secret.open(datagram)?,
        None => datagram,
    };
    match packet::parse(packet)? {
        (_, Body::Beacon(beacon)) if !beacon.is_authentic() => Err(Rejected::Signature),
        parsed => Ok(parsed),
    }
}

pub(super) fn symbol_of<'a>(packet: &Parsed<'a>) -> Option<Symbol<'a>> {
    match packet {
        Ok((_, Body::Symbol(symbol))) => Some(*symbol),
        _ => None,
    }
}

pub(super) fn is_next_in_run(before: &Parsed, packet: &Parsed) -> bool {
    let (Ok((a, Body::Symbol(first))), Ok((b, Body::Symbol(second)))) = (before, packet) else {
        return false;
    };
    (
        a.channel,
        a.edition,
        a.sequence.wrapping_add(1),
        first.object,
    ) == (b.channel, b.edition, b.sequence, second.object)
}
