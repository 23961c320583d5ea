//! A socket that follows its interface, and says what is wrong with the link.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bdisk_daemon::log::is_news;
use bdisk_daemon::net::{InterfaceChoice, Sender};
use bdisk_daemon::runtime::{is_service, lock};
use bdisk_protocol::Rate;
use tracing::{info, warn};

use super::Link;
use super::throughput::{Throughput, Totals};
use crate::options::Options;
use crate::sender::Batch;
use crate::status::Status;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct UdpLink {
    status: Arc<Status>,
    choice: InterfaceChoice,
    group: SocketAddr,
    ttl: u8,
    mtu: u16,
    rate: Rate,
    socket: Option<Sender>,
    path_mtu: Option<u32>,
    /// Of the last send.
    error: Option<std::io::Error>,
    opened: Instant,
    check_at: Instant,
    totals: Totals,
    throughput: Throughput,
}

impl UdpLink {
    /// Fails if it cannot send, except in a service, which may start before the network does.
    pub(super) fn open(options: &Options, status: Arc<Status>) -> anyhow::Result<UdpLink> {
        let mut link = UdpLink {
            status,
            choice: InterfaceChoice::new(options.interface.as_deref(), options.group)?,
            group: options.group,
            ttl: options.ttl,
            mtu: options.link.mtu,
            rate: options.rate,
            socket: None,
            path_mtu: None,
            error: None,
            opened: Instant::now(),
            check_at: Instant::now(),
            totals: Totals::default(),
            throughput: Throughput::new(options.rate, options.link.mtu),
        };
        match link.follow_interface() {
            Err(error) if !is_service() => Err(error),
            _ => Ok(link),
        }
    }

    fn send_all(&mut self, batch: &Batch) {
        self.totals.link_bytes += batch.link_bytes;
        let mut datagrams = &batch.datagrams[..];
        while !datagrams.is_empty() {
            self.check();
            let Some(socket) = &mut self.socket else {
                return self.status.metrics.send_errors.inc();
            };
            match socket.send_some(datagrams, batch.datagram_len) {
                Ok(rest) => {
                    self.totals.payload_bytes += (datagrams.len() - rest.len()) as u64;
                    (datagrams, self.error) = (rest, None);
                }
                Err(error) => {
                    self.error = Some(error);
                    return self.status.metrics.send_errors.inc();
                }
            }
        }
        if !batch.datagrams.is_empty() {
            self.status.metrics.on_sent(batch);
        }
    }

    fn follow_interface(&mut self) -> anyhow::Result<()> {
        let old = self.socket.take();
        let interface = self.choice.find()?;
        let path_mtu = old.as_ref().and_then(Sender::path_mtu);
        let has_new_mtu = std::mem::replace(&mut self.path_mtu, path_mtu) != path_mtu;
        if let Some(path) = path_mtu.filter(|&path| path < self.mtu.into()) {
            let line = format!(
                "the path MTU on {} is {path}, below --mtu {}, so packets go in fragments; restart with --mtu {path}",
                interface.name(),
                self.mtu
            );
            if is_news(&line) {
                warn!("{line}");
            }
        }
        let name = interface.to_string();
        let before = lock(&self.status.interface).replace(name.clone());
        if before.is_some_and(|before| before != name) {
            info!("now sending on interface {name}");
        }
        // A new socket also tries offload again.
        let kept =
            old.filter(|old| *old.interface() == interface && self.error.is_none() && !has_new_mtu);
        self.socket = Some(kept.map_or_else(|| Sender::open(self.group, interface, self.ttl), Ok)?);
        Ok(())
    }

    fn outage(&self) -> Option<String> {
        let socket = self.socket.as_ref()?;
        let name = socket.interface().name();
        let no_address =
            || format!("the interface {name} has no IPv4 address, so receivers drop its packets");
        let refused = |error| format!("cannot send to {} on {name}: {error}", self.group);
        (socket.interface().fault())
            .or_else(|| socket.lacks_address().then(no_address))
            .or_else(|| self.error.as_ref().map(refused))
    }

    fn slowness(&mut self) -> Option<String> {
        let interface = self.socket.as_ref()?.interface();
        let share = self.throughput.shortfall(Totals {
            time: self.opened.elapsed(),
            interface_bytes: self.socket.as_ref()?.interface_bytes(),
            ..self.totals
        })?;
        Some(format!(
            "only {:.0}% of {} gets out on {}: the link or this host is too slow; lower --rate",
            100.0 * share,
            self.rate,
            interface.name()
        ))
    }
}

impl Link for UdpLink {
    fn check(&mut self) {
        if Instant::now() < self.check_at {
            return;
        }
        self.check_at = Instant::now() + CHECK_INTERVAL;
        let outage = match self.follow_interface() {
            Ok(()) => self.outage(),
            Err(error) => Some(format!("{error:#}")),
        };
        if outage.is_some() || self.totals.link_bytes == 0 {
            self.throughput.reset();
        }
        let fault = outage.or_else(|| self.slowness());
        self.status.set_link_fault(fault);
    }

    fn send(&mut self, batch: &Batch) -> anyhow::Result<u64> {
        self.send_all(batch);
        Ok(batch.link_bytes)
    }
}
