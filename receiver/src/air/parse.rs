//! From datagrams to packets. Parsing needs no state, so a daemon can do it before it takes any lock.

use bdisk_protocol::Secret;
use bdisk_protocol::packet::{self, Body, Header, Symbol};

use crate::rejected::Rejected;

/// A packet, or why the datagram is none.
pub type Parsed<'a> = Result<(Header, Body<'a>), Rejected>;

/// Decrypts a datagram in place, and checks its checksum and any signature.
pub fn parse<'a>(datagram: &'a mut [u8], secret: Option<&Secret>) -> Parsed<'a> {
    let packet = match secret {
        Some(secret) => secret.open(datagram)?,
        None => datagram,
    };
    match packet::parse(packet)? {
        (_, Body::Beacon(beacon)) if !beacon.is_authentic() => Err(Rejected::Signature),
        parsed => Ok(parsed),
    }
}

pub(crate) fn symbol_of<'a>(packet: &Parsed<'a>) -> Option<Symbol<'a>> {
    match packet {
        Ok((_, Body::Symbol(symbol))) => Some(*symbol),
        _ => None,
    }
}

/// Whether `later` was sent right after `earlier`, with another symbol of the same object.
pub(crate) fn is_next_in_run(earlier: &Parsed, later: &Parsed) -> bool {
    let Ok((earlier_header, Body::Symbol(earlier_symbol))) = earlier else {
        return false;
    };
    let Ok((later_header, Body::Symbol(later_symbol))) = later else {
        return false;
    };
    earlier_header.channel == later_header.channel
        && earlier_header.edition == later_header.edition
        && earlier_header.sequence.wrapping_add(1) == later_header.sequence
        && earlier_symbol.object == later_symbol.object
}
