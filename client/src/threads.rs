//! Which thread does which job. The queues between them are bounded.
//!
//! One only empties the socket, whose buffer may be small. The next picks out and decodes what is
//! wanted. The last hashes and writes. Two more decode large objects, which can take long, one
//! applies patches, and one inflates slow pages and the catalogue. A stream can wait, so there the second does it all.

use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use bdisk_daemon::runtime::{Daemon, lock};

use crate::client::{Client, Effort, Job, MirrorJob};
use crate::link::{Advice, Batch, Link, Queue, udp};
use crate::receiver::Decoded;

/// Whole pages that may wait for the disk.
const STORE_QUEUE_LEN: usize = 4;
/// Large objects that may wait to be decoded. Their symbols count against the assembler's limits.
const DECODE_QUEUE_LEN: usize = 256;
/// Slow pages that may wait for a quick copy. Any others get theirs when they are asked for.
const INFLATE_QUEUE_LEN: usize = 2048;
/// Anyone can send an unlisted object, so their thread rests this many times as long as it has worked.
const UNLISTED_REST: u32 = 3;

#[derive(Clone)]
struct Workers {
    client: Arc<Client>,
    store: mpsc::SyncSender<Job>,
    listed: mpsc::SyncSender<Job>,
    unlisted: mpsc::SyncSender<Job>,
    /// The receiver asks for one page at a time.
    patch: mpsc::SyncSender<Job>,
    inflate: mpsc::SyncSender<Job>,
    mirror: Option<mpsc::SyncSender<MirrorJob>>,
}

impl Workers {
    fn assign(&self, job: Job) {
        let (object, queue) = match job {
            Job::Decode(_, Effort::Small) => return self.work(job),
            Job::Decode(object, Effort::Listed) => (object, &self.listed),
            Job::Decode(object, Effort::Unlisted) => (object, &self.unlisted),
            Job::Inflate(_) | Job::PrepareCatalogue => return drop(self.inflate.try_send(job)),
            Job::Rebuild(_) => return drop(self.patch.send(job)),
            Job::Mirror(job) => return to_mirror(self.mirror.as_ref())(job),
            _ => {
                if let Err(mpsc::TrySendError::Full(job)) = self.store.try_send(job) {
                    self.client.is_behind.store(true, Ordering::Relaxed);
                    let _ = self.store.send(job);
                }
                return;
            }
        };
        if queue.try_send(job).is_err() {
            self.client
                .with(|receiver| receiver.handle_decoded(object, Decoded::Skipped));
        }
    }

    fn work(&self, job: Job) {
        self.client
            .work(job)
            .into_iter()
            .for_each(|job| self.assign(job));
    }
}

pub(crate) fn to_mirror(queue: Option<&mpsc::SyncSender<MirrorJob>>) -> impl FnMut(MirrorJob) {
    // A thread that has stopped is ending the process.
    move |job| drop(queue.map(|queue| queue.send(job)))
}

pub(crate) fn start(
    daemon: &Daemon,
    link: Link,
    client: &Arc<Client>,
    mirror: Option<mpsc::SyncSender<MirrorJob>>,
) -> anyhow::Result<()> {
    let (queue, (to_store, store_jobs)) =
        (Arc::<Queue>::default(), mpsc::sync_channel(STORE_QUEUE_LEN));
    let (own_queue, own) = (queue.clone(), client.clone());
    let can_wait = matches!(link, Link::Stream(_));
    if let Link::Stream(stream) = &link {
        *lock(&client.input) = stream.input();
    }
    daemon.spawn_thread("receive", move || match link {
        Link::Udp(subscription) => {
            udp::run(*subscription, &own_queue, &own.metrics, &own.link_fault)
        }
        Link::Stream(stream) => stream.run(&own_queue, &own),
    })?;
    let [
        (listed, listed_jobs),
        (unlisted, unlisted_jobs),
        (patch, patch_jobs),
    ] = [DECODE_QUEUE_LEN; 3].map(mpsc::sync_channel);
    let (inflate, inflate_jobs) = mpsc::sync_channel(INFLATE_QUEUE_LEN);
    let workers = Workers {
        client: client.clone(),
        store: to_store,
        listed,
        unlisted,
        patch,
        inflate,
        mirror,
    };
    for (name, jobs, rest) in [
        ("store", store_jobs, 0),
        ("inflate", inflate_jobs, 0),
        ("patch", patch_jobs, 0),
        ("decode", listed_jobs, 0),
        ("decode-unlisted", unlisted_jobs, UNLISTED_REST),
    ] {
        let workers = workers.clone();
        daemon.spawn_thread(name, move || {
            for job in jobs {
                let started = Instant::now();
                workers.work(job);
                std::thread::sleep(rest * started.elapsed());
            }
            Ok(())
        })?;
    }
    let client = client.clone();
    daemon.spawn_thread("assemble", move || {
        let (mut batch, started) = (Batch::default(), Instant::now());
        loop {
            queue.exchange(&mut batch);
            if batch.follows_gap {
                client.with(|receiver| receiver.tuner.on_gap());
            }
            client.handle_datagrams(batch.datagrams(), |job| match can_wait {
                true => client.finish([job], &mut to_mirror(workers.mirror.as_ref())),
                false => workers.assign(job),
            });
            client.handle_time(started.elapsed());
            queue.advise(client.with(|receiver| Advice {
                rate: receiver.signal.rate,
                may_doze: receiver.signal.may_doze,
            }));
        }
    })
}
