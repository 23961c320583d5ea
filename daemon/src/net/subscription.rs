//! A membership that outlasts its interface, and the switches' memory of it.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::anyhow;

use super::{InterfaceChoice, Membership, Receiver};
use crate::runtime::is_service;

/// The kernel reports a join only if no socket of the host is a member. So all clients leave at the
/// same multiples of this time on the host's clock, and stay away until the slowest has left.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);
const ABSENCE: Duration = Duration::from_millis(100);

/// Where a client wants to listen, and its socket while it has one.
pub struct Subscription {
    membership: Membership,
    /// A unicast address needs none.
    choice: Option<InterfaceChoice>,
    socket: anyhow::Result<Receiver>,
}

impl Subscription {
    /// Fails if it cannot listen, except in a service, which may start before the network does.
    pub fn open(
        group: SocketAddr,
        interface: Option<&str>,
        source: Option<IpAddr>,
    ) -> anyhow::Result<Subscription> {
        let mut membership = Membership::on_any_interface(group, source)?;
        let mut choice = (group.ip().is_multicast() || interface.is_some())
            .then(|| InterfaceChoice::new(interface, group))
            .transpose()?;
        let socket = match join(&mut membership, &mut choice) {
            Err(error) if !is_service() => return Err(error),
            socket => socket,
        };
        Ok(Subscription {
            membership,
            choice,
            socket,
        })
    }

    /// Where it last listened.
    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    /// The socket, unless it could not be opened.
    pub fn socket(&mut self) -> Option<&mut Receiver> {
        self.socket.as_mut().ok()
    }

    /// Why nothing can arrive, as far as this host knows.
    pub fn fault(&self) -> Option<String> {
        match &self.socket {
            Ok(_) => self.membership.interface.as_ref()?.fault(),
            Err(error) => Some(format!("{error:#}")),
        }
    }

    /// How long to wait before [`Subscription::renew`], so that the host's clients do it together.
    pub fn time_to_renewal() -> Duration {
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        let past = now.unwrap_or_default().as_micros() % RENEWAL_INTERVAL.as_micros();
        RENEWAL_INTERVAL - Duration::from_micros(past as u64)
    }

    /// Leaves the group and joins it anew, which tells the switches and finds a returned interface.
    pub fn renew(&mut self) {
        self.socket = Err(anyhow!("it is joining the group again"));
        if self.membership.group.ip().is_multicast() {
            std::thread::sleep(ABSENCE);
        }
        self.socket = join(&mut self.membership, &mut self.choice);
    }
}

fn join(
    membership: &mut Membership,
    choice: &mut Option<InterfaceChoice>,
) -> anyhow::Result<Receiver> {
    membership.interface = choice.as_mut().map(InterfaceChoice::find).transpose()?;
    Receiver::open(membership.clone())
}
