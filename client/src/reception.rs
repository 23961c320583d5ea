//! The two threads between the socket and the library.
//!
//! One only empties the socket, whose buffer is small. The other decodes and writes.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Context;
use bdisk_daemon::log::Throttle;
use bdisk_daemon::net::{Datagrams, Receiver};
use bdisk_daemon::runtime::Daemon;
use bdisk_daemon::state::StateDir;
use bdisk_daemon::units::show_size;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::directory::{Root, Version};
use bdisk_protocol::packet::{Kind, ObjectKey};
use tracing::{info, warn};

use crate::assemble::{Assembler, SymbolPile};
use crate::desk::Desk;
use crate::disk::saved;
use crate::library::Library;
use crate::metrics::{REJECTION_REASONS, reason_of};
use crate::tune::{Rejected, Tuner};

/// The memory for datagrams that wait to be handled, and what each batch costs besides its bytes.
const QUEUE_LEN: usize = 8 << 20;
const QUEUE_OVERHEAD: usize = 128;
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// From 1 kbit/s up, some packet comes more often than this.
const SILENCE: Duration = Duration::from_secs(15);

pub(crate) struct Reception {
    pub(crate) group: SocketAddr,
    pub(crate) state: StateDir,
    pub(crate) library: Arc<Library>,
    pub(crate) tuner: Tuner,
    pub(crate) assembler: Assembler,
    pub(crate) pile: SymbolPile,
}

impl Reception {
    pub(crate) fn start(self, socket: Receiver, daemon: &Daemon) -> anyhow::Result<()> {
        let (sender, queue) = mpsc::channel();
        let queued = Arc::new(AtomicUsize::new(0));
        let (library, pump_queued) = (self.library.clone(), queued.clone());
        daemon.spawn_thread("receive", move || {
            pump(socket, &sender, &pump_queued, &library)
        })?;
        daemon.spawn_thread("assemble", move || self.work(&queue, &queued))
    }

    fn work(
        mut self,
        queue: &mpsc::Receiver<Datagrams>,
        queued: &AtomicUsize,
    ) -> anyhow::Result<()> {
        let mut throttles: [Throttle; REJECTION_REASONS.len()] = Default::default();
        let mut last_sweep = Instant::now();
        loop {
            let datagrams = queue.recv_timeout(SILENCE).or_else(|_| {
                warn!("no signal on {}; check that bdserve sends to this group, --interface, and the firewall", self.group);
                queue.recv().inspect(|_| info!("there is a signal now"))
            });
            let datagrams = datagrams.context("reception has stopped")?;
            queued.fetch_sub(datagrams.byte_len() + QUEUE_OVERHEAD, Ordering::Relaxed);
            for datagram in datagrams.iter() {
                self.library.metrics.packets_received.inc();
                if let Err(rejected) = self.handle(datagram) {
                    self.library.metrics.packets_rejected[reason_of(&rejected)].inc();
                    // A foreign server's beacons say more than its other packets.
                    if rejected != Rejected::Channel && throttles[reason_of(&rejected)].allows() {
                        warn!("{rejected}");
                    }
                }
            }
            if let Some(key) = self.tuner.take_newly_trusted() {
                info!("trusting the first key heard, {key}");
                report(saved::remember_key(&self.state, self.group, key));
            }
            if last_sweep.elapsed() > SWEEP_INTERVAL {
                last_sweep = Instant::now();
                self.assembler.sweep(&mut self.pile, |object| {
                    self.library.with_desk(|desk| desk.interest(object))
                });
            }
        }
    }

    fn handle(&mut self, datagram: &[u8]) -> Result<(), Rejected> {
        let heard = self.tuner.hear(datagram)?;
        self.library.metrics.packets_lost.inc_by(heard.lost);
        let symbol = self.library.with_desk(|desk| {
            if let Some((edition, position)) = heard.position {
                desk.on_position(edition, position);
            }
            heard.symbol.filter(|symbol| desk.listens_to(symbol.object))
        });
        let Some(object) = symbol
            .filter(|&symbol| self.pile.push(symbol))
            .map(|symbol| symbol.object)
        else {
            return Ok(());
        };
        let interest = |object| self.library.with_desk(|desk| desk.interest(object));
        if self.assembler.add(object, 1, &mut self.pile, interest)
            && let Some(bytes) = self.pile.decode(object)
        {
            self.assembler.forget(object, &mut self.pile);
            self.deliver(object, bytes)?;
        }
        Ok(())
    }

    fn deliver(&mut self, object: ObjectKey, bytes: Vec<u8>) -> Result<(), Rejected> {
        let decoded = ObjectRef::of(&bytes);
        if decoded.id.tag() != object.tag {
            return Err(Rejected::Hash);
        }
        match object.kind {
            Kind::Page => self.library.add_page(decoded, &bytes),
            Kind::Shard => self.grow_directory(|desk| desk.on_shard(bytes))?,
            Kind::Root => {
                let root = Root::verify(bytes)?;
                self.tuner.admit(root.key())?;
                self.grow_directory(|desk| desk.on_root(root))?;
            }
        }
        Ok(())
    }

    /// Saves the directory if `add` completes it.
    fn grow_directory(
        &self,
        add: impl FnOnce(&mut Desk) -> Result<(), Rejected>,
    ) -> Result<(), Rejected> {
        let version =
            |desk: &Desk| -> Option<Version> { Some(desk.complete_directory()?.root().version()) };
        let completed =
            self.library.with_desk(|desk| {
                let before = version(desk);
                add(desk)?;
                let directory = desk
                    .complete_directory()
                    .filter(|_| version(desk) != before);
                Ok::<_, Rejected>(directory.map(|directory| {
                    (directory.root().clone(), saved::encode_directory(directory))
                }))
            })?;
        if let Some((root, body)) = completed {
            report(saved::remember_key(&self.state, self.group, root.key()));
            report(self.state.write(saved::DIRECTORY, &body));
            self.library
                .metrics
                .directory_version
                .set(root.version().0 as i64);
            info!(
                "directory {} is complete: {} files, {}",
                root.version(),
                root.file_count(),
                show_size(root.site_bytes())
            );
        }
        Ok(())
    }
}

/// A client that cannot save its state can still serve.
fn report(saved: anyhow::Result<()>) {
    if let Err(error) = saved {
        warn!("{error:#}");
    }
}

fn pump(
    mut socket: Receiver,
    sender: &mpsc::Sender<Datagrams>,
    queued: &AtomicUsize,
    library: &Library,
) -> anyhow::Result<()> {
    let mut throttle = Throttle::default();
    loop {
        let (datagrams, kernel_drops) = socket.receive().context("cannot receive")?;
        let mut drops = u64::from(kernel_drops);
        if queued.load(Ordering::Relaxed) < QUEUE_LEN {
            queued.fetch_add(datagrams.byte_len() + QUEUE_OVERHEAD, Ordering::Relaxed);
            sender
                .send(datagrams)
                .ok()
                .context("assembly has stopped")?;
        } else {
            drops += datagrams.iter().len() as u64;
        }
        library.metrics.socket_drops.inc_by(drops);
        if drops > 0 && throttle.allows() {
            let advice = socket.buffer_advice().filter(|_| kernel_drops > 0);
            warn!(
                "packets come faster than they are handled; {}",
                advice
                    .as_deref()
                    .unwrap_or("this host is too slow for the rate")
            );
        }
    }
}
