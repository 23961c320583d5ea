//! Receiving datagrams in batches, and counting those that the kernel had to drop.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, bail};
use nix::libc;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockFilter, Socket, Type};

use super::Interface;
use super::system::{self, Message, SLOT_LEN, SLOTS};
use crate::exit::WrongCall;

/// What is asked for until the rate is known.
const FIRST_BUFFER_LEN: usize = 8 << 20;
/// How long [`Receiver::receive`] waits.
const PATIENCE: Duration = Duration::from_millis(250);
/// The weight that a message keeps in the mean size when one more comes.
const RECENCY: f64 = 0.999;

/// Where a client listens.
#[derive(Clone, Debug)]
pub struct Membership {
    /// A multicast group, or a unicast address of this host.
    pub group: SocketAddr,
    /// A unicast address needs none.
    pub interface: Option<Interface>,
    /// The only sender to hear.
    pub source: Option<IpAddr>,
}

impl Membership {
    /// Checks the flags against each other, and chooses the interface.
    pub fn choose(
        group: SocketAddr,
        interface: Option<&str>,
        source: Option<IpAddr>,
    ) -> anyhow::Result<Membership> {
        let mut membership = Membership::on_any_interface(group, source)?;
        if group.ip().is_multicast() || interface.is_some() {
            membership.interface = Some(Interface::choose(interface, group)?);
        }
        Ok(membership)
    }

    pub(super) fn on_any_interface(
        group: SocketAddr,
        source: Option<IpAddr>,
    ) -> anyhow::Result<Membership> {
        let is_multicast = group.ip().is_multicast();
        if source.is_some_and(|source| {
            !is_multicast || source.is_multicast() || source.is_ipv4() != group.is_ipv4()
        }) {
            bail!(WrongCall("--source needs a multicast --group, and is the server's address in the same family".into()));
        }
        Ok(Membership {
            group,
            interface: None,
            source,
        })
    }

    fn join(&self) -> io::Result<Socket> {
        let Membership {
            group,
            interface,
            source,
        } = self;
        let socket = Socket::new(Domain::for_address(*group), Type::DGRAM, None)?;
        // A second listener on a unicast port would silently take the first one's packets.
        socket.set_reuse_address(group.ip().is_multicast())?;
        socket.set_read_timeout(Some(PATIENCE))?;
        // IPv6 matches a membership by group alone, and unicast has none. Kernels before 5.7 refuse.
        if let Some(interface) = interface
            .as_ref()
            .filter(|_| group.is_ipv6() || !group.ip().is_multicast())
        {
            let _ = socket.bind_device(Some(interface.name.as_bytes()));
        }
        socket.bind(
            &interface
                .as_ref()
                .map_or(*group, |interface| interface.scoped(*group))
                .into(),
        )?;
        let Some(interface) = interface.as_ref().filter(|_| group.ip().is_multicast()) else {
            return Ok(socket);
        };
        // qemu-user lacks both, and kernels before 4.20 the second.
        let _ = match group.ip() {
            IpAddr::V4(_) => socket.set_multicast_all_v4(false),
            IpAddr::V6(_) => socket.set_multicast_all_v6(false),
        };
        match (group.ip(), source) {
            (ip, Some(source)) => system::join_source(&socket, ip, *source, interface.index)?,
            (IpAddr::V4(ip), None) => socket
                .join_multicast_v4_n(&ip, &InterfaceIndexOrAddress::Index(interface.index))
                .or_else(|error| match interface.address {
                    // qemu-user garbles the index for 64-bit programs.
                    Some(IpAddr::V4(own)) => socket.join_multicast_v4(&ip, &own),
                    _ => Err(error),
                })?,
            (IpAddr::V6(ip), None) => socket.join_multicast_v6(&ip, interface.index)?,
        }
        Ok(socket)
    }
}

impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "group {}", self.group)?;
        self.source
            .map_or(Ok(()), |source| write!(f, " from {source}"))?;
        self.interface
            .as_ref()
            .map_or(Ok(()), |interface| write!(f, " on interface {interface}"))
    }
}

/// A socket that has joined one group. It never sends.
pub struct Receiver {
    pub(crate) socket: Socket,
    pub(crate) membership: Membership,
    /// Only the parts that datagrams reach take memory.
    slots: Vec<u8>,
    messages: Vec<Message>,
    /// `None` if the kernel's count includes what was dropped on purpose.
    drops_seen: Option<u32>,
    /// The datagrams and the messages lately received. With GRO, a drop is one of a whole message.
    recent: (f64, f64),
}

impl Receiver {
    /// Joins a multicast group, or listens on a unicast address.
    pub fn open(membership: Membership) -> anyhow::Result<Receiver> {
        let socket = membership.join().with_context(|| {
            format!(
                "cannot receive on {}; see --group and --interface",
                membership.group
            )
        })?;
        // Reception works without either.
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        let _ = setsockopt(&socket, sockopt::RxqOvfl, &1);
        let receiver = Receiver {
            socket,
            membership,
            slots: vec![0; SLOTS * SLOT_LEN],
            messages: Vec::new(),
            drops_seen: Some(0),
            recent: (0.0, 0.0),
        };
        receiver.ask_for_buffer(FIRST_BUFFER_LEN);
        Ok(receiver)
    }

    /// Asks for a socket buffer of at least `len` bytes, and gives the length granted.
    pub fn ask_for_buffer(&self, len: usize) -> usize {
        let len = len.max(FIRST_BUFFER_LEN);
        // Only a privileged process may go beyond `rmem_max`. If neither works, the result shows it.
        if setsockopt(&self.socket, sockopt::RcvBufForce, &len).is_err() {
            let _ = self.socket.set_recv_buffer_size(len);
        }
        // The kernel reports twice what it granted.
        self.socket.recv_buffer_size().unwrap_or(0) / 2
    }

    /// Lets the kernel discard what arrives for a while, which costs this process nothing.
    pub fn doze(&mut self, time: Duration) {
        let accept_nothing = [SockFilter::new(
            (libc::BPF_RET | libc::BPF_K) as u16,
            0,
            0,
            0,
        )];
        if self.socket.attach_filter(&accept_nothing).is_ok() {
            std::thread::sleep(time);
            while self.socket.set_nonblocking(true).is_ok()
                && self.receive().is_ok_and(|_| !self.messages.is_empty())
            {}
            self.drops_seen = None;
            // Neither fails on an open socket that has a filter.
            let _ = self
                .socket
                .set_nonblocking(false)
                .and_then(|()| self.socket.detach_filter());
        }
    }

    /// Waits a moment for datagrams, and gives how many the kernel has dropped since the last call.
    ///
    /// The kernel counts coalesced datagrams as one, so this is an estimate from those that came.
    pub fn receive(&mut self) -> io::Result<u32> {
        self.messages.clear();
        match system::receive_many(&self.socket, &mut self.slots, &mut self.messages) {
            Err(error)
                if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return Err(error);
            }
            _ => {}
        }
        let Some(last) = self.messages.last() else {
            return Ok(0);
        };
        let total = last.drops.unwrap_or(0);
        for message in &self.messages {
            let datagrams = message.len.div_ceil(message.stride.max(1)).max(1) as f64;
            self.recent = (
                self.recent.0 * RECENCY + datagrams,
                self.recent.1 * RECENCY + 1.0,
            );
        }
        let dropped = self
            .drops_seen
            .replace(total)
            .map_or(0, |seen| total.wrapping_sub(seen));
        Ok((f64::from(dropped) * self.recent.0 / self.recent.1).round() as u32)
    }

    /// What the last call brought.
    pub fn datagrams(&self) -> impl Iterator<Item = &[u8]> {
        let slots = self.slots.chunks(SLOT_LEN).zip(&self.messages);
        slots.flat_map(|(slot, message)| slot[..message.len].chunks(message.stride.max(1)))
    }

    /// Whether the last call may have left datagrams in the socket.
    pub fn is_behind(&self) -> bool {
        self.messages.len() == SLOTS
    }

    /// Waits a moment for a datagram, and gives its sender without taking it.
    pub fn next_sender(&self) -> Option<IpAddr> {
        Some(self.socket.peek_sender().ok()?.as_socket()?.ip())
    }
}

#[cfg(test)]
mod tests {
    use super::super::Sender;
    use super::*;

    #[test]
    fn drops_count_datagrams_even_if_the_kernel_coalesces_them() {
        let any_port = Membership::choose(([127, 0, 0, 1], 0).into(), None, None).unwrap();
        let mut receiver = Receiver::open(any_port).unwrap();
        receiver.socket.set_recv_buffer_size(100_000).unwrap();
        let address = receiver.socket.local_addr().unwrap().as_socket().unwrap();
        let loopback = Interface::choose(Some("lo"), address).unwrap();
        let mut sender = Sender::open(address, loopback, 1).unwrap();
        let (mut received, mut dropped) = (0, 0);
        // The count of drops comes with the next message that gets through.
        for batches in [99, 1] {
            (0..batches).for_each(|_| sender.send(&[0; 20_000], 1000).unwrap());
            while let (drops, count @ 1..) =
                (receiver.receive().unwrap(), receiver.datagrams().count())
            {
                (received, dropped) = (received + count, dropped + drops as usize);
            }
        }
        assert!(
            dropped > 1000 && received + dropped == 2000,
            "{received} {dropped}"
        );
    }
}
