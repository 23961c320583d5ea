//! The desk and the disk behind one lock, shared by reception, the gateway and the mirror.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bdisk_daemon::log::{LastingFault, Throttle};
use bdisk_daemon::runtime::lock;
use bdisk_protocol::{ObjectRef, SitePath};
use bytes::Bytes;
use tokio::sync::oneshot;
use tracing::warn;

use crate::desk::{Answer, Desk, Outlook, Part, Room, Ticket};
use crate::disk::PageStore;
use crate::metrics::Metrics;

/// Without `--max-wait`, a request is held this long, or for this many periods if that is longer.
const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(3600);
const DEFAULT_MAX_PERIODS: u32 = 3;

/// How long to wait for pages whose longest period is `period`.
pub(crate) fn patience(max_wait: Option<Duration>, period: Option<Duration>) -> Duration {
    max_wait.unwrap_or(
        DEFAULT_MAX_WAIT.max(
            period
                .unwrap_or_default()
                .saturating_mul(DEFAULT_MAX_PERIODS),
        ),
    )
}

struct Locked {
    desk: Desk,
    waiters: BTreeMap<Ticket, (Instant, oneshot::Sender<Answer>)>,
    disk_faults: Throttle,
    /// Why the last page could not be written.
    disk_fault: Option<String>,
}

/// Pages are read and written outside the lock, so no reader can hold up reception.
pub(crate) struct Library {
    locked: Mutex<Locked>,
    pub(crate) store: PageStore,
    pub(crate) metrics: Metrics,
    pub(crate) link_fault: LastingFault,
}

impl Library {
    pub(crate) fn new(desk: Desk, store: PageStore) -> Library {
        let locked = Locked {
            desk,
            waiters: BTreeMap::new(),
            disk_faults: Throttle::default(),
            disk_fault: None,
        };
        Library {
            locked: Mutex::new(locked),
            store,
            metrics: Metrics::new(),
            link_fault: LastingFault::default(),
        }
    }

    /// Lends the desk, and then carries out what it decided.
    pub(crate) fn with_desk<T>(&self, act: impl FnOnce(&mut Desk) -> T) -> T {
        let mut locked = lock(&self.locked);
        let result = act(&mut locked.desk);
        self.carry_out(&mut locked);
        result
    }

    /// Takes a page whose hash has been checked, and says whether the mirror wants it.
    pub(crate) fn add_page(&self, page: ObjectRef, bytes: &Bytes) -> bool {
        if let Some(is_wished) =
            self.with_desk(|desk| (!desk.would_keep(page)).then(|| desk.grant_wish(page)))
        {
            return is_wished;
        }
        let written = self.store.write(page, bytes);
        let locked = &mut *lock(&self.locked);
        locked.disk_fault = written
            .as_ref()
            .err()
            .map(|error| format!("cannot write to {}: {error}", self.store.spool().display()));
        if let Some(fault) = &locked.disk_fault {
            self.metrics.disk_errors.inc();
            if locked.disk_faults.allows() {
                warn!("{fault}; the cache stays as it is, and requested files pass through memory");
            }
        }
        if written.is_ok() || (locked.desk.needs(page) && self.hold(locked, page, bytes)) {
            locked.desk.on_page(page);
        } else {
            locked.desk.refuse(page);
        }
        self.carry_out(locked);
        locked.desk.grant_wish(page)
    }

    /// Reads and checks a page. `None` means that it was damaged or gone, and must be received again.
    pub(crate) fn read_page(&self, page: ObjectRef) -> io::Result<Option<Vec<u8>>> {
        let opened = self.with_desk(|desk| {
            desk.room_of(page)
                .map(|room| self.store.open_page(page, room))
        });
        let mut bytes = Vec::with_capacity(page.len as usize + 1);
        let is_damage = |error: &io::Error| {
            error.kind() == io::ErrorKind::NotFound || error.raw_os_error() == Some(nix::libc::EIO)
        };
        match opened.map(|file| file?.take(u64::from(page.len) + 1).read_to_end(&mut bytes)) {
            None => return Ok(None),
            Some(Ok(_)) if ObjectRef::of(&bytes) == page => return Ok(Some(bytes)),
            Some(Err(error)) if !is_damage(&error) => return Err(error),
            Some(_) => self.metrics.damaged_pages.inc(),
        }
        warn!(
            "page {} was damaged or removed on disk; waiting for it again",
            page.id
        );
        self.with_desk(|desk| desk.lose(page));
        Ok(None)
    }

    pub(crate) fn request(self: &Arc<Library>, path: SitePath, part: Part) -> OpenRequest {
        let (sender, answer) = oneshot::channel();
        let mut locked = lock(&self.locked);
        let ticket = locked.desk.request_part(path, part);
        locked.waiters.insert(ticket, (Instant::now(), sender));
        self.carry_out(&mut locked);
        OpenRequest {
            library: self.clone(),
            is_hit: !locked.waiters.contains_key(&ticket),
            ticket,
            answer,
        }
    }

    /// How many requests wait, and the oldest of them, each with when it was made.
    pub(crate) fn waiting_requests(
        &self,
        most: usize,
    ) -> (usize, Vec<(SitePath, Instant, Outlook)>) {
        let Locked { desk, waiters, .. } = &*lock(&self.locked);
        let oldest = waiters
            .iter()
            .take(most)
            .filter_map(|(&ticket, &(since, _))| {
                Some((
                    desk.path_of(ticket)?.clone(),
                    since,
                    desk.outlook(ticket, false),
                ))
            });
        (waiters.len(), oldest.collect())
    }

    pub(crate) fn disk_fault(&self) -> Option<String> {
        lock(&self.locked).disk_fault.clone()
    }

    /// Makes room in memory at the cost of pages that nobody has open, and says whether there was any.
    fn hold(&self, locked: &mut Locked, page: ObjectRef, bytes: &Bytes) -> bool {
        while let Err(held) = self.store.hold(page, bytes) {
            let Some(idle) = held
                .into_iter()
                .find(|&held| !locked.desk.needs(held) && locked.desk.room_of(held).is_some())
            else {
                return false;
            };
            locked.desk.lose(idle);
            self.carry_out(locked);
        }
        true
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
                .map(|(_, waiter)| waiter.send(answer));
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
    /// The answer, once, if it is there.
    pub(crate) fn try_answer(&mut self) -> Option<Answer> {
        self.answer.try_recv().ok()
    }

    /// `None` if the time runs out.
    pub(crate) async fn wait(&mut self, max_wait: Option<Duration>) -> Option<Answer> {
        if let Some(answer) = self.try_answer() {
            return Some(answer);
        }
        let first = patience(max_wait, None);
        if let Ok(answer) = tokio::time::timeout(first, &mut self.answer).await {
            return answer.ok();
        }
        let period = self
            .library
            .with_desk(|desk| desk.longest_period(self.ticket));
        tokio::time::timeout(patience(max_wait, period) - first, &mut self.answer)
            .await
            .ok()?
            .ok()
    }

    /// Whether it has been answered, and how the file and perhaps what it embeds stand.
    pub(crate) fn outlook(&self, with_embeds: bool) -> (bool, Outlook) {
        let locked = lock(&self.library.locked);
        (
            !locked.waiters.contains_key(&self.ticket),
            locked.desk.outlook(self.ticket, with_embeds),
        )
    }

    /// Ends it, and keeps its pages for the next request.
    pub(crate) fn postpone(self) {
        self.library.with_desk(|desk| desk.postpone(self.ticket));
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        let mut locked = lock(&self.library.locked);
        locked.waiters.remove(&self.ticket);
        locked.desk.close(self.ticket);
        self.library.carry_out(&mut locked);
    }
}
