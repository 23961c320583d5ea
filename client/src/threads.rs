//! Which thread does which job. The queues between them are bounded.
//!
//! | thread | does |
//! | --- | --- |
//! | `receive` | only empties the socket, whose buffer may be small |
//! | `assemble` | gives the receiver the packets and the time, decodes small objects, and hands out the other jobs |
//! | `decode`, `decode-unlisted` | decode large objects, which can take long |
//! | `store` | hashes and writes pages, and saves the state files |
//! | `patch` | makes pages from patches |
//! | `inflate` | makes quick copies of slow pages, and reads the catalogue and wished redirects |
//! | `sync` | makes the disk safe against a power cut |
//!
//! A stream can wait, so there `assemble` does all jobs itself, and none is skipped.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::time::Instant;

use bdisk_daemon::runtime::{Daemon, lock};
use bdisk_receiver::Decoded;

use crate::link::{Advice, Batch, Link, Queue, udp};
use crate::mirror::{MirrorJob, ToMirror};
use crate::shell::{Client, Effort, Job};

/// Whole pages that may wait for the disk.
const STORE_QUEUE_LEN: usize = 4;
/// Large objects that may wait to be decoded. Their symbols count against the receiver's limits.
const DECODE_QUEUE_LEN: usize = 256;
/// The receiver asks for one rebuild at a time.
const PATCH_QUEUE_LEN: usize = 1;
/// Slow pages that may wait for a quick copy. Any others get theirs when they are asked for.
const INFLATE_QUEUE_LEN: usize = 2048;
/// Anyone can send an unlisted object, so the thread for those rests this many times as long as it has worked.
const UNLISTED_REST_FACTOR: u32 = 3;

/// The queues of the threads that do jobs.
#[derive(Clone)]
struct Workers {
    client: Arc<Client>,
    store: SyncSender<Job>,
    decode_listed: SyncSender<Job>,
    decode_unlisted: SyncSender<Job>,
    patch: SyncSender<Job>,
    inflate: SyncSender<Job>,
    mirror: Option<SyncSender<MirrorJob>>,
}

impl Workers {
    fn start(
        daemon: &Daemon,
        client: &Arc<Client>,
        mirror: Option<SyncSender<MirrorJob>>,
    ) -> anyhow::Result<Workers> {
        let (store, store_jobs) = mpsc::sync_channel(STORE_QUEUE_LEN);
        let (decode_listed, listed_jobs) = mpsc::sync_channel(DECODE_QUEUE_LEN);
        let (decode_unlisted, unlisted_jobs) = mpsc::sync_channel(DECODE_QUEUE_LEN);
        let (patch, patch_jobs) = mpsc::sync_channel(PATCH_QUEUE_LEN);
        let (inflate, inflate_jobs) = mpsc::sync_channel(INFLATE_QUEUE_LEN);
        let workers = Workers {
            client: client.clone(),
            store,
            decode_listed,
            decode_unlisted,
            patch,
            inflate,
            mirror,
        };
        for (name, jobs, rest_factor) in [
            ("store", store_jobs, 0),
            ("inflate", inflate_jobs, 0),
            ("patch", patch_jobs, 0),
            ("decode", listed_jobs, 0),
            ("decode-unlisted", unlisted_jobs, UNLISTED_REST_FACTOR),
        ] {
            let workers = workers.clone();
            daemon.spawn_thread(name, move || {
                for job in jobs {
                    let started = Instant::now();
                    workers.work(job);
                    std::thread::sleep(rest_factor * started.elapsed());
                }
                Ok(())
            })?;
        }
        Ok(workers)
    }

    /// A send fails only if its thread has stopped, and that ends the process.
    fn assign(&self, job: Job) {
        match job {
            Job::Decode(_, Effort::Small) => self.work(job),
            Job::Decode(object, effort) => {
                let queue = match effort {
                    Effort::Listed => &self.decode_listed,
                    _ => &self.decode_unlisted,
                };
                if queue.try_send(job).is_err() {
                    self.client
                        .with(|receiver| receiver.handle_decoded(object, Decoded::Skipped));
                }
            }
            // Whoever needs the outcome of these does them if they have been dropped.
            Job::Inflate(_) | Job::PrepareCatalogue | Job::FollowWishes => {
                drop(self.inflate.try_send(job))
            }
            Job::Rebuild(_) => drop(self.patch.send(job)),
            Job::Mirror(news) => ToMirror::through(self.mirror.clone()).send(news.into()),
            Job::Store(..)
            | Job::SavePart(..)
            | Job::SaveKey(_)
            | Job::SaveRequests
            | Job::SaveDirectory => {
                if let Err(TrySendError::Full(job)) = self.store.try_send(job) {
                    self.client.is_behind.store(true, Ordering::Relaxed);
                    let _ = self.store.send(job);
                }
            }
        }
    }

    fn work(&self, job: Job) {
        for next in self.client.work(job) {
            self.assign(next);
        }
    }
}

/// Starts the threads. `mirror` is the queue of the mirror's thread, if there is one.
pub(crate) fn start(
    daemon: &Daemon,
    link: Link,
    client: &Arc<Client>,
    mirror: Option<SyncSender<MirrorJob>>,
) -> anyhow::Result<()> {
    let workers = Workers::start(daemon, client, mirror.clone())?;
    let assign: Box<dyn FnMut(Job) + Send> = match &link {
        Link::Udp(_) => Box::new(move |job| workers.assign(job)),
        Link::Stream(stream) => {
            *lock(&client.input) = stream.input();
            let mut to_mirror = ToMirror::through(mirror);
            Box::new(move |job| to_mirror.finish(&workers.client, [job]))
        }
    };
    let queue = Arc::<Queue>::default();
    daemon.spawn_thread("receive", {
        let queue = queue.clone();
        let client = client.clone();
        move || match link {
            Link::Udp(subscription) => udp::run(*subscription, &queue, &client),
            Link::Stream(stream) => stream.run(&queue, &client),
        }
    })?;
    daemon.spawn_thread("sync", {
        let client = client.clone();
        move || {
            client.serve_syncs();
            Ok(())
        }
    })?;
    let client = client.clone();
    daemon.spawn_thread("assemble", move || assemble(&client, &queue, assign))
}

/// Goes round with each batch of packets, and several times a second when none come.
fn assemble(client: &Client, queue: &Queue, mut assign: impl FnMut(Job)) -> ! {
    let started = Instant::now();
    let mut batch = Batch::default();
    loop {
        queue.exchange(&mut batch);
        if batch.follows_gap {
            client.handle_gap();
        }
        client.handle_datagrams(batch.datagrams(), &mut assign);
        client.handle_time(started.elapsed());
        // Timers and other threads leave jobs too, which must not wait for a packet.
        for job in client.take_jobs() {
            assign(job);
        }
        queue.advise(client.with(|receiver| Advice {
            has_signal: receiver.signal().is_heard(),
            rate: receiver.signal().rate(),
            may_doze: receiver.signal().may_doze(),
        }));
    }
}
