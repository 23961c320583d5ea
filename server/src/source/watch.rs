//! Noticing that a mount or the popularity files have changed, and waiting for writes to settle.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use bdisk_daemon::log::LastingFault;
use bdisk_daemon::runtime::lock;
use bdisk_daemon::stamp::Stamp;
use notify::event::{AccessKind, ModifyKind};
use notify::{Event, EventKind};

use super::mount_watch::MountWatch;
use super::{FileAccess, Mount};

/// An update starts when the folder has been quiet this long, or has been changing this long.
const QUIET: Duration = Duration::from_millis(500);
const LONGEST_DELAY: Duration = Duration::from_secs(10);
/// A file that was written and not closed counts as unfinished for this long.
const OPEN_FILE_PATIENCE: Duration = Duration::from_secs(10);
const MAX_OPEN_FILES: usize = 10_000;
/// How often to look at roots, archives and the popularity files, which no watch covers.
const POLL: Duration = Duration::from_millis(500);

/// Why the folder is read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Reload,
    Change,
    /// Nothing is known to have changed.
    Rescan,
}

#[derive(Default)]
struct Pending {
    reload: bool,
    /// The first and the last change since the folder was read.
    span: Option<(Instant, Instant)>,
    /// When each was last written.
    open_files: HashMap<PathBuf, Instant>,
}

impl Pending {
    fn note(&mut self, now: Instant) {
        self.span = Some((self.span.map_or(now, |(first, _)| first), now));
    }

    fn on_event(&mut self, event: Event, now: Instant) {
        self.note(now);
        for path in event.paths {
            match event.kind {
                EventKind::Modify(ModifyKind::Data(_))
                    if self.open_files.len() < MAX_OPEN_FILES =>
                {
                    self.open_files.insert(path, now);
                }
                EventKind::Access(AccessKind::Close(_))
                | EventKind::Modify(ModifyKind::Name(_))
                | EventKind::Remove(_) => {
                    self.open_files.remove(&path);
                }
                _ => {}
            }
        }
    }

    fn take_due(&mut self, now: Instant) -> Option<Cause> {
        let open = self.open_files.len();
        self.open_files
            .retain(|_, written| now - *written < OPEN_FILE_PATIENCE);
        if self.open_files.len() < open {
            self.note(now);
        }
        let has_settled = self
            .span
            .is_some_and(|(first, last)| now - last >= QUIET || now - first >= LONGEST_DELAY);
        let cause = std::mem::take(&mut self.reload)
            .then_some(Cause::Reload)
            .or(has_settled.then_some(Cause::Change));
        cause.inspect(|_| self.span = None)
    }
}

/// What other threads have noticed.
#[derive(Default)]
pub(crate) struct Changes {
    pending: Mutex<Pending>,
    reloading: Condvar,
}

impl Changes {
    /// Asks for an update at once.
    pub(crate) fn reload(&self) {
        lock(&self.pending).reload = true;
        self.reloading.notify_all();
    }

    /// Asks for an update soon.
    pub(crate) fn note(&self) {
        lock(&self.pending).note(Instant::now());
    }
}

impl FileAccess for Changes {
    fn is_busy(&self, location: &Path) -> bool {
        lock(&self.pending).open_files.contains_key(location)
    }
}

pub(crate) struct Watcher<'a> {
    fault: &'a LastingFault,
    changes: Arc<Changes>,
    mounts: Vec<MountWatch>,
    state: PathBuf,
    popularity: Vec<PathBuf>,
    /// The popularity files as they were read, and as they were at the last poll.
    stamps: [Vec<Option<Stamp>>; 2],
    popularity_read: Instant,
    rescan: Duration,
}

impl<'a> Watcher<'a> {
    pub(crate) fn new(
        (mounts, state): (&[Mount], &Path),
        files: &[PathBuf],
        rescan: Duration,
        changes: Arc<Changes>,
        fault: &'a LastingFault,
    ) -> anyhow::Result<Watcher<'a>> {
        // Standard input and pipes can be read only once.
        let popularity = if files
            .iter()
            .all(|file| file.is_file() || (!file.exists() && file != Path::new("-")))
        {
            files.into()
        } else {
            Vec::new()
        };
        let mut watcher = Watcher {
            mounts: mounts.iter().map(MountWatch::new).collect(),
            state: state.canonicalize()?,
            fault,
            stamps: [stamps(&popularity), stamps(&popularity)],
            popularity_read: Instant::now(),
            rescan,
            popularity,
            changes,
        };
        watcher.follow_mounts(false);
        Ok(watcher)
    }

    /// No event tells of a drive that is mounted, and the watches on the folder below it see nothing of it.
    pub(crate) fn start_anew(&mut self) {
        self.mounts.iter_mut().for_each(MountWatch::forget_root);
    }

    /// Waits a moment, and says why the folder should be read now, if it should.
    pub(crate) fn wait(&mut self, rescan_at: Instant) -> Option<Cause> {
        let pending = lock(&self.changes.pending);
        let nap = if pending.span.is_some() {
            QUIET / 10
        } else {
            POLL
        };
        drop(
            self.changes
                .reloading
                .wait_timeout_while(pending, nap, |pending| !pending.reload),
        );
        if self.follow_mounts(Instant::now() >= rescan_at) {
            self.changes.note();
        }
        let now = Instant::now();
        let cause = lock(&self.changes.pending).take_due(now);
        cause.or((self.has_edited_popularity() || now >= rescan_at).then_some(Cause::Rescan))
    }

    /// Whether the popularity files should be read again now.
    pub(crate) fn take_new_popularity(&mut self, cause: Cause) -> bool {
        let now = stamps(&self.popularity);
        let is_due = match cause {
            Cause::Reload => !now.is_empty(),
            Cause::Rescan => now != self.stamps[0],
            Cause::Change => now != self.stamps[0] && self.popularity_read.elapsed() >= self.rescan,
        };
        if is_due {
            (self.stamps[0], self.popularity_read) = (now, Instant::now());
        }
        is_due
    }

    /// A log that merely grows waits for the rescan, or every request would cause an update.
    fn has_edited_popularity(&mut self) -> bool {
        const SMALL_TABLE_LEN: u64 = 64 << 10;
        let polled = std::mem::replace(&mut self.stamps[1], stamps(&self.popularity));
        let is_edit = |(read, now): (&Option<Stamp>, &Option<Stamp>)| {
            let has_grown = |(read, now): (Stamp, Stamp)| {
                read.inode == now.inode && now.size > read.size && now.size >= SMALL_TABLE_LEN
            };
            read != now && !read.zip(*now).is_some_and(has_grown)
        };
        polled == self.stamps[1] && self.stamps[0].iter().zip(&polled).any(is_edit)
    }

    /// Says whether some mount has changed in a way that no event tells.
    fn follow_mounts(&mut self, is_rescan: bool) -> bool {
        let mut has_changed = false;
        for mount in &mut self.mounts {
            let changes = self.changes.clone();
            let on_event = move |event| lock(&changes.pending).on_event(event, Instant::now());
            has_changed |= mount.follow(is_rescan, &self.state, on_event);
        }
        (self.fault).set(self.mounts.iter().find_map(|mount| mount.failure.clone()));
        has_changed
    }
}

fn stamps(files: &[PathBuf]) -> Vec<Option<Stamp>> {
    let stamp = |file: &PathBuf| Some(Stamp::of_content(&file.metadata().ok()?));
    files.iter().map(stamp).collect()
}

#[cfg(test)]
mod tests {
    use notify::event::{AccessMode, DataChange};

    use super::*;

    #[test]
    fn an_update_waits_for_quiet_but_not_for_ever_and_follows_a_file_left_open() {
        let (mut pending, start) = (Pending::default(), Instant::now());
        let at = |tenths: u64| start + Duration::from_millis(100 * tenths);
        let event = |kind, name: &str| Event::new(kind).add_path(name.into());
        let written = EventKind::Modify(ModifyKind::Data(DataChange::Any));
        pending.on_event(event(written, "open"), at(0));
        let mut updates = Vec::new();
        for tenth in 1..400 {
            if (50..200).contains(&tenth) {
                pending.on_event(event(written, "closed"), at(tenth));
                pending.on_event(
                    event(
                        EventKind::Access(AccessKind::Close(AccessMode::Write)),
                        "closed",
                    ),
                    at(tenth),
                );
            }
            updates.extend(
                pending
                    .take_due(at(tenth))
                    .map(|_| (tenth, pending.open_files.len())),
            );
        }
        assert_eq!(updates, [(5, 1), (150, 0), (204, 0)]);
    }
}
