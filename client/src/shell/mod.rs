//! The receiver behind one lock, with the state folder that it decides about.
//!
//! Reception, the gateway, the mirror and imports all share one [`Client`]. Each takes the lock only to decide.
//! What follows is done outside it: answers go to their requests, changes on disk are queued and then applied by the
//! same thread, and slow work becomes a [`Job`] for some other thread.

mod diagnose;
mod events;
mod jobs;
mod open;
mod read;
mod rebuild;
mod request;
mod sync;
mod wishes;
mod write;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use bdisk_daemon::log::{LastingFault, Throttle};
use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::{Lock, StateDir};
use bdisk_protocol::directory::Version;
use bdisk_protocol::{ObjectRef, Secret};
use bdisk_receiver::{ArrivedWish, RequestId, SymbolBuffers, parse};

use crate::catalogue::Catalogue;
use crate::diagnosis::Hearing;
use crate::link::LinkReport;
use crate::metrics::{Metrics, REJECTION_REASONS};
use crate::store::Store;
pub(crate) use jobs::{Effort, Job, MirrorNews};
use request::Waiter;
pub(crate) use request::{OpenRequest, Reply, WaitingRequest, WaitingRequests};
use sync::SyncQueue;
pub use wishes::Refusal;
use wishes::WishList;
use write::DiskFaults;

pub(crate) type Receiver = bdisk_receiver::Receiver<SymbolBuffers>;

/// The lock is let go after this many packets, so that a fast link does not hold up the gateway.
const MAX_PACKETS_AT_ONCE: usize = 64;
/// How often the history of requests is saved. A kill loses this much of it, and more often would wear out a memory card.
const SAVE_INTERVAL: Duration = Duration::from_secs(300);

/// What more is to be expected of the link.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Input {
    /// Packets come as they are sent.
    #[default]
    Live,
    /// More of a recording is at hand, which may hold a newer edition.
    Recorded,
    /// The input has been read to its end.
    Ended,
}

/// A page that has entered the cache.
#[derive(Clone, Copy)]
pub(crate) struct RecentPage {
    pub(crate) page: ObjectRef,
    pub(crate) cached_at: Instant,
}

/// All that the lock guards.
struct Locked {
    receiver: Receiver,
    /// Counts the packets that the receiver is given, for [`Client::diagnose`].
    hearing: Hearing,
    /// The open requests that have not been answered.
    waiters: BTreeMap<RequestId, Waiter>,
    /// The jobs that no thread has taken yet.
    jobs: Vec<Job>,
    /// The wishes whose files have come, and have not been looked at for a redirect.
    arrived_wishes: Vec<ArrivedWish>,
    /// The newest first.
    recent_pages: VecDeque<RecentPage>,
    requests_saved_at: Duration,
    /// One for each reason that a packet may be thrown away for.
    rejection_warnings: [Throttle; REJECTION_REASONS.len()],
}

pub(crate) struct Client {
    locked: Mutex<Locked>,
    /// Held while a slow page is inflated for a request, which bounds the memory for that.
    inflating: Mutex<()>,
    /// The version of the directory in the state folder. It is held while a directory is saved.
    saved_version: Mutex<Option<Version>>,
    /// The newest directory version that an earlier run has used.
    saved_floor: Version,
    syncs: SyncQueue,
    wishes: Mutex<WishList>,
    disk_faults: Mutex<DiskFaults>,
    /// The warning for when nothing is heard.
    silence_warning: String,
    group: SocketAddr,
    pub(crate) secret: Option<Secret>,
    pub(crate) input: Mutex<Input>,
    pub(crate) state: StateDir,
    pub(crate) store: Store,
    pub(crate) catalogue: Catalogue,
    pub(crate) metrics: Metrics,
    pub(crate) link_fault: LastingFault,
    pub(crate) link_report: Mutex<LinkReport>,
    /// The files that the mirror lacks, or has in an old version.
    pub(crate) unmirrored_files: AtomicUsize,
    /// Set when pages come faster than they are written.
    pub(crate) is_behind: AtomicBool,
    /// Set while an import delivers its pages, so that the mirror syncs each file.
    pub(crate) is_importing: AtomicBool,
    _state_lock: Lock,
}

impl Client {
    /// Lends the receiver, and then carries out what it has decided. `act` must not touch a file.
    pub(crate) fn with<T>(&self, act: impl FnOnce(&mut Receiver) -> T) -> T {
        self.with_locked(|locked| act(&mut locked.receiver))
    }

    /// Gives the jobs that have come up, to be done by the caller or handed to another thread.
    pub(crate) fn take_jobs(&self) -> Vec<Job> {
        std::mem::take(&mut lock(&self.locked).jobs)
    }

    /// Where packets enter, whatever link has brought them. `assign` is given the work that follows.
    pub(crate) fn handle_datagrams<'a>(
        &self,
        datagrams: impl Iterator<Item = &'a mut [u8]>,
        mut assign: impl FnMut(Job),
    ) {
        let mut datagrams = datagrams.peekable();
        let mut packets = Vec::new();
        let mut lens = [0; MAX_PACKETS_AT_ONCE];
        while datagrams.peek().is_some() {
            packets.clear();
            for (len, datagram) in lens.iter_mut().zip(&mut datagrams) {
                *len = datagram.len();
                packets.push(parse(datagram, self.secret.as_ref()));
            }
            self.metrics.packets_received.inc_by(packets.len() as u64);
            self.with_locked(|locked| {
                for (packet, &len) in packets.iter().zip(&lens) {
                    locked.hearing.on_datagram(packet, len);
                }
                locked.receiver.handle_packets(&packets);
            });
            for job in self.take_jobs() {
                assign(job);
            }
        }
    }

    /// Notes that the link has passed packets over on purpose.
    pub(crate) fn handle_gap(&self) {
        self.with_locked(|locked| {
            locked.hearing.on_gap();
            locked.receiver.handle_gap();
        });
    }

    /// Tells the receiver the time since the start, and the metrics how it stands. Take the jobs afterwards.
    pub(crate) fn handle_time(&self, now: Duration) {
        let input = *lock(&self.input);
        self.with_locked(|locked| {
            if now.saturating_sub(locked.requests_saved_at) >= SAVE_INTERVAL {
                locked.requests_saved_at = now;
                locked.jobs.push(Job::SaveRequests);
            }
            let receiver = &mut locked.receiver;
            receiver.handle_time(now);
            locked.hearing.set_time(now);
            locked.hearing.check_directory(receiver);
            // What was wrong with a recording is still the reason that the site is missing after its end.
            if input != Input::Ended {
                locked.hearing.move_on();
            }
            let announced = receiver.announced_version().unwrap_or_default();
            let in_use = receiver.directories().version().unwrap_or_default();
            self.metrics.packets_lost.inc_by(receiver.take_lost_count());
            self.metrics.signal.set(receiver.signal().is_heard().into());
            self.metrics.announced_version.set(announced.0 as i64);
            self.metrics.directory_version.set(in_use.0 as i64);
        });
    }

    /// The last pages to be cached, the newest first.
    pub(crate) fn recent_pages(&self) -> Vec<RecentPage> {
        lock(&self.locked).recent_pages.clone().into()
    }

    /// Tells the catalogue which parts the newest root lists, and the receiver which ones the catalogue has dropped.
    pub(crate) fn follow_catalogue(&self) {
        let listed =
            self.with(|receiver| Some(receiver.directories().newest_root()?.catalogue().to_vec()));
        if let Some(listed) = listed {
            let gone = self.catalogue.follow(&listed);
            self.with(|receiver| receiver.forget_catalogue_parts(&gone));
        }
    }

    fn with_locked<T>(&self, act: impl FnOnce(&mut Locked) -> T) -> T {
        let mut locked = lock(&self.locked);
        let result = act(&mut locked);
        let has_queued_changes = self.handle_events(&mut locked);
        drop(locked);
        if has_queued_changes {
            self.apply_disk_changes();
        }
        result
    }
}
