//! Choosing the network interface.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::{Context, anyhow, bail};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;

use crate::exit::WrongCall;

/// A network interface, and its address in the group's family if it has one.
#[derive(Clone, Debug)]
pub struct Interface {
    pub(super) name: String,
    pub(super) index: u32,
    pub(super) address: Option<IpAddr>,
    /// Whether the routing table leads there by itself.
    pub(super) by_route: bool,
}

impl Interface {
    /// The interface with the `given` name or address. Without one, that of the route to `group`,
    /// or else the only one there is besides loopback.
    pub fn choose(given: Option<&str>, group: SocketAddr) -> anyhow::Result<Interface> {
        let listed = if_addrs::get_if_addrs().context("cannot list the network interfaces")?;
        let names = |keep: &dyn Fn(&if_addrs::Interface) -> bool| {
            let mut names: Vec<&str> = listed
                .iter()
                .filter(|entry| keep(entry))
                .map(|entry| &*entry.name)
                .collect();
            names.sort_unstable();
            names.dedup();
            names
        };
        let in_family = |address: &IpAddr| address.is_ipv4() == group.is_ipv4();
        let named = |name: &str| {
            let own = listed.iter().filter(|entry| entry.name == name);
            Some(Interface {
                index: nix::net::if_::if_nametoindex(name).ok()?,
                address: own.map(if_addrs::Interface::ip).find(in_family),
                name: name.into(),
                by_route: false,
            })
        };
        let with_address = |address: IpAddr| {
            let found = named(names(&|entry| entry.ip() == address).first()?)?;
            Some(Interface {
                address: Some(address).filter(in_family).or(found.address),
                ..found
            })
        };
        let choices = names(&|_| true).join(", ");
        if let Some(given) = given {
            let found = given.parse().map_or_else(|_| named(given), with_address);
            let unknown = || {
                WrongCall(format!(
                    "--interface {given:?} is no interface of this host, which has: {choices}"
                ))
            };
            return Ok(found.ok_or_else(unknown)?);
        }
        if let Some(routed) = source_address(group).and_then(with_address) {
            return Ok(Interface {
                by_route: true,
                ..routed
            });
        }
        let outward = names(&|entry| !entry.is_loopback() && in_family(&entry.ip()));
        match outward[..] {
            [only] => named(only).with_context(|| format!("the interface {only} has gone")),
            _ => bail!(
                "no route leads to {}; choose an interface with --interface ({choices})",
                group.ip()
            ),
        }
    }

    /// Every interface that has an address.
    pub fn all(group: SocketAddr) -> Vec<Interface> {
        let mut names: Vec<_> = if_addrs::get_if_addrs()
            .into_iter()
            .flatten()
            .map(|entry| entry.name)
            .collect();
        names.sort_unstable();
        names.dedup();
        names
            .iter()
            .filter_map(|name| Interface::choose(Some(name), group).ok())
            .collect()
    }

    /// The same interface as it is now: it may have been removed and made again.
    pub fn again(&self, group: SocketAddr) -> anyhow::Result<Interface> {
        let found = Interface::choose(Some(&self.name), group)
            .map_err(|_| anyhow!("the interface {} has gone", self.name))?;
        Ok(match found.address {
            Some(_) if found.index == self.index && self.address.is_some() => self.clone(),
            _ => found,
        })
    }

    /// Its name, such as `eth0`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it is switched on and has a carrier.
    pub fn is_up(&self) -> bool {
        let up = InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING;
        getifaddrs()
            .into_iter()
            .flatten()
            .any(|entry| entry.interface_name == self.name && entry.flags.contains(up))
    }

    /// `address`, with this interface as its scope if it needs one.
    pub(super) fn scoped(&self, mut address: SocketAddr) -> SocketAddr {
        if let SocketAddr::V6(address) = &mut address
            && address.scope_id() == 0
        {
            address.set_scope_id(self.index);
        }
        address
    }
}

/// The address that this host would send to `group` from, if a route leads there.
///
/// Connecting a UDP socket consults the routing table and sends nothing.
fn source_address(group: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr = if group.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let probe = UdpSocket::bind((any, 0)).ok()?;
    probe.connect(group).ok()?;
    Some(probe.local_addr().ok()?.ip())
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.address
            .map_or(Ok(()), |address| write!(f, " ({address})"))
    }
}
