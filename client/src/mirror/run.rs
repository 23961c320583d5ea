//! The mirror's thread: when to look at the files again, its progress, and when `--once` is over.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use bdisk_daemon::runtime::lock;
use bdisk_daemon::units::show_size;
use indicatif::{ProgressBar, ProgressStyle};
use tracing::info;

use super::{Mirror, MirrorJob};
use crate::shell::Input;

/// How many whole pages may wait for the mirror.
pub(crate) const QUEUE_LEN: usize = 4;
const TICK: Duration = Duration::from_millis(100);
/// The files on disk are checked for changes by others at most this often.
const MIN_CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// How often the progress is logged, where no terminal shows a bar.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
/// How many missing files an error names.
const MAX_NAMES_SHOWN: usize = 10;

/// When the mirror's work is over.
#[derive(Clone, Copy)]
pub(crate) enum Goal {
    /// Never: the mirror follows every update.
    Follow,
    /// When the mirror holds the version on air, or the time is up.
    Once { max_wait: Option<Duration> },
}

/// Shows how far the mirror has come: as a bar on a terminal, and otherwise in the log.
struct Progress {
    bar: ProgressBar,
    next_update: Instant,
    last_logged: Instant,
}

impl Progress {
    fn new(now: Instant) -> anyhow::Result<Progress> {
        let style = ProgressStyle::with_template("{wide_bar} {msg}, {elapsed}")?;
        Ok(Progress {
            bar: ProgressBar::no_length().with_style(style),
            next_update: now,
            last_logged: now,
        })
    }

    fn update(&mut self, mirror: &Mirror, now: Instant) {
        if now < self.next_update {
            return;
        }
        self.next_update = now + TICK;
        if mirror.is_complete() {
            if !self.bar.is_finished() {
                self.bar.finish_and_clear();
            }
            return;
        }
        let Some(directory) = &mirror.directory else {
            return;
        };
        if self.bar.is_hidden() && now - self.last_logged < PROGRESS_INTERVAL {
            return;
        }
        let total = mirror
            .client
            .with(|receiver| Some(receiver.directories().current()?.packed_bytes()))
            .unwrap_or(0);
        let missing: u64 = mirror
            .missing_pages
            .iter()
            .map(|page| u64::from(page.len))
            .sum();
        let files = directory.root().file_count();
        let text = format!(
            "{} of {files} files mirrored, {} to receive",
            files.saturating_sub(mirror.missing_files as u64),
            show_size(missing)
        );
        if self.bar.is_hidden() {
            info!("{text}");
            self.last_logged = now;
        }
        if self.bar.is_finished() {
            self.bar.reset();
        }
        self.bar.set_length(total);
        self.bar.set_position(total.saturating_sub(missing));
        self.bar.set_message(text);
    }
}

impl Mirror {
    /// Takes `jobs` until the `goal` is reached, or is found to be out of reach.
    pub(crate) fn run(mut self, jobs: &Receiver<MirrorJob>, goal: Goal) -> anyhow::Result<()> {
        let started = Instant::now();
        let mut progress = Progress::new(started)?;
        let mut next_check = started;
        let mut time_allowed = Duration::ZERO;
        loop {
            let now = Instant::now();
            if now >= next_check {
                self.take(MirrorJob::Check);
                // However large the mirror, checking it takes at most a twentieth of the time.
                next_check = Instant::now() + MIN_CHECK_INTERVAL.max(20 * now.elapsed());
            }
            // The input is said to have ended only after its last job was queued. So if it had ended
            // before the queue is found empty, nothing more will come.
            let input = *lock(&self.client.input);
            let timeout = if self.backlog.is_empty() {
                TICK
            } else {
                Duration::ZERO
            };
            let mut is_idle = false;
            match jobs.recv_timeout(timeout) {
                Ok(job) => self.take(job),
                Err(RecvTimeoutError::Timeout) => is_idle = !self.work_off_backlog(),
                Err(RecvTimeoutError::Disconnected) => bail!("reception has stopped"),
            }
            progress.update(&self, now);
            let Goal::Once { max_wait } = goal else {
                continue;
            };
            if self.is_current() && self.is_complete() && input != Input::Recorded {
                let shortfall = self.settle();
                if self.is_complete() {
                    progress.bar.finish_and_clear();
                    return shortfall.fault.map_or(Ok(()), |fault| Err(anyhow!(fault)));
                }
            }
            if now - started >= time_allowed {
                // The time allowed depends on the periods of the missing pages, so it may have grown.
                let pages: Vec<_> = self.missing_pages.iter().copied().collect();
                time_allowed = self.client.patience(max_wait, &pages);
            }
            let awaits_nothing =
                self.is_current() && self.missing_pages.is_empty() && input != Input::Recorded;
            let has_run_dry = input == Input::Ended && is_idle;
            if awaits_nothing || has_run_dry || now - started >= time_allowed {
                progress.bar.finish_and_clear();
                bail!("the mirror is incomplete: {}", self.shortfall());
            }
        }
    }

    /// Whether the mirror's directory is the one on air, and not merely one that was saved.
    fn is_current(&self) -> bool {
        let versions = self
            .directory
            .as_ref()
            .zip(self.client.with(|receiver| receiver.announced_version()));
        versions.is_some_and(|(directory, announced)| directory.root().version() >= announced)
    }

    /// Says what the mirror lacks, and why, for the error that ends `--once`.
    fn shortfall(&self) -> String {
        let (limit, advice) = match *lock(&self.client.input) {
            Input::Ended => ("before the input ended", ""),
            _ => (
                "within --max-wait",
                "; `bdclient doctor` looks for the cause",
            ),
        };
        let directory = match &self.directory {
            Some(directory) if self.is_current() => directory,
            _ if self
                .client
                .with(|receiver| receiver.announced_version())
                .is_none() =>
            {
                return format!("no trusted server was heard {limit}{advice}");
            }
            _ => {
                return format!(
                    "the directory on air did not come whole {limit}, so any file may be missing"
                );
            }
        };
        let mut text = format!(
            "{} of {} files are missing or old",
            self.missing_files,
            directory.root().file_count()
        );
        let names: Vec<String> = self
            .files
            .unfinished(directory)
            .take(MAX_NAMES_SHOWN)
            .map(ToString::to_string)
            .collect();
        if !names.is_empty() {
            text += &format!(", among them {}", names.join(", "));
        }
        if !self.missing_pages.is_empty() {
            text += &format!("; {} pages did not come {limit}", self.missing_pages.len());
        }
        if let Some(fault) = &self.faults.first {
            text += &format!("; {fault}");
        }
        text
    }
}
