//! What a cell holds, going by its look.

use std::net::{IpAddr, SocketAddr};

use super::roles;
use crate::clock::{self, Clock};
use crate::number;

const METHODS: [&[u8]; 8] = [
    b"GET", b"HEAD", b"POST", b"PUT", b"DELETE", b"OPTIONS", b"PATCH", b"CONNECT",
];
/// Only these mark a column as the status, since any small size has three digits too.
const USUAL_STATUSES: [u64; 22] = [
    200, 201, 204, 206, 301, 302, 303, 304, 307, 308, 400, 401, 403, 404, 405, 410, 429, 499, 500,
    502, 503, 504,
];

pub(super) fn is_method(text: &[u8]) -> bool {
    METHODS.contains(&text)
}

pub(super) fn is_status(text: &[u8]) -> bool {
    number::whole(text).is_some_and(|code| USUAL_STATUSES.contains(&code))
}

pub(super) fn is_time(date: &[u8], time: &[u8]) -> bool {
    Clock::default().read(date, time).is_some() || clock::is_ambiguous_date(date)
}

pub(super) fn is_file_name(text: &[u8]) -> bool {
    let extension = text.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
    extension.len() < text.len()
        && extension.first().is_some_and(u8::is_ascii_alphabetic)
        && extension.iter().all(u8::is_ascii_alphanumeric)
}

/// The path in `example.org/a`.
pub(super) fn after_host(text: &[u8]) -> Option<&[u8]> {
    let (host, path) = text.split_at(memchr::memchr(b'/', text)?);
    (is_file_name(host) && !host.contains(&b' ')).then_some(path)
}

pub(super) fn is_target(text: &[u8]) -> bool {
    roles::is_url(text) || roles::is_request_line(text)
}

/// The address in `192.0.2.1:4000`, or the first in a list of proxies.
pub(super) fn address_in(text: &[u8]) -> Option<&[u8]> {
    let first = str::from_utf8(text.split(|&byte| byte == b',').next()?)
        .ok()?
        .trim();
    let address = match first.parse::<SocketAddr>() {
        Ok(_) => first.rsplit_once(':')?.0.trim_matches(['[', ']']),
        Err(_) => first.parse::<IpAddr>().map(|_| first).ok()?,
    };
    Some(address.as_bytes())
}
