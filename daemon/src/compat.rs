//! Earlier calls, for programs that were written against them.

use std::net::SocketAddr;

use crate::net::{Receiver, Sender};

impl Receiver {
    /// Leaves the group and joins it anew, which finds an interface that has returned.
    #[deprecated(
        note = "use `Subscription`, which also tells the switches if the host has several members"
    )]
    pub fn rejoin(&mut self) -> anyhow::Result<()> {
        let mut membership = self.membership.clone();
        let group = membership.group;
        if let Some(interface) = membership
            .interface
            .as_mut()
            .filter(|_| group.ip().is_multicast())
        {
            *interface = interface.again(group)?;
            let idle = socket2::Socket::new(
                socket2::Domain::for_address(group),
                socket2::Type::DGRAM,
                None,
            )?;
            idle.set_read_timeout(self.socket.read_timeout()?)?;
            self.socket = idle;
            *self = Receiver::open(membership)?;
        }
        Ok(())
    }
}

impl Sender {
    /// Opens the socket anew, which finds an interface that was removed and has returned.
    #[deprecated(note = "open a new `Sender` on what `InterfaceChoice` finds")]
    pub fn reopen(&mut self) -> anyhow::Result<()> {
        let group = SocketAddr::new(self.group.ip(), self.group.port());
        *self = Sender::open(group, self.interface().again(group)?, self.ttl)?;
        Ok(())
    }
}
