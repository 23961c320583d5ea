//! The thread that keeps what is on air equal to the mounts.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bdisk_daemon::log::Throttle;
use bdisk_daemon::memory;
use bdisk_daemon::runtime::{is_service, lock};
use tracing::{info, warn};

use crate::link::Framing;
use crate::publisher::Publisher;
use crate::rebuild::{self, Moment};
use crate::source::{Cause, Changes, Watcher};
use crate::status::Status;
use crate::store::refresh::Waiting;

/// How often a waiting update asks whether the edition on air may end.
const HOLD_POLL: Duration = Duration::from_millis(5);
/// How often a waiting update looks for an export, which does not wait for the edition.
const EXPORT_POLL: Duration = Duration::from_millis(500);
/// How often a service looks for a site that is not there yet.
const START_RETRY: Duration = Duration::from_secs(2);
/// No event says that a disk can be read again.
const FAILURE_RETRY: Duration = Duration::from_secs(10);
/// A rescan takes at most one part in this many of the time.
const RESCAN_SPACING: u32 = 20;

/// Fails only if the site cannot go on air in the first place. A service waits until it can.
pub(crate) fn run(
    mut publisher: Publisher,
    changes: Arc<Changes>,
    status: &Status,
) -> anyhow::Result<()> {
    let (options, broadcast) = (publisher.options.clone(), publisher.broadcast.clone());
    let state = &broadcast.store.state;
    let folders = (&publisher.mounts[..], state.path());
    let mut watcher = Watcher::new(
        folders,
        &options.site.popularity,
        options.rescan,
        changes.clone(),
        &status.watch_fault,
    )?;
    let release_time = || {
        let mut looked_for_exports = Instant::now();
        while broadcast.sender().is_some_and(|sender| !sender.may_end()) {
            // On a slow link the edition may have minutes to run, and an operator is waiting for the export.
            if looked_for_exports.elapsed() >= EXPORT_POLL {
                if !Waiting::find(state).is_empty() {
                    break;
                }
                looked_for_exports = Instant::now();
            }
            std::thread::sleep(HOLD_POLL);
        }
        SystemTime::now()
    };
    let (mut cause, mut faults) = (Cause::Change, Throttle::default());
    loop {
        let (started, is_first) = (Instant::now(), broadcast.sender().is_none());
        let has_new_figures = watcher.take_new_popularity(cause) && publisher.reread_popularity();
        let mut pause = options.rescan;
        let exports = Waiting::find(state);
        let is_due = cause != Cause::Rescan
            || has_new_figures
            || !exports.is_empty()
            || publisher.awaits_rebuild()
            || !publisher.is_current(SystemTime::now());
        if is_due && (publisher.look_for_rebuilds(Moment::now()) || has_new_figures) {
            memory::return_large_blocks();
            let updated = publisher.update(&*changes, SystemTime::now(), release_time);
            memory::reuse_large_blocks();
            // An export waits for the end of a rebuild, and gets the new site.
            if !exports.is_empty() && !publisher.awaits_rebuild() {
                exports.answer(state, updated.is_ok() && publisher.save_edition().is_ok());
            }
            *lock(&status.update_fault) = match &updated {
                Ok(_) => publisher
                    .source_fault()
                    .map(|fault| format!("the update failed in part: {fault}")),
                Err(error) => Some(format!("{error:#}")),
            };
            match updated {
                Ok(is_new) => {
                    faults = Throttle::default();
                    if !publisher.absences().is_empty() {
                        status.metrics.on_update(false);
                    }
                    if is_new {
                        announce(&publisher, status, is_first);
                    }
                }
                Err(error) if is_first && !is_service() => return Err(error),
                Err(error) => {
                    status.metrics.on_update(false);
                    pause = pause.min(if is_first { START_RETRY } else { FAILURE_RETRY });
                    match faults.allows() || cause == Cause::Reload {
                        true if is_first => warn!("nothing is on air yet: {error:#}; still trying"),
                        true => warn!(
                            "the update failed, and the site stays on air as it was: {error:#}"
                        ),
                        false => {}
                    }
                }
            }
        }
        let source_fault = publisher.source_fault();
        if status.set_absent(publisher.absences().len(), source_fault) {
            watcher.start_anew();
        }
        if !publisher.absences().is_empty() {
            pause = pause.min(FAILURE_RETRY);
        }
        if cause == Cause::Rescan && !is_first {
            pause = pause.max(started.elapsed() * RESCAN_SPACING);
        }
        if publisher.awaits_rebuild() {
            pause = pause.min(rebuild::POLL.max(2 * started.elapsed()));
        }
        let rescan_at = Instant::now() + pause;
        cause = loop {
            if broadcast.sender().is_some_and(|sender| sender.must_end()) {
                publisher.renew(release_time())?;
                announce(&publisher, status, false);
            }
            if let Some(cause) = watcher.wait(rescan_at) {
                break cause;
            }
            if !Waiting::find(state).is_empty() {
                break Cause::Change;
            }
        };
    }
}

fn announce(publisher: &Publisher, status: &Status, is_first: bool) {
    let Some((sender, report)) = lock(&publisher.broadcast.on_air).clone() else {
        return;
    };
    let (edition, lines, options) = (sender.edition, report.summary.lines(), &publisher.options);
    status.metrics.on_edition(edition.version, &report.summary);
    if !is_first {
        status.metrics.on_update(true);
        let cost = edition.handover.cost;
        status.metrics.on_cost(cost);
        return info!(
            "directory {} is on air, with {cost}: {}",
            edition.version, lines[0].1
        );
    }
    lines
        .iter()
        .for_each(|(label, text)| info!("{label}: {text}"));
    let state = publisher.broadcast.store.state.path();
    info!(
        "key: {}, kept in {}",
        publisher.key.public(),
        state.display()
    );
    let interface = lock(&status.interface)
        .clone()
        .unwrap_or("(none yet)".into());
    let sealed = options.secret_file.as_ref().map_or("", |_| ", encrypted");
    if let Some(path) = &options.output {
        let framing = match options.framing {
            Some(Framing::Ts) => format!(
                "a transport stream of {} with PID {}",
                options.rate, options.pid
            ),
            _ => "KISS frames".into(),
        };
        return info!(
            "sending to {} as {framing}, mtu {}{sealed}",
            path.display(),
            options.link.mtu
        );
    }
    info!(
        "sending to group {} on interface {interface}, ttl {}, mtu {}{sealed}",
        options.group, options.ttl, options.link.mtu
    );
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::options::Options;
    use crate::source::Unwatched;
    use crate::testing::Station;

    #[test]
    fn the_status_finds_a_file_in_any_letter_case() {
        let mut station = Station::new();
        station.write("site/Caf\u{c9}/Menu.PDF", "x");
        station.write("site/other", "x");
        station.start("--pages ~/site");
        let Publisher {
            broadcast,
            options,
            key,
            ..
        } = station.publisher();
        let query = "files=CAF%C3%A9/menu.pdf";
        let status = Status::default().snapshot(query, broadcast, options, key.public());
        assert_eq!(status["file_periods"].as_array().unwrap().len(), 1);
    }

    #[test]
    fn the_status_shows_the_version_that_renews_the_positions() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("file"), "x").unwrap();
        let call = format!(
            "bdserve --pages {0} --state-dir {0}/state",
            folder.path().display()
        );
        let options = Arc::new(Options::parse_from(call.split(' ')));
        let mut publisher = Publisher::open(options.clone()).unwrap();
        publisher
            .update(&Unwatched, SystemTime::now(), SystemTime::now)
            .unwrap();
        let version = || publisher.broadcast.sender().unwrap().edition.version;
        let first = version();
        publisher.renew(SystemTime::now()).unwrap();
        let status =
            Status::default().snapshot("", &publisher.broadcast, &options, publisher.key.public());
        assert!(version() > first && status["directory_version"] == version().0);
    }
}
