//! The thread that sends: the clock and the socket around the transmitter.

use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use bdisk_daemon::log::Throttle;
use bdisk_daemon::runtime::lock;
use bdisk_protocol::{Rate, Secret, SecretKey};
use tracing::warn;

use crate::link::UdpLink;
use crate::metrics::Metrics;
use crate::pack::Store;
use crate::plan::Edition;
use crate::transmit::{Batch, Pacer, Standing, Transmitter};
use crate::update::Changes;

/// Even at the slowest rate, a new edition is taken up within this time.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// A batch that is due within this time goes at once, since a sleep costs more than sending it.
const SHORTEST_SLEEP: Duration = Duration::from_micros(400);

#[derive(Default)]
struct Shared {
    next: Option<Arc<Edition>>,
    standing: Standing,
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

    /// Returns early for a new edition.
    fn sleep(&self, time: Duration) {
        drop(
            self.switched
                .wait_timeout_while(lock(&self.shared), time, |shared| shared.next.is_none()),
        );
    }

    /// Publishes how far the edition on air has got, or gives the one that replaces it.
    fn exchange(&self, standing: Option<Standing>) -> Option<Arc<Edition>> {
        let mut shared = lock(&self.shared);
        let next = shared.next.take().inspect(|_| self.switched.notify_all());
        shared.standing = standing.filter(|_| next.is_none()).unwrap_or_default();
        next
    }
}

pub(crate) struct Broadcast {
    pub(crate) antenna: Arc<Antenna>,
    pub(crate) link: UdpLink,
    pub(crate) store: Arc<Store>,
    pub(crate) changes: Arc<Changes>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) key: SecretKey,
    pub(crate) secret: Option<Secret>,
    pub(crate) rate: Rate,
}

impl Broadcast {
    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let (mut pacer, started) = (Pacer::new(self.rate), Instant::now());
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
            self.link.check();
            let due_in = || pacer.ready_at().saturating_sub(started.elapsed());
            let Some(transmitter) = on_air.as_mut().filter(|_| due_in() <= 2 * LONGEST_SLEEP)
            else {
                self.antenna.sleep(LONGEST_SLEEP);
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
            if !self
                .link
                .send(&batch.datagrams, batch.datagram_len, batch.link_bytes)
            {
                self.metrics.send_errors.inc();
            } else if !batch.datagrams.is_empty() {
                self.metrics.on_sent(&batch);
            }
            pacer.on_sent(started.elapsed(), batch.link_bytes);
        }
    }
}
