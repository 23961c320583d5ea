//! Where the packets leave.

mod throughput;
mod udp;

use std::sync::Mutex;

use bdisk_daemon::log::LastingFault;

pub(crate) use udp::UdpLink;

/// What the status says of the link.
#[derive(Default)]
pub(crate) struct LinkState {
    /// The interface in use, once there is one.
    pub(crate) interface: Mutex<Option<String>>,
    pub(crate) fault: LastingFault,
}
