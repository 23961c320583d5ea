//! The simulated channel and its clock.

use std::time::{Duration, SystemTime};

use flute::core::UDPEndpoint;

pub const MTU: usize = 1500;
pub const IP_UDP_HEADER_BYTES: usize = 28;
pub const SESSION_ID: u64 = 1;

#[derive(Clone, Copy)]
pub struct Link {
    /// Counts IP and UDP headers.
    pub bytes_per_second: f64,
    /// The chance that a receiver misses a packet, independent of all others.
    pub loss: f64,
}

/// The time that the crate is told, `seconds` after the broadcast starts.
pub fn clock(seconds: f64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs_f64(seconds)
}

/// Only names the session: no socket is opened.
pub fn endpoint() -> UDPEndpoint {
    UDPEndpoint::new(None, "239.255.0.1".to_owned(), 3400)
}
