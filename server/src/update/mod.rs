//! Keeping what is on air equal to the folder.

mod publisher;
mod watch;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bdisk_daemon::log::Throttle;
use bdisk_daemon::memory;
use tracing::{info, warn};

use crate::broadcast::Antenna;
use crate::metrics::Metrics;
use crate::plan::Plan;
use crate::report::Report;
use crate::status::Status;
pub(crate) use publisher::{Publisher, prepare, read_popularity};
pub(crate) use watch::Changes;
use watch::{Cause, Watcher};

/// How often a waiting update asks whether the edition on air may end.
const HOLD_POLL: Duration = Duration::from_millis(5);
/// A rescan takes at most one part in this many of the time.
const RESCAN_SPACING: u32 = 20;

/// The thread that scans, packs and plans, and hands editions to the antenna.
pub(crate) struct Updater {
    pub(crate) publisher: Publisher,
    pub(crate) changes: Arc<Changes>,
    pub(crate) antenna: Arc<Antenna>,
    pub(crate) status: Arc<Status>,
    pub(crate) metrics: Arc<Metrics>,
}

impl Updater {
    /// Fails only if the site cannot go on air in the first place.
    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let options = self.publisher.options.clone();
        let mut watcher =
            Watcher::new(&options, self.publisher.state.path(), self.changes.clone())?;
        self.update()?;
        let (mut faults, mut rescan_at) = (Throttle::default(), Instant::now() + options.rescan);
        loop {
            let cause = watcher.wait(rescan_at);
            let started = Instant::now();
            if let Some(edition) = self
                .publisher
                .on_air()
                .filter(|_| self.antenna.standing().must_end())
            {
                self.release(edition.plan.clone())?;
            }
            let Some(cause) = cause else { continue };
            let has_new_figures =
                watcher.take_new_popularity(cause) && self.publisher.reread_popularity();
            if cause != Cause::Rescan || has_new_figures || !self.publisher.is_current() {
                match self.update() {
                    Ok(()) => faults = Throttle::default(),
                    Err(error) => {
                        self.metrics.on_update(false);
                        if faults.allows() || cause == Cause::Reload {
                            warn!(
                                "the update failed, and the site stays on air as it was: {error:#}"
                            );
                        }
                        self.status.set_fault(Some(format!("{error:#}")));
                    }
                }
            }
            let took = if cause == Cause::Rescan {
                started.elapsed()
            } else {
                Duration::ZERO
            };
            rescan_at = Instant::now() + options.rescan.max(took * RESCAN_SPACING);
        }
    }

    fn update(&mut self) -> anyhow::Result<()> {
        memory::return_large_blocks();
        let result = self.publish();
        self.publisher.tidy();
        memory::reuse_large_blocks();
        result.inspect(|()| self.status.set_fault(None))
    }

    fn publish(&mut self) -> anyhow::Result<()> {
        let is_first = self.publisher.on_air().is_none();
        let Some((site, plan)) = self
            .publisher
            .prepare(&|location| self.changes.is_busy(location))?
        else {
            return Ok(());
        };
        self.release(Arc::new(plan))?;
        let edition = self.publisher.on_air().expect("it has just been released");
        let report = Report::new(&site, &edition);
        self.metrics.on_report(&report.summary);
        let (lines, changed) = (report.summary.lines(), edition.handover.changed_pages());
        self.status.set_report(report, edition.clone());
        if is_first {
            lines
                .iter()
                .for_each(|(label, text)| info!("{label}: {text}"));
            self.status.log_destination();
        } else {
            self.metrics.on_update(true);
            info!(
                "directory {} is on air, with {changed} changed pages: {}",
                edition.version, lines[0].1
            );
        }
        Ok(())
    }

    fn release(&mut self, plan: Arc<Plan>) -> anyhow::Result<()> {
        while self.publisher.on_air().is_some() && !self.antenna.standing().may_end {
            std::thread::sleep(HOLD_POLL);
        }
        let edition = self
            .publisher
            .release(plan, self.antenna.standing(), SystemTime::now())?;
        self.metrics.on_version(edition.version);
        self.antenna.switch_to(edition);
        Ok(())
    }
}
