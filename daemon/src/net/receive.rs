//! Receiving datagrams, and counting those that the kernel had to drop.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::Interface;

const SOCKET_BUFFER_LEN: usize = 8 << 20;

/// Datagrams that arrived together. All but the last have one length.
pub struct Datagrams {
    bytes: Vec<u8>,
    stride: usize,
}

impl Datagrams {
    /// Each datagram.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.bytes.chunks(self.stride.max(1))
    }

    /// Their length together.
    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }
}

/// A socket that has joined one group. It never sends.
pub struct Receiver {
    socket: Socket,
    buffer: Vec<u8>,
    control: Vec<u8>,
    drops_seen: u32,
}

impl Receiver {
    /// Joins a multicast group on `interface`, or without one listens on a unicast address.
    pub fn open(group: SocketAddr, interface: Option<&Interface>) -> anyhow::Result<Receiver> {
        let open = || -> io::Result<Socket> {
            let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
            // A second listener on a unicast port would silently take the first one's packets.
            socket.set_reuse_address(group.ip().is_multicast())?;
            socket.set_recv_buffer_size(SOCKET_BUFFER_LEN)?;
            socket.bind(
                &interface
                    .map_or(group, |interface| interface.scoped(group))
                    .into(),
            )?;
            match (group.ip(), interface) {
                (IpAddr::V4(ip), Some(interface)) if ip.is_multicast() => {
                    socket.set_multicast_all_v4(false)?;
                    socket.join_multicast_v4_n(
                        &ip,
                        &InterfaceIndexOrAddress::Index(interface.index),
                    )?;
                }
                (IpAddr::V6(ip), Some(interface)) if ip.is_multicast() => {
                    socket.join_multicast_v6(&ip, interface.index)?
                }
                _ => {}
            }
            Ok(socket)
        };
        let socket = open()
            .with_context(|| format!("cannot receive on {group}; see --group and --interface"))?;
        // Reception works without either.
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        let _ = setsockopt(&socket, sockopt::RxqOvfl, &1);
        Ok(Receiver {
            socket,
            buffer: vec![0; 1 << 16],
            control: nix::cmsg_space!(u32, u32),
            drops_seen: 0,
        })
    }

    /// What to do about drops, if the kernel gave a smaller buffer than was asked for.
    pub fn buffer_advice(&self) -> Option<String> {
        // The kernel reports twice what it granted.
        let granted = self.socket.recv_buffer_size().ok()? / 2;
        (granted < SOCKET_BUFFER_LEN).then(|| {
            format!("the socket's buffer is {granted} bytes; raise it with `sysctl net.core.rmem_max={SOCKET_BUFFER_LEN}`")
        })
    }

    /// Waits for datagrams. Also gives how many the kernel has dropped since the last call.
    pub fn receive(&mut self) -> io::Result<(Datagrams, u32)> {
        let mut parts = [IoSliceMut::new(&mut self.buffer)];
        let (len, stride, drops) = loop {
            let message = match recvmsg::<()>(
                self.socket.as_raw_fd(),
                &mut parts,
                Some(&mut self.control),
                MsgFlags::empty(),
            ) {
                Err(Errno::EINTR) => continue,
                result => result?,
            };
            let (mut stride, mut drops) = (message.bytes, self.drops_seen);
            for control in message.cmsgs()? {
                match control {
                    ControlMessageOwned::UdpGroSegments(len) => stride = len as usize,
                    ControlMessageOwned::RxqOvfl(total) => drops = total,
                    _ => {}
                }
            }
            break (message.bytes, stride, drops);
        };
        let new_drops = drops.wrapping_sub(std::mem::replace(&mut self.drops_seen, drops));
        Ok((
            Datagrams {
                bytes: self.buffer[..len].to_vec(),
                stride,
            },
            new_drops,
        ))
    }
}
