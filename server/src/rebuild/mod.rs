//! Keeping a folder off the air while a site generator empties and refills it.
//!
//! The mount then stays on air whole, as the last edition had it. Holding back only its removals would air new
//! pages without their new scripts. The other mounts are updated as usual.

mod hold;
mod look;

use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use tracing::info;

use crate::source::{Census, Mount, Sources, Verdict};
use hold::{EMPTY, FEW_FILES, Hold};
use look::Look;

/// How often to look at a mount that is held.
pub(crate) const POLL: Duration = Duration::from_millis(500);

/// The time by both clocks. Waits go by the steady one, and only files' dates are compared with the other.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) steady: Instant,
    pub(crate) wall: SystemTime,
}

impl Moment {
    pub(crate) fn now() -> Moment {
        Moment {
            steady: Instant::now(),
            wall: SystemTime::now(),
        }
    }
}

/// A mount at one moment.
#[derive(Clone)]
struct Snapshot {
    look: Look,
    /// See [`Census::print`].
    print: u64,
    /// See [`Census::real_source`].
    real_source: Option<PathBuf>,
}

impl Snapshot {
    fn of(census: &Census) -> Snapshot {
        let files = census.found.iter();
        Snapshot {
            look: Look::of(files.map(|file| (&file.path, file.revision, file.size))),
            print: census.print,
            real_source: census.real_source.clone(),
        }
    }
}

enum Phase {
    /// The mount may go on air, and looked so.
    Ready(Snapshot),
    Held(Hold),
    /// Nothing is known of the mount but what is on air.
    Aired,
}

struct Watched {
    on_air: Snapshot,
    phase: Phase,
}

/// For each mount, what is on air of it and whether it is being rebuilt.
///
/// Call [`Rebuilds::look`], update with its [`Rebuilds::verdicts`], and if that works call [`Rebuilds::commit`].
#[derive(Default)]
pub(crate) struct Rebuilds {
    /// Empty before the first look.
    mounts: Vec<Watched>,
}

impl Rebuilds {
    /// Scans every mount, and judges it.
    pub(crate) fn look(&mut self, sources: Sources, now: Moment) -> anyhow::Result<()> {
        if self.mounts.is_empty() {
            let start = |mount| Watched::start(mount, sources, now);
            self.mounts = (sources.mounts.iter().map(start)).collect::<anyhow::Result<_>>()?;
            return Ok(());
        }
        let mut fault = Ok(());
        for (watched, mount) in self.mounts.iter_mut().zip(sources.mounts) {
            match sources.census(mount) {
                Ok(census) => watched.judge(Snapshot::of(&census), mount, now.steady),
                Err(error) => {
                    // A hold ends only by a look, so it must not outlast a mount that cannot be read.
                    watched.phase = Phase::Aired;
                    fault = Err(error);
                }
            }
        }
        fault
    }

    /// One for each mount, or none before the first look.
    pub(crate) fn verdicts(&self) -> Vec<Verdict> {
        let verdict = |watched: &Watched| match &watched.phase {
            Phase::Held(_) => Verdict::Rebuilding,
            Phase::Ready(snapshot) => Verdict::Ready {
                least_files: snapshot.look.file_count().saturating_sub(FEW_FILES),
            },
            Phase::Aired => Verdict::Ready {
                least_files: watched.on_air.look.file_count().saturating_sub(FEW_FILES),
            },
        };
        self.mounts.iter().map(verdict).collect()
    }

    /// Notes that the mounts which were ready are on air.
    pub(crate) fn commit(&mut self) {
        for watched in &mut self.mounts {
            match std::mem::replace(&mut watched.phase, Phase::Aired) {
                Phase::Ready(snapshot) => {
                    // An absent source is on air as it was where it last led.
                    let before = watched.on_air.real_source.take();
                    watched.on_air = snapshot;
                    watched.on_air.real_source = watched.on_air.real_source.take().or(before);
                }
                phase => watched.phase = phase,
            }
        }
    }

    pub(crate) fn is_holding(&self) -> bool {
        self.holds().next().is_some()
    }

    /// Whether a mount that is not held differs from what is on air.
    pub(crate) fn has_other_changes(&self) -> bool {
        self.mounts.iter().any(|watched| match &watched.phase {
            Phase::Ready(snapshot) => snapshot.print != watched.on_air.print,
            Phase::Held(_) | Phase::Aired => false,
        })
    }

    /// Whether a held mount may just as well have had files deleted: it has some left, and nothing has happened since.
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.holds().any(Hold::is_in_doubt)
    }

    fn holds(&self) -> impl Iterator<Item = &Hold> {
        self.mounts
            .iter()
            .filter_map(|watched| match &watched.phase {
                Phase::Held(hold) => Some(hold),
                Phase::Ready(_) | Phase::Aired => None,
            })
    }
}

impl Watched {
    /// The first look of this process. The state folder says which files are missing, and the dates say since when.
    fn start(mount: &Mount, sources: Sources, now: Moment) -> anyhow::Result<Watched> {
        let census = sources.census(mount)?;
        let snapshot = Snapshot::of(&census);
        let mut watched = Watched {
            on_air: snapshot.clone(),
            phase: Phase::Aired,
        };
        let idle = census.last_change.map_or(EMPTY, |change| {
            now.wall.duration_since(change).unwrap_or_default()
        });
        if idle < EMPTY {
            let missing = sources.missing_from(mount, &census)?;
            watched.on_air.look.add_names(missing.iter());
            let difference = snapshot.look.since(&watched.on_air.look);
            let changed = now.steady.checked_sub(idle).unwrap_or(now.steady);
            let hold = Hold::begin(&difference, snapshot.look.bytes, changed);
            if difference.missing > 0 && !hold.is_over(&difference, now.steady) {
                log_hold(mount, difference.missing);
                watched.phase = Phase::Held(hold);
                return Ok(watched);
            }
        }
        watched.phase = Phase::Ready(snapshot);
        Ok(watched)
    }

    fn judge(&mut self, snapshot: Snapshot, mount: &Mount, now: Instant) {
        let difference = snapshot.look.since(&self.on_air.look);
        let bytes = snapshot.look.bytes;
        // A link that leads to another folder has published that as a whole.
        let is_swapped = match (&self.on_air.real_source, &snapshot.real_source) {
            (Some(before), Some(now)) => before != now,
            _ => false,
        };
        match &mut self.phase {
            _ if is_swapped => {}
            Phase::Held(hold) => {
                hold.note(&difference, bytes, now);
                if !hold.is_over(&difference, now) {
                    return;
                }
            }
            // The wait is over, and the update has failed since. Only a further change starts another.
            Phase::Ready(last) if last.print == snapshot.print => {}
            Phase::Ready(_) | Phase::Aired => {
                if Hold::is_needed(&difference) {
                    log_hold(mount, difference.missing);
                    self.phase = Phase::Held(Hold::begin(&difference, bytes, now));
                    return;
                }
            }
        }
        self.phase = Phase::Ready(snapshot);
    }
}

fn log_hold(mount: &Mount, missing: usize) {
    info!(
        "{mount} lacks {missing} of its files; it stays on air as it was while they may be coming back"
    );
}

#[cfg(test)]
mod tests;
