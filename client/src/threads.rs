//! Which thread does which job. The queues between them are bounded.
//!
//! One only empties the socket, whose buffer may be small. The next picks out and decodes what is
//! wanted. The last hashes and writes.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use bdisk_daemon::net::Subscription;
use bdisk_daemon::runtime::Daemon;

use crate::client::{Client, Job, MirrorJob};
use crate::link::{Advice, Batch, Queue, udp};

/// Whole pages that may wait for the disk.
const STORE_QUEUE_LEN: usize = 4;

pub(crate) fn start(
    daemon: &Daemon,
    subscription: Subscription,
    client: &Arc<Client>,
    mirror: Option<mpsc::SyncSender<MirrorJob>>,
) -> anyhow::Result<()> {
    let (queue, (to_store, store_jobs)) =
        (Arc::<Queue>::default(), mpsc::sync_channel(STORE_QUEUE_LEN));
    let (own_queue, own) = (queue.clone(), client.clone());
    daemon.spawn_thread("receive", move || {
        udp::run(subscription, &own_queue, &own.metrics, &own.link_fault)
    })?;
    let own = client.clone();
    daemon.spawn_thread("store", move || {
        for next in store_jobs.into_iter().flat_map(|job| own.work(job)) {
            if let (Job::Mirror(job), Some(mirror)) = (next, &mirror) {
                // A thread that has stopped is ending the process.
                let _ = mirror.send(job);
            }
        }
        Ok(())
    })?;
    let client = client.clone();
    daemon.spawn_thread("assemble", move || {
        let (mut batch, started) = (Batch::default(), Instant::now());
        loop {
            queue.exchange(&mut batch);
            if batch.follows_gap {
                client.with(|receiver| receiver.tuner.on_gap());
            }
            client.handle_datagrams(batch.datagrams(), |job| assign(job, &client, &to_store));
            client.handle_time(started.elapsed());
            queue.advise(client.with(|receiver| Advice {
                rate: receiver.signal.rate,
                may_doze: receiver.signal.may_doze,
            }));
        }
    })
}

fn assign(job: Job, client: &Client, to_store: &mpsc::SyncSender<Job>) {
    match job {
        Job::Decode(_) => client
            .work(job)
            .into_iter()
            .for_each(|job| assign(job, client, to_store)),
        _ => drop(to_store.send(job)),
    }
}
