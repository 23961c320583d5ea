//! The three threads between the socket and the library.
//!
//! The pump only empties the socket, whose buffer may be small. The sorter picks out and assembles
//! what is wanted. The intake hashes and writes. The queues between them are bounded.

mod intake;
mod pump;
mod signal;
mod sorter;

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Context;
use bdisk_daemon::net::Subscription;
use bdisk_daemon::runtime::Daemon;

use crate::library::Library;
use crate::mirror::Delivery;
pub(crate) use intake::Intake;
pub(crate) use pump::buffer_needed;
use pump::{Batch, Queue};
use signal::Signal;
pub(crate) use sorter::Sorter;

/// Whole pages that may wait for the intake.
const INTAKE_QUEUE_LEN: usize = 4;
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) fn start(
    daemon: &Daemon,
    subscription: Subscription,
    library: Arc<Library>,
    (mut sorter, mut intake): (Sorter, Intake),
    mirror: Option<mpsc::SyncSender<Delivery>>,
) -> anyhow::Result<()> {
    let mut signal = Signal::new(subscription.membership().to_string(), Instant::now());
    let (queue, (jobs, intake_queue)) = (
        Arc::new(Queue::default()),
        mpsc::sync_channel(INTAKE_QUEUE_LEN),
    );
    let (pump_queue, pump_library) = (queue.clone(), library.clone());
    daemon.spawn_thread("receive", move || {
        pump::run(
            subscription,
            &pump_queue,
            &pump_library.metrics,
            &pump_library.link_fault,
        )
    })?;
    daemon.spawn_thread("store", move || {
        for delivery in intake_queue.into_iter().filter_map(|job| intake.take(job)) {
            // A mirror that has stopped is ending the process.
            let _ = mirror.as_ref().map(|mirror| mirror.send(delivery));
        }
        Ok(())
    })?;
    daemon.spawn_thread("assemble", move || {
        let (mut batch, mut swept) = (Batch::default(), Instant::now());
        loop {
            queue.exchange(&mut batch);
            if batch.follows_gap {
                sorter.on_gap();
            }
            let mut sent = Ok(());
            let edition = sorter.sort(batch.datagrams(), &mut |job| {
                sent = jobs.send(job).map_err(drop)
            });
            sent.ok().context("storing has stopped")?;
            let now = Instant::now();
            queue.advise(signal.update(now, edition, &library));
            if now - swept > SWEEP_INTERVAL {
                swept = now;
                sorter.sweep();
            }
        }
    })
}
