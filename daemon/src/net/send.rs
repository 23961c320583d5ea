//! Sending datagrams in batches.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, getsockopt, sendmsg, sockopt};
use socket2::{Domain, Socket, Type};

use super::{Interface, route, system};

/// The most datagrams in one batch.
pub const MAX_BATCH_SEGMENTS: u32 = 64;
/// The most bytes in a batch of several datagrams.
pub const MAX_BATCH_LEN: u32 = 65_000;
/// How long [`Sender::send_some`] waits for room.
const PATIENCE: Duration = Duration::from_millis(500);

/// A socket that sends to one group.
pub struct Sender {
    socket: Socket,
    pub(crate) group: SocketAddr,
    interface: Interface,
    pub(crate) ttl: u8,
    /// Whether the kernel cuts a batch into datagrams (GSO).
    segments: bool,
}

impl Sender {
    /// Opens the socket. A unicast address is meant to be reached, so there a `ttl` of 1 is not applied.
    pub fn open(group: SocketAddr, interface: Interface, ttl: u8) -> anyhow::Result<Sender> {
        let socket = socket(group, &interface, ttl)
            .with_context(|| format!("cannot send to {group} on {interface}; see --interface"))?;
        let segments = getsockopt(&socket, sockopt::UdpGsoSegment).is_ok();
        Ok(Sender {
            socket,
            group: interface.scoped(group),
            interface,
            ttl,
            segments,
        })
    }

    /// Where it sends.
    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// The longest IP packet that the route takes whole, as far as this host knows.
    pub fn path_mtu(&self) -> Option<u32> {
        let probe = socket(self.group, &self.interface, self.ttl).ok()?;
        probe.connect(&self.group.into()).ok()?;
        system::path_mtu(&probe, self.group.is_ipv4()).ok()
    }

    /// The bytes that have left through its interface, for all programs, if its own are among them.
    pub fn interface_bytes(&self) -> Option<u64> {
        // What is sent to an address of this host goes through loopback instead.
        let is_local = self.interface.address == Some(self.group.ip());
        self.interface.sent_bytes().filter(|_| !is_local)
    }

    /// Whether the host has no IPv4 address to send from. Receivers drop such packets.
    pub fn lacks_address(&self) -> bool {
        let probe = || socket(self.group, &self.interface, self.ttl).ok();
        self.group.is_ipv4()
            && self.interface.address.is_none()
            && probe().is_some_and(|probe| route::source_of(&probe, self.group).is_none())
    }

    /// Sends `batch` as datagrams of `datagram_len` bytes.
    pub fn send(&mut self, mut batch: &[u8], datagram_len: usize) -> io::Result<()> {
        while !batch.is_empty() {
            batch = self.send_some(batch, datagram_len)?;
        }
        Ok(())
    }

    /// The same, but if the link takes nothing for a moment, it gives back what is left.
    pub fn send_some<'a>(
        &mut self,
        mut batch: &'a [u8],
        datagram_len: usize,
    ) -> io::Result<&'a [u8]> {
        while self.segments && batch.len() > datagram_len {
            let sent = sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(batch)],
                &[ControlMessage::UdpGsoSegments(&(datagram_len as u16))],
                MsgFlags::empty(),
                Some(&SockaddrStorage::from(self.group)),
            );
            match sent {
                Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => return Ok(batch),
                Err(cause @ (Errno::EIO | Errno::EINVAL | Errno::EMSGSIZE)) => {
                    let line = format!(
                        "sending without segmentation offload, which {} refused ({cause})",
                        self.interface
                    );
                    if crate::log::is_news(&line) {
                        tracing::info!("{line}");
                    }
                    self.segments = false;
                }
                result => return Ok(result.map(|_| &[])?),
            }
        }
        while !batch.is_empty() {
            match system::send_many(&self.socket, &self.group.into(), batch, datagram_len) {
                Ok(count) => batch = batch.get(count * datagram_len..).unwrap_or_default(),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(batch)
    }
}

fn socket(group: SocketAddr, interface: &Interface, ttl: u8) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
    match (group.is_ipv4(), group.ip().is_multicast()) {
        (true, true) => socket.set_multicast_ttl_v4(ttl.into())?,
        (false, true) => socket.set_multicast_hops_v6(ttl.into())?,
        (true, false) if ttl > 1 => socket.set_ttl_v4(ttl.into())?,
        (false, false) if ttl > 1 => socket.set_unicast_hops_v6(ttl.into())?,
        _ => {}
    }
    socket.set_broadcast(group.is_ipv4())?;
    socket.set_write_timeout(Some(PATIENCE))?;
    match (group.ip(), interface.address) {
        (ip, _) if !ip.is_multicast() && interface.by_route => {}
        (ip, _) if !ip.is_multicast() => socket.bind_device(Some(interface.name.as_bytes()))?,
        (IpAddr::V6(_), _) => socket.set_multicast_if_v6(interface.index)?,
        (_, Some(IpAddr::V4(own))) => {
            system::send_multicast_through(&socket, interface.index, own)?
        }
        _ => system::send_multicast_through(&socket, interface.index, Ipv4Addr::UNSPECIFIED)?,
    }
    Ok(socket)
}
