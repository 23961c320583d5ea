//! Sending datagrams in batches.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, getsockopt, sendmsg, sockopt};
use socket2::{Domain, Socket, Type};

use super::Interface;

/// The most datagrams in one batch.
pub const MAX_BATCH_SEGMENTS: u32 = 64;
/// The most bytes in a batch of several datagrams.
pub const MAX_BATCH_LEN: u32 = 65_000;

/// A socket that sends to one group.
pub struct Sender {
    socket: Socket,
    group: SockaddrStorage,
    /// Whether the kernel cuts a batch into datagrams (GSO).
    segments: bool,
}

impl Sender {
    /// Opens the socket. `ttl` applies to multicast only: a unicast address is meant to be reached.
    pub fn open(group: SocketAddr, interface: &Interface, ttl: u8) -> anyhow::Result<Sender> {
        let open = || -> io::Result<Socket> {
            let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
            if group.is_ipv4() {
                socket.set_multicast_ttl_v4(ttl.into())?;
                socket.set_broadcast(true)?;
            } else {
                socket.set_multicast_hops_v6(ttl.into())?;
            }
            match (group.ip(), interface.address) {
                _ if interface.by_route => {}
                (IpAddr::V6(ip), _) if ip.is_multicast() => {
                    socket.set_multicast_if_v6(interface.index)?
                }
                (ip, Some(IpAddr::V4(own))) if ip.is_multicast() => {
                    socket.set_multicast_if_v4(&own)?
                }
                _ => socket.bind_device(Some(interface.name.as_bytes()))?,
            }
            Ok(socket)
        };
        let socket = open()
            .with_context(|| format!("cannot send to {group} on {interface}; see --interface"))?;
        let segments = getsockopt(&socket, sockopt::UdpGsoSegment).is_ok();
        Ok(Sender {
            socket,
            group: interface.scoped(group).into(),
            segments,
        })
    }

    /// Sends `batch` as datagrams of `datagram_len` bytes.
    pub fn send(&mut self, batch: &[u8], datagram_len: usize) -> io::Result<()> {
        if self.segments && batch.len() > datagram_len {
            match self.send_message(
                batch,
                &[ControlMessage::UdpGsoSegments(&(datagram_len as u16))],
            ) {
                Err(cause @ (Errno::EIO | Errno::EINVAL | Errno::EMSGSIZE)) => {
                    tracing::warn!(
                        "sending datagrams singly, as the interface refused a batch ({cause}); is --mtu above its MTU?"
                    );
                    self.segments = false;
                }
                result => return Ok(result?),
            }
        }
        Ok(batch
            .chunks(datagram_len)
            .try_for_each(|datagram| self.send_message(datagram, &[]))?)
    }

    fn send_message(&self, bytes: &[u8], control: &[ControlMessage]) -> nix::Result<()> {
        loop {
            let parts = [IoSlice::new(bytes)];
            match sendmsg(
                self.socket.as_raw_fd(),
                &parts,
                control,
                MsgFlags::empty(),
                Some(&self.group),
            ) {
                Err(Errno::EINTR) => {}
                result => return result.map(drop),
            }
        }
    }
}
