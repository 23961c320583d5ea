//! The thread that sends: the clock and the socket around the transmitter.

use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bdisk_daemon::log::Throttle;
use bdisk_daemon::net::Sender;
use bdisk_daemon::runtime::lock;
use bdisk_protocol::{Rate, Secret, SecretKey};
use tracing::{info, warn};

use crate::metrics::Metrics;
use crate::pack::Store;
use crate::plan::Edition;
use crate::transmit::{Batch, Pacer, Standing, Transmitter};
use crate::update::Changes;

/// How often a failing socket is opened anew, and how long it must work to count as recovered.
const RETRY: Duration = Duration::from_secs(1);
const MTU_CHECK: Duration = Duration::from_secs(10);
/// Even at the slowest rate, a new edition is taken up within this time.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// A batch that is due within this time goes at once, since a sleep costs more than sending it.
const SHORTEST_SLEEP: Duration = Duration::from_micros(400);

#[derive(Default)]
struct Shared {
    next: Option<Arc<Edition>>,
    standing: Standing,
    link_fault: Option<String>,
}

/// Where the other threads meet the one that sends.
#[derive(Default)]
pub(crate) struct Antenna {
    shared: Mutex<Shared>,
    switched: Condvar,
}

impl Antenna {
    pub(crate) fn standing(&self) -> Standing {
        lock(&self.shared).standing
    }

    /// Why nothing can be sent, if so.
    pub(crate) fn link_fault(&self) -> Option<String> {
        lock(&self.shared).link_fault.clone()
    }

    /// Returns when the edition before it needs its pages no more.
    pub(crate) fn switch_to(&self, edition: Arc<Edition>) {
        let mut shared = lock(&self.shared);
        shared.next = Some(edition);
        self.switched.notify_all();
        drop(
            self.switched
                .wait_while(shared, |shared| shared.next.is_some()),
        );
    }

    /// Publishes how far the edition on air has got, or gives the one that replaces it.
    fn exchange(&self, standing: Option<Standing>) -> Option<Arc<Edition>> {
        let waiting = self.switched.wait_while(lock(&self.shared), |shared| {
            standing.is_none() && shared.next.is_none()
        });
        let mut shared = waiting.unwrap_or_else(PoisonError::into_inner);
        let next = shared.next.take().inspect(|_| self.switched.notify_all());
        shared.standing = standing.filter(|_| next.is_none()).unwrap_or_default();
        next
    }
}

pub(crate) struct Broadcast {
    pub(crate) antenna: Arc<Antenna>,
    pub(crate) link: Link,
    pub(crate) store: Arc<Store>,
    pub(crate) changes: Arc<Changes>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) key: SecretKey,
    pub(crate) secret: Option<Secret>,
    pub(crate) rate: Rate,
}

impl Broadcast {
    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let (mut pacer, mut started) = (Pacer::new(self.rate), None);
        let (mut batch, mut page_faults) = (Batch::default(), Throttle::default());
        let mut on_air: Option<Transmitter> = None;
        loop {
            if let Some(edition) = self
                .antenna
                .exchange(on_air.as_ref().map(Transmitter::standing))
            {
                on_air = Some(Transmitter::new(
                    edition,
                    self.key.clone(),
                    self.secret.clone(),
                    &mut rand::rng(),
                ));
            }
            let started = *started.get_or_insert_with(Instant::now);
            let due_in = || pacer.ready_at().saturating_sub(started.elapsed());
            let Some(transmitter) = on_air.as_mut().filter(|_| due_in() <= 2 * LONGEST_SLEEP)
            else {
                std::thread::sleep(LONGEST_SLEEP);
                continue;
            };
            transmitter.fill(&mut batch, |page| {
                let loaded = self.store.load(page).inspect_err(|error| {
                    self.changes.note();
                    if page_faults.allows() {
                        warn!("{error:#}; packing that page again");
                    }
                });
                loaded.ok()
            });
            std::thread::sleep(
                Some(due_in())
                    .filter(|&time| time > SHORTEST_SLEEP)
                    .unwrap_or_default(),
            );
            if !batch.datagrams.is_empty() {
                if self.link.send(&batch, &self.antenna) {
                    self.metrics.on_sent(&batch);
                } else {
                    self.metrics.send_errors.inc();
                }
            }
            pacer.on_sent(started.elapsed(), batch.link_bytes);
        }
    }
}

/// A socket that outlasts its interface, and logs each outage once.
pub(crate) struct Link {
    sender: Sender,
    group: SocketAddr,
    mtu: u32,
    /// The last path MTU that was too small, and when to look again.
    small_mtu: Option<u32>,
    check_at: Instant,
    /// When the outage began, and when a send last failed.
    outage: Option<(Instant, Instant)>,
    outages: Throttle,
    is_logged: bool,
}

impl Link {
    pub(crate) fn new(sender: Sender, group: SocketAddr, mtu: u16) -> Link {
        Link {
            sender,
            group,
            mtu: mtu.into(),
            small_mtu: None,
            check_at: Instant::now(),
            outage: None,
            outages: Throttle::default(),
            is_logged: false,
        }
    }

    /// Says whether the batch went out.
    fn send(&mut self, batch: &Batch, antenna: &Antenna) -> bool {
        let now = Instant::now();
        if now >= self.check_at {
            self.check();
            self.check_at = now
                + if self.outage.is_some() {
                    RETRY
                } else {
                    MTU_CHECK
                };
        }
        let sent = self.sender.send(&batch.datagrams, batch.datagram_len);
        match (&sent, self.outage) {
            (Ok(()), Some((began, failed))) if now - failed > RETRY => {
                if self.is_logged {
                    info!("sending again, after {} s", (failed - began).as_secs());
                }
                (self.outage, lock(&antenna.shared).link_fault) = (None, None);
            }
            (Ok(()), _) => {}
            (Err(_), Some((began, _))) => self.outage = Some((began, now)),
            (Err(error), None) => {
                let fault = format!(
                    "cannot send to {} on {}: {error}",
                    self.group,
                    self.sender.interface()
                );
                self.is_logged = self.outages.allows();
                if self.is_logged {
                    warn!("{fault}; still trying");
                }
                (self.outage, self.check_at) = (Some((now, now)), now + RETRY);
                lock(&antenna.shared).link_fault = Some(fault);
            }
        }
        sent.is_ok()
    }

    fn check(&mut self) {
        let small_mtu = self.sender.path_mtu().filter(|&path| path < self.mtu);
        let has_changed = small_mtu != std::mem::replace(&mut self.small_mtu, small_mtu);
        if let Some(path) = small_mtu.filter(|_| has_changed) {
            warn!(
                "the path MTU on {} is {path}, below --mtu {}, so packets go in fragments; restart with --mtu {path}",
                self.sender.interface(),
                self.mtu
            );
        }
        // A new socket also tries offload again. If the interface is not back yet, sends go on failing.
        if self.outage.is_some() || has_changed {
            let _ = self.sender.reopen();
        }
    }
}
