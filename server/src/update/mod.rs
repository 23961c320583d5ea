//! Keeping what is on air equal to the folder.

mod folders;
mod publisher;
mod watch;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bdisk_daemon::log::Throttle;
use bdisk_daemon::memory;
use bdisk_daemon::runtime::is_service;
use tracing::{info, warn};

use crate::broadcast::Antenna;
use crate::metrics::Metrics;
use crate::plan::{Edition, Plan};
use crate::report::Report;
use crate::status::Status;
pub(crate) use publisher::{Publisher, prepare, read_popularity};
pub(crate) use watch::Changes;
use watch::{Cause, Watcher};

/// How often a waiting update asks whether the edition on air may end.
const HOLD_POLL: Duration = Duration::from_millis(5);
/// How often a service looks for a site that is not there yet.
const START_RETRY: Duration = Duration::from_secs(2);
/// No event says that a disk can be read again.
const FAILURE_RETRY: Duration = Duration::from_secs(10);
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
    /// Fails only if the site cannot go on air in the first place. A service waits until it can.
    pub(crate) fn run(mut self) -> anyhow::Result<()> {
        let options = self.publisher.options.clone();
        let (state, status) = (self.publisher.state.path(), self.status.clone());
        let mut watcher = Watcher::new(&options, state, self.changes.clone(), &status.watch_fault)?;
        let mut faults = Throttle::default();
        loop {
            let started = Instant::now();
            match self.update() {
                Err(error) if is_service() => {
                    if faults.allows() {
                        warn!("nothing is on air yet: {error:#}; still trying");
                    }
                    self.metrics.on_update(false);
                    self.status.set_fault(Some(format!("{error:#}")));
                    std::thread::sleep(START_RETRY.max(started.elapsed()));
                    if watcher.take_new_popularity(Cause::Rescan) {
                        self.publisher.reread_popularity();
                    }
                }
                first => break first?,
            }
        }
        let (mut faults, mut rescan_at) = (Throttle::default(), Instant::now() + options.rescan);
        loop {
            let cause = watcher.wait(rescan_at);
            let started = Instant::now();
            if self.antenna.standing().must_end() {
                self.renew()?;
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
            let pause = if self.status.has_update_fault() {
                options.rescan.min(FAILURE_RETRY)
            } else {
                options.rescan
            };
            rescan_at = Instant::now() + pause.max(took * RESCAN_SPACING);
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
        let Some((site, plan)) = self.publisher.prepare(&*self.changes)? else {
            return Ok(());
        };
        let edition = self.release(Arc::new(plan))?;
        let report = Report::new(&site, &edition);
        self.metrics.on_report(&report.summary);
        let (lines, changed) = (report.summary.lines(), edition.handover.changed_pages());
        self.status.set_report(Arc::new(report), edition.clone());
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

    /// Airs the same plan under a new version, whose positions start from 0.
    fn renew(&mut self) -> anyhow::Result<()> {
        if let Some(edition) = self.publisher.on_air() {
            let renewed = self.release(edition.plan.clone())?;
            self.status.set_edition(renewed);
        }
        Ok(())
    }

    fn release(&mut self, plan: Arc<Plan>) -> anyhow::Result<Arc<Edition>> {
        while self.publisher.on_air().is_some() && !self.antenna.standing().may_end {
            std::thread::sleep(HOLD_POLL);
        }
        let edition = self
            .publisher
            .release(plan, self.antenna.standing(), SystemTime::now())?;
        self.metrics.on_version(edition.version);
        self.antenna.switch_to(edition.clone());
        Ok(edition)
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::SecretKey;
    use clap::Parser;

    use super::*;
    use crate::broadcast::Broadcast;
    use crate::link::UdpLink;
    use crate::options::Options;

    #[test]
    fn the_status_shows_the_version_that_renews_the_positions() {
        let (folder, sink) = (
            tempfile::tempdir().unwrap(),
            std::net::UdpSocket::bind("127.0.0.1:0").unwrap(),
        );
        std::fs::write(folder.path().join("file"), "x").unwrap();
        let (site, group) = (folder.path().display(), sink.local_addr().unwrap());
        let call = format!(
            "bdserve --pages {site} --state-dir {site}/state --group {group} --interface lo"
        );
        let options = Arc::new(Options::parse_from(call.split(' ')));
        let (antenna, metrics) = (Arc::<Antenna>::default(), Arc::new(Metrics::new()));
        let mut updater = Updater {
            publisher: Publisher::open(options.clone()).unwrap(),
            status: Arc::new(Status::new(
                options.clone(),
                antenna.clone(),
                Arc::default(),
                String::new(),
            )),
            changes: Arc::default(),
            antenna: antenna.clone(),
            metrics: metrics.clone(),
        };
        let broadcast = Broadcast {
            link: UdpLink::open(&options, metrics.clone()).unwrap(),
            store: updater.publisher.store.clone(),
            changes: Arc::default(),
            key: SecretKey::from_seed([0; 32]),
            secret: None,
            rate: options.rate,
            antenna,
            metrics,
        };
        std::thread::spawn(|| broadcast.run());
        updater.update().unwrap();
        let first = updater.publisher.on_air().unwrap().version;
        updater.renew().unwrap();
        let second = updater.publisher.on_air().unwrap().version;
        assert!(second > first && updater.status.snapshot("")["directory_version"] == second.0);
    }
}
