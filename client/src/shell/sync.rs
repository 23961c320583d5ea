//! Making what the receiver holds outlast a power cut, whenever it or a reader asks for that.

use std::sync::Mutex;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use bdisk_daemon::runtime::lock;
use bdisk_receiver::Location;
use tokio::sync::oneshot;

use super::{Client, Receiver};
use crate::store::{directories, keys, synced};

/// One sync serves all who wait for it, so a full queue loses nothing.
const MAX_QUEUED: usize = 64;
/// A reader's view waits this long for a sync. On a busier disk it shows the newest pages as not yet saved.
const MAX_READER_WAIT: Duration = Duration::from_secs(2);
/// The sync thread rests at least this long, so that a burst of pages shares one sync.
const MIN_REST: Duration = Duration::from_millis(50);

/// Dropping it tells whoever has asked for a sync that it is over.
type SyncRequest = Option<oneshot::Sender<()>>;

pub(super) struct SyncQueue {
    sender: SyncSender<SyncRequest>,
    requests: Mutex<mpsc::Receiver<SyncRequest>>,
    /// Held during a sync. An import syncs by itself, beside the sync thread.
    running: Mutex<()>,
}

impl Default for SyncQueue {
    fn default() -> SyncQueue {
        let (sender, requests) = mpsc::sync_channel(MAX_QUEUED);
        SyncQueue {
            sender,
            requests: Mutex::new(requests),
            running: Mutex::default(),
        }
    }
}

impl SyncQueue {
    pub(super) fn request(&self) {
        let _ = self.sender.try_send(None);
    }
}

impl Client {
    /// The sync thread's work. It never ends.
    pub(crate) fn serve_syncs(&self) {
        let requests = lock(&self.syncs.requests);
        while let Ok(first) = requests.recv() {
            let waiting: Vec<SyncRequest> =
                [first].into_iter().chain(requests.try_iter()).collect();
            let started = Instant::now();
            self.sync_if_needed();
            drop(waiting);
            // The disk gets at least half of its time for other work.
            std::thread::sleep(started.elapsed().max(MIN_REST));
        }
    }

    /// Does the syncs that have been asked for, for a caller that runs no sync thread.
    pub(crate) fn finish_syncs(&self) {
        while lock(&self.syncs.requests).try_iter().count() > 0 {
            self.sync_if_needed();
        }
    }

    /// Waits a moment for the sync thread, so that a reader is told of all that is here.
    pub(crate) async fn sync_for_reader(&self) {
        let (done, is_done) = oneshot::channel();
        if self.with(|receiver| receiver.needs_sync())
            && self.syncs.sender.try_send(Some(done)).is_ok()
        {
            let _ = tokio::time::timeout(MAX_READER_WAIT, is_done).await;
        }
    }

    pub(crate) fn sync_if_needed(&self) {
        if self.with(|receiver| receiver.needs_sync()) {
            self.report(self.sync());
        }
    }

    /// Writes whatever a full disk has refused before, and then syncs all.
    pub(crate) fn sync(&self) -> anyhow::Result<()> {
        let _alone = lock(&self.syncs.running);
        let rest_written = self.write_pages_in_memory().and(self.save_wishes());
        let ticket = self.with(Receiver::begin_sync);
        let synced = self.sync_pages_and_directory();
        self.with(|receiver| receiver.end_sync(ticket, synced.is_ok()));
        rest_written.and(synced)
    }

    fn sync_pages_and_directory(&self) -> anyhow::Result<()> {
        self.save_directory()?;
        self.apply_disk_changes();
        let spool = self.store.pages.folder(Location::Spool);
        let begun = synced::sync(spool).map_err(|error| self.cannot_write(error))?;
        // If the record stays old, the next start only checks more pages.
        let _ = synced::save(&self.state, begun);
        Ok(())
    }

    fn write_pages_in_memory(&self) -> anyhow::Result<()> {
        self.apply_disk_changes();
        while let Some(page) = self
            .store
            .write_from_memory()
            .map_err(|error| self.cannot_write(error))?
        {
            self.note_disk_works();
            self.with(|receiver| receiver.handle_written_from_memory(page));
        }
        Ok(())
    }

    /// Saves the directory in use, unless that has been done.
    pub(super) fn save_directory(&self) -> anyhow::Result<()> {
        // Several threads may be saving, and an older directory must not be written last.
        let mut saved_version = lock(&self.saved_version);
        let in_use = self.with(|receiver| {
            let current = receiver.directories().complete()?.clone();
            Some((current, receiver.superseded_directories()))
        });
        let Some((current, superseded)) = in_use else {
            return Ok(());
        };
        let root = current.root();
        if *saved_version != Some(root.version()) {
            // A directory is read back only if its key is trusted then.
            keys::remember_key(&self.state, self.group, root.key())?;
            directories::save(&self.state, &current, &superseded)?;
            *saved_version = Some(root.version());
        }
        Ok(())
    }
}
