//! Asking the routing table. Nothing here sends a packet.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};

use nix::libc;
use socket2::{Domain, Socket, Type};

/// A `nlmsghdr` and a `rtmsg` stand before a message's attributes.
const HEADERS_LEN: usize = 28;

/// The index of the interface that a route to `target` leads through, as `ip route get` finds it.
pub(super) fn interface_index(target: IpAddr) -> Option<u32> {
    let (family, address) = match target {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let request = [
        &((HEADERS_LEN + 4 + address.len()) as u32).to_ne_bytes()[..],
        &libc::RTM_GETROUTE.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8],
        &[family as u8, 8 * address.len() as u8],
        &[0; 10],
        &(4 + address.len() as u16).to_ne_bytes(),
        &libc::RTA_DST.to_ne_bytes(),
        &address,
    ];
    let mut kernel = Socket::new(libc::AF_NETLINK.into(), Type::DGRAM, None).ok()?;
    kernel.send(&request.concat()).ok()?;
    let mut reply = [0; 4096];
    let len = kernel.read(&mut reply).ok()?;
    let mut rest = reply[..len]
        .get(HEADERS_LEN..)
        .filter(|_| reply[4..6] == libc::RTM_NEWROUTE.to_ne_bytes())?;
    loop {
        let (&[a, b, c, d], value) = rest.split_first_chunk()?;
        if u16::from_ne_bytes([c, d]) == libc::RTA_OIF {
            return value.first_chunk().copied().map(u32::from_ne_bytes);
        }
        let len = usize::from(u16::from_ne_bytes([a, b])).max(4);
        rest = rest.get(len.next_multiple_of(4)..)?;
    }
}

/// The address that this host would send to `target` from.
pub(super) fn source_address(target: SocketAddr) -> Option<IpAddr> {
    let probe = Socket::new(Domain::for_address(target), Type::DGRAM, None).ok()?;
    source_of(&probe, target)
}

/// The same for a socket with options of its own, which this connects.
pub(super) fn source_of(probe: &Socket, target: SocketAddr) -> Option<IpAddr> {
    probe.set_broadcast(target.is_ipv4()).ok()?;
    probe.connect(&target.into()).ok()?;
    let source = probe.local_addr().ok()?.as_socket()?.ip();
    (!source.is_unspecified()).then_some(source)
}
