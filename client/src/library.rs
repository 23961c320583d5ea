//! The desk and the disk behind one lock, shared by reception and the gateway.

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bdisk_daemon::log::Throttle;
use bdisk_protocol::{ObjectRef, SitePath};
use tokio::sync::oneshot;
use tracing::warn;

use crate::desk::{Answer, Desk, Part, Room, Ticket};
use crate::disk::PageStore;
use crate::metrics::Metrics;

/// Without `--max-wait`, a request is held this long, or for this many periods if that is longer.
const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(3600);
const DEFAULT_MAX_PERIODS: u32 = 3;

struct Locked {
    desk: Desk,
    waiters: HashMap<Ticket, oneshot::Sender<Answer>>,
    disk_faults: Throttle,
}

/// Pages are read and written outside the lock, so no reader can hold up reception.
pub(crate) struct Library {
    locked: Mutex<Locked>,
    store: PageStore,
    pub(crate) metrics: Metrics,
}

impl Library {
    pub(crate) fn new(desk: Desk, store: PageStore, metrics: Metrics) -> Library {
        let locked = Mutex::new(Locked {
            desk,
            waiters: HashMap::new(),
            disk_faults: Throttle::default(),
        });
        Library {
            locked,
            store,
            metrics,
        }
    }

    /// Lends the desk, and then carries out what it decided.
    pub(crate) fn with_desk<T>(&self, act: impl FnOnce(&mut Desk) -> T) -> T {
        let mut locked = self.lock();
        let result = act(&mut locked.desk);
        self.carry_out(&mut locked);
        result
    }

    /// Takes a page whose hash has been checked.
    pub(crate) fn add_page(&self, page: ObjectRef, bytes: &[u8]) {
        match self.store.write(page, bytes) {
            Ok(()) => self.with_desk(|desk| desk.on_page(page)),
            Err(error) if self.lock().disk_faults.allows() => warn!(
                "cannot write a page to {}: {error}",
                self.store.spool().display()
            ),
            Err(_) => {}
        }
    }

    /// Reads and checks a page. `None` means that it was damaged or gone, and must be received again.
    pub(crate) fn read_page(&self, page: ObjectRef) -> io::Result<Option<Vec<u8>>> {
        let opened = self.with_desk(|desk| {
            desk.room_of(page)
                .map(|room| self.store.open_page(page, room))
        });
        let mut bytes = Vec::with_capacity(page.len as usize + 1);
        match opened.map(|file| file?.take(u64::from(page.len) + 1).read_to_end(&mut bytes)) {
            None => return Ok(None),
            Some(Ok(_)) if ObjectRef::of(&bytes) == page => return Ok(Some(bytes)),
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            Some(_) => warn!(
                "page {} was damaged or removed on disk; waiting for it again",
                page.id
            ),
        }
        self.with_desk(|desk| desk.lose(page));
        Ok(None)
    }

    pub(crate) fn request(self: &Arc<Library>, path: SitePath, part: Part) -> OpenRequest {
        let (sender, answer) = oneshot::channel();
        let mut locked = self.lock();
        let ticket = locked.desk.request_part(path, part);
        locked.waiters.insert(ticket, sender);
        self.carry_out(&mut locked);
        OpenRequest {
            library: self.clone(),
            is_hit: !locked.waiters.contains_key(&ticket),
            ticket,
            answer,
        }
    }

    pub(crate) fn waiting_requests(&self) -> usize {
        self.lock().waiters.len()
    }

    fn lock(&self) -> MutexGuard<'_, Locked> {
        self.locked.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn carry_out(&self, locked: &mut Locked) {
        for change in locked.desk.take_moves() {
            match self.store.apply(change) {
                Ok(()) if change.to == Some(Room::Cache) => self.metrics.on_stored(change.demanded),
                Err(error) if locked.disk_faults.allows() => {
                    warn!("cannot move or remove page {}: {error}", change.page.id)
                }
                _ => {}
            }
        }
        self.metrics
            .cache_bytes
            .set(locked.desk.cached_bytes() as i64);
        for (ticket, answer) in locked.desk.take_answers() {
            // The asker may have just left.
            let _ = locked
                .waiters
                .remove(&ticket)
                .map(|waiter| waiter.send(answer));
        }
    }
}

/// A request whose pages stay on disk until it is dropped.
pub(crate) struct OpenRequest {
    library: Arc<Library>,
    ticket: Ticket,
    answer: oneshot::Receiver<Answer>,
    pub(crate) is_hit: bool,
}

impl OpenRequest {
    /// `None` if the time runs out.
    pub(crate) async fn wait(&mut self, max_wait: Option<Duration>) -> Option<Answer> {
        let first = max_wait.unwrap_or(DEFAULT_MAX_WAIT);
        if let Ok(answer) = tokio::time::timeout(first, &mut self.answer).await {
            return answer.ok();
        }
        let period = self
            .library
            .with_desk(|desk| desk.longest_period(self.ticket))
            .filter(|_| max_wait.is_none())?;
        let rest = period
            .saturating_mul(DEFAULT_MAX_PERIODS)
            .saturating_sub(first);
        tokio::time::timeout(rest, &mut self.answer)
            .await
            .ok()?
            .ok()
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        let mut locked = self.library.lock();
        locked.waiters.remove(&self.ticket);
        locked.desk.close(self.ticket);
        self.library.carry_out(&mut locked);
    }
}
