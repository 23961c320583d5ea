//! The UDP sockets of the broadcast.

mod choice;
mod interface;
mod receive;
mod route;
mod send;
mod subscription;
mod system;

use std::net::SocketAddr;

pub use choice::InterfaceChoice;
pub use interface::Interface;
pub use receive::{Membership, Receiver};
pub use send::{MAX_BATCH_LEN, MAX_BATCH_SEGMENTS, Sender};
pub use subscription::Subscription;

/// Where a broadcast goes unless `--group` says otherwise.
pub const DEFAULT_GROUP: &str = "239.255.66.68:7468";

/// Reads the value of `--group`.
pub fn parse_group(text: &str) -> Result<SocketAddr, String> {
    match text.parse::<SocketAddr>() {
        Ok(group) if group.port() != 0 => Ok(group),
        _ => Err(format!(
            "write an IP address and a port, such as {DEFAULT_GROUP} or [ff15::bd]:7468"
        )),
    }
}

/// The bytes of IP and UDP headers on each datagram to `group`.
pub fn header_len(group: SocketAddr) -> u32 {
    if group.is_ipv4() { 28 } else { 48 }
}
