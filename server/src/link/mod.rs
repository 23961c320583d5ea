//! Where the packets go: a link takes batches of datagrams, and knows nothing of what they hold.

mod throughput;
mod udp;

pub(crate) use udp::UdpLink;
