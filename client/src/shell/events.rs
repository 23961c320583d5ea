//! Passing the receiver's events on. This runs under the lock, so it only queues work and never does any.

use std::time::Instant;

use bdisk_daemon::units::show_size;
use bdisk_protocol::directory::Root;
use bdisk_receiver::{Answer, Event, FileChange, Location, PageMove, Rejected, RequestId};
use tracing::{info, warn};

use super::{Client, Effort, Job, Locked, RecentPage, Reply};
use crate::metrics::reason_of;
use crate::store::DiskChange;

/// The readers' front view shows documents from this many of the last pages.
const MAX_RECENT_PAGES: usize = 4;

impl Client {
    /// Drains the receiver's events. Says whether any change on disk has been queued.
    pub(super) fn handle_events(&self, locked: &mut Locked) -> bool {
        let mut has_queued = false;
        let mut enqueue = |change| {
            self.store.enqueue(change);
            has_queued = true;
        };
        while let Some(event) = locked.receiver.poll_event() {
            locked.hearing.on_event(&event);
            match event {
                Event::Move(change) => {
                    self.note_move(change, locked);
                    enqueue(DiskChange::Page(change));
                }
                Event::ResizeScratch(len) => enqueue(DiskChange::ResizeScratch(len)),
                Event::Answer(id, answer) => send_answer(id, answer, locked),
                Event::Decode(object) => {
                    let effort = Effort::of(object, &locked.receiver);
                    locked.jobs.push(Job::Decode(object, effort));
                }
                Event::Rebuild(rebuild) => locked.jobs.push(Job::Rebuild(rebuild)),
                Event::CataloguePart(part, bytes) => locked.jobs.push(Job::SavePart(part, bytes)),
                Event::WishArrived(wish) => {
                    locked.arrived_wishes.push(wish);
                    locked.jobs.push(Job::FollowWishes);
                }
                Event::Sync => self.syncs.request(),
                Event::KeyTrusted(key) => {
                    info!("trusting the first key heard, {key}");
                    locked.jobs.push(Job::SaveKey(key));
                }
                Event::DirectoryChanged(directory) => {
                    self.announce(directory.root(), locked);
                    locked.jobs.push(Job::SaveDirectory);
                }
                Event::Rejected(rejected) => self.note_rejection(&rejected, locked),
                Event::SignalLost => warn!("{}", self.silence_warning),
                Event::SignalBack(after) => {
                    info!("the signal is back, after {} s", after.as_secs())
                }
                _ => {}
            }
        }
        while let Some(change) = locked.receiver.symbols.poll_spill() {
            enqueue(DiskChange::Symbols(change));
        }
        self.metrics
            .cache_bytes
            .set(locked.receiver.cached_bytes() as i64);
        has_queued
    }

    fn note_move(&self, change: PageMove, locked: &mut Locked) {
        if let FileChange::Rename {
            to: Location::Cache,
            ..
        } = change.change
        {
            locked.recent_pages.truncate(MAX_RECENT_PAGES - 1);
            locked.recent_pages.push_front(RecentPage {
                page: change.page,
                cached_at: Instant::now(),
            });
            self.metrics.on_stored(change.is_demanded);
        }
    }

    fn announce(&self, root: &Root, locked: &Locked) {
        self.metrics.directory_version.set(root.version().0 as i64);
        let policy = match root.policy() {
            Some(_) => format!("; the policy is {}", locked.receiver.policy().name),
            None => String::new(),
        };
        info!(
            "directory {} is complete: {} files, {}{policy}",
            root.version(),
            root.file_count(),
            show_size(root.site_bytes()),
        );
    }

    fn note_rejection(&self, rejected: &Rejected, locked: &mut Locked) {
        let reason = reason_of(rejected);
        self.metrics.packets_rejected[reason].inc();
        // A foreign server's beacons give its key, and so make a better warning than its other packets.
        if *rejected != Rejected::Channel && locked.rejection_warnings[reason].allows() {
            warn!("{rejected}");
        }
    }
}

fn send_answer(id: RequestId, answer: Answer, locked: &mut Locked) {
    if let Some(waiter) = locked.waiters.remove(&id)
        && let Some(resolved) = locked.receiver.request_resolved(id)
    {
        waiter.reply(Reply {
            answer,
            resolved: resolved.clone(),
            at: Instant::now(),
        });
    }
}
