//! Noticing that the folder or the popularity files have changed, and waiting for writes to settle.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant, SystemTime};

use bdisk_daemon::log::is_news;
use bdisk_daemon::runtime::lock;
use notify::event::{AccessKind, ModifyKind};
use notify::{
    Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _,
};

use crate::options::Options;

/// An update starts when the folder has been quiet this long, or has been changing this long.
const QUIET: Duration = Duration::from_millis(500);
const LONGEST_DELAY: Duration = Duration::from_secs(10);
/// A file that was written and not closed counts as unfinished for this long.
const OPEN_FILE_PATIENCE: Duration = Duration::from_secs(10);
const MOST_OPEN_FILES: usize = 10_000;
/// How often to look at the root and the popularity files, which no watch covers.
const POLL: Duration = Duration::from_millis(500);

/// Why the folder is read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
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
                    if self.open_files.len() < MOST_OPEN_FILES =>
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

    pub(super) fn is_busy(&self, location: &Path) -> bool {
        lock(&self.pending).open_files.contains_key(location)
    }
}

/// A file's inode, size and date.
type Stamp = Option<(u64, u64, SystemTime)>;

pub(super) struct Watcher {
    changes: Arc<Changes>,
    folder: PathBuf,
    state: PathBuf,
    /// Where `folder` leads, and its inode.
    root: Option<(PathBuf, u64)>,
    watch: Option<RecommendedWatcher>,
    popularity: Vec<PathBuf>,
    /// The popularity files as they were read, and as they were at the last poll.
    stamps: [Vec<Stamp>; 2],
    popularity_read: Instant,
    rescan: Duration,
}

impl Watcher {
    pub(super) fn new(
        options: &Options,
        state: &Path,
        changes: Arc<Changes>,
    ) -> anyhow::Result<Watcher> {
        // Standard input and pipes can be read only once.
        let files = &options.site.popularity;
        let popularity = if files.iter().all(|file| file.is_file()) {
            files.clone()
        } else {
            Vec::new()
        };
        let mut watcher = Watcher {
            folder: options.folder()?.into(),
            state: state.canonicalize()?,
            root: None,
            watch: None,
            stamps: [stamps(&popularity), stamps(&popularity)],
            popularity_read: Instant::now(),
            rescan: options.rescan,
            popularity,
            changes,
        };
        watcher.follow_root();
        Ok(watcher)
    }

    /// Waits a moment, and says why the folder should be read now, if it should.
    pub(super) fn wait(&mut self, rescan_at: Instant) -> Option<Cause> {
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
        if self.follow_root() {
            self.changes.note();
        }
        let now = Instant::now();
        let cause = lock(&self.changes.pending).take_due(now);
        cause.or((self.has_edited_popularity() || now >= rescan_at).then_some(Cause::Rescan))
    }

    /// Whether the popularity files should be read again now.
    pub(super) fn take_new_popularity(&mut self, cause: Cause) -> bool {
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
        let is_edit = |(read, now): (&Stamp, &Stamp)| match (read, now) {
            (Some((inode, size, _)), Some((new_inode, new_size, _))) => {
                read != now
                    && (inode != new_inode || new_size <= size || *new_size < SMALL_TABLE_LEN)
            }
            _ => read != now,
        };
        polled == self.stamps[1] && self.stamps[0].iter().zip(&polled).any(is_edit)
    }

    /// Moves the watch if the root has been swapped, and says whether it has.
    fn follow_root(&mut self) -> bool {
        let root = self
            .folder
            .canonicalize()
            .and_then(|root| Ok((root.metadata()?.ino(), root)));
        let root = root.ok().map(|(inode, root)| (root, inode));
        let was_removed = self
            .watch
            .as_ref()
            .is_some_and(|watch| watch.watched_paths().is_ok_and(|paths| paths.is_empty()));
        if root == self.root && !was_removed {
            return false;
        }
        self.watch = None;
        if let Some((root, _)) = &root {
            match self.watch(root) {
                Ok(watch) => self.watch = Some(watch),
                Err(error) => {
                    let line = format!(
                        "cannot watch {root:?} ({error}); changes are found by --rescan and on SIGHUP"
                    );
                    if is_news(&line) {
                        tracing::warn!("{line}");
                    }
                }
            }
        }
        self.root = root;
        true
    }

    fn watch(&self, root: &Path) -> notify::Result<RecommendedWatcher> {
        let changes = self.changes.clone();
        let state = Some(self.state.clone()).filter(|state| !root.starts_with(state));
        let on_event = move |event: notify::Result<Event>| match event {
            Ok(event)
                if state.as_ref().is_some_and(|state| {
                    event.paths.iter().any(|path| path.starts_with(state))
                }) => {}
            Ok(event) => lock(&changes.pending).on_event(event, Instant::now()),
            Err(_) => changes.note(),
        };
        let config =
            Config::default().with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let mut watch = RecommendedWatcher::new(on_event, config)?;
        watch.watch(root, RecursiveMode::Recursive)?;
        Ok(watch)
    }
}

fn stamps(files: &[PathBuf]) -> Vec<Stamp> {
    let stamp = |file: &PathBuf| {
        let about = file.metadata().ok()?;
        Some((about.ino(), about.len(), about.modified().ok()?))
    };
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
