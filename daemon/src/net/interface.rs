//! Choosing the network interface.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, anyhow, bail};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::{InterfaceFlags, if_indextoname};

use super::route;
use crate::exit::WrongCall;

/// A network interface, and its address in the group's family if it has one.
#[derive(Clone, Debug, PartialEq, Eq)]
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
        let routed = route::interface_index(group.ip())
            .and_then(|index| named(if_indextoname(index).ok()?.to_str().ok()?));
        if let Some(routed) = routed {
            return Ok(Interface {
                address: route::source_address(group).or(routed.address),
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

    /// The same interface as it is now: it may have been made again, or have another address.
    pub fn again(&self, group: SocketAddr) -> anyhow::Result<Interface> {
        let found = Interface::choose(Some(&self.name), group)
            .map_err(|_| anyhow!("the interface {} has gone", self.name))?;
        let is_still_here = |address: &IpAddr| {
            let mut listed = if_addrs::get_if_addrs().into_iter().flatten();
            listed.any(|entry| entry.ip() == *address)
        };
        Ok(Interface {
            address: self.address.filter(is_still_here).or(found.address),
            ..found
        })
    }

    /// Its name, such as `eth0`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it is switched on and has a carrier.
    pub fn is_up(&self) -> bool {
        self.fault().is_none()
    }

    /// Why it carries nothing, if the kernel knows.
    pub fn fault(&self) -> Option<String> {
        let entry = getifaddrs()
            .ok()?
            .find(|entry| entry.interface_name == self.name);
        let state = match entry.map(|entry| entry.flags) {
            None => "has gone",
            Some(flags) if !flags.contains(InterfaceFlags::IFF_UP) => "is down",
            Some(flags) if !flags.contains(InterfaceFlags::IFF_RUNNING) => "has no carrier",
            Some(_) => return None,
        };
        Some(format!("the interface {} {state}", self.name))
    }

    /// The bytes that have left through it, for all programs, if its driver counts them.
    pub(super) fn sent_bytes(&self) -> Option<u64> {
        const SENT_BYTES_COLUMN: usize = 8;
        // Unlike /sys, this file follows the network namespace.
        let table = std::fs::read_to_string("/proc/net/dev").ok()?;
        let mut rows = table.lines().filter_map(|row| row.rsplit_once(':'));
        let (_, counts) = rows.find(|(name, _)| name.trim() == self.name)?;
        let count = counts.split_whitespace().nth(SENT_BYTES_COLUMN)?;
        count.parse().ok().filter(|&count| count > 0)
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

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.address
            .map_or(Ok(()), |address| write!(f, " ({address})"))
    }
}
