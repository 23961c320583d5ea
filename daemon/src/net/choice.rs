//! Finding the interface that the user meant, again and again while the network changes.

use std::net::SocketAddr;

use super::Interface;
use crate::runtime::is_service;

/// The value of `--interface`, or its absence, and the interface that it first led to.
pub struct InterfaceChoice {
    given: Option<String>,
    group: SocketAddr,
    first: Option<Interface>,
}

impl InterfaceChoice {
    /// Fails if there is no such interface, except in a service, which may start before it appears.
    pub fn new(given: Option<&str>, group: SocketAddr) -> anyhow::Result<InterfaceChoice> {
        let first = match Interface::choose(given, group) {
            Err(_) if is_service() => None,
            first => Some(first?),
        };
        Ok(InterfaceChoice {
            given: given.map(String::from),
            group,
            first,
        })
    }

    /// The interface as it is now.
    ///
    /// Multicast stays on the first one for as long as that exists: a link that goes down loses its
    /// routes, and the default route would carry the broadcast into another network.
    pub fn find(&mut self) -> anyhow::Result<Interface> {
        let anew = || Interface::choose(self.given.as_deref(), self.group);
        let Some(first) = &self.first else {
            return Ok(self.first.insert(anew()?).clone());
        };
        if self.given.is_none()
            && !self.group.ip().is_multicast()
            && let Ok(routed @ Interface { by_route: true, .. }) = anew()
        {
            return Ok(routed);
        }
        first.again(self.group).or_else(|gone| anew().or(Err(gone)))
    }
}
