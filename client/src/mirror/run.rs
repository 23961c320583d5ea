//! The mirror's thread: when to look at the files again, its progress, and when `--once` is over.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use bdisk_daemon::runtime::lock;
use bdisk_daemon::units::show_size;
use indicatif::{ProgressBar, ProgressStyle};
use tracing::info;

use super::Mirror;
use crate::client::{MirrorJob, patience};
use crate::link::Input;

/// Whole pages that may wait for the mirror.
pub(crate) const QUEUE_LEN: usize = 4;
const TICK: Duration = Duration::from_millis(100);
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
const NAMES_SHOWN: usize = 10;

/// When the mirror's work is over.
#[derive(Clone, Copy)]
pub(crate) enum Goal {
    /// Never: it follows every update.
    Follow,
    /// When it holds the version on air, or the time is up.
    Once { max_wait: Option<Duration> },
}

impl Mirror {
    pub(crate) fn run(mut self, jobs: &Receiver<MirrorJob>, goal: Goal) -> anyhow::Result<()> {
        let started = Instant::now();
        let style = ProgressStyle::with_template("{wide_bar} {msg}, {elapsed}")?;
        let bar = ProgressBar::no_length().with_style(style);
        let (mut check_at, mut tick_at, mut logged) = (started, started, started);
        let mut longest_wait = Duration::ZERO;
        loop {
            let now = Instant::now();
            if now >= check_at {
                self.take(MirrorJob::Check);
                check_at = Instant::now() + CHECK_INTERVAL.max(20 * now.elapsed());
            }
            // Every job of what has been read is in the queue before the input says so.
            let (input, mut is_idle) = (*lock(&self.client.input), false);
            match jobs.recv_timeout(if self.backlog.is_empty() {
                TICK
            } else {
                Duration::ZERO
            }) {
                Ok(job) => self.take(job),
                Err(RecvTimeoutError::Timeout) => is_idle = !self.work_off_backlog(),
                Err(RecvTimeoutError::Disconnected) => bail!("reception has stopped"),
            }
            if now >= tick_at {
                tick_at = now + TICK;
                let is_due = bar.is_hidden() && now - logged >= PROGRESS_INTERVAL;
                if self.show_progress(&bar, is_due) {
                    logged = now;
                }
            }
            let Goal::Once { max_wait } = goal else {
                continue;
            };
            if self.is_current() && self.is_complete() && input != Input::Recorded {
                let shortfall = self.settle();
                if self.is_complete() {
                    bar.finish_and_clear();
                    return shortfall.fault.map_or(Ok(()), |fault| Err(anyhow!(fault)));
                }
            }
            if now - started >= longest_wait {
                let pages: Vec<_> = self.missing_pages.iter().copied().collect();
                longest_wait = patience(&self.client, max_wait, &pages);
            }
            let is_stuck =
                (self.is_current() && self.missing_pages.is_empty() && input != Input::Recorded)
                    || (input == Input::Ended && is_idle);
            if is_stuck || now - started >= longest_wait {
                bar.finish_and_clear();
                bail!("the mirror is incomplete: {}", self.shortfall());
            }
        }
    }

    /// Whether its directory is the one on air, and not merely one that was saved.
    fn is_current(&self) -> bool {
        let versions = self
            .directory
            .as_ref()
            .zip(self.client.with(|receiver| receiver.tuner.announced));
        versions.is_some_and(|(directory, announced)| directory.root().version() >= announced)
    }

    /// Says whether it wrote a log line, which it does only if one `is_due`.
    fn show_progress(&self, bar: &ProgressBar, is_due: bool) -> bool {
        let Some(directory) = self
            .directory
            .as_ref()
            .filter(|_| !self.is_complete() && (is_due || !bar.is_hidden()))
        else {
            if self.is_complete() && !bar.is_finished() {
                bar.finish_and_clear();
            }
            return false;
        };
        let total = self
            .client
            .with(|receiver| Some(receiver.directories().current.as_ref()?.packed_bytes))
            .unwrap_or(0);
        let missing: u64 = self
            .missing_pages
            .iter()
            .map(|page| u64::from(page.len))
            .sum();
        let files = directory.root().file_count();
        let text = format!(
            "{} of {files} files mirrored, {} to receive",
            files.saturating_sub(self.missing_files as u64),
            show_size(missing)
        );
        if is_due {
            info!("{text}");
        }
        if bar.is_finished() {
            bar.reset();
        }
        bar.set_length(total);
        bar.set_position(total.saturating_sub(missing));
        bar.set_message(text);
        is_due
    }

    fn shortfall(&self) -> String {
        let (limit, advice) = match *lock(&self.client.input) {
            Input::Ended => ("before the input ended", ""),
            _ => (
                "within --max-wait",
                "; `bdclient doctor` looks for the cause",
            ),
        };
        let Some(directory) = self.directory.as_ref().filter(|_| self.is_current()) else {
            return match self.client.with(|receiver| receiver.tuner.announced) {
                None => format!("no trusted server was heard {limit}{advice}"),
                _ => format!(
                    "the directory on air did not come whole {limit}, so any file may be missing"
                ),
            };
        };
        let mut text = format!(
            "{} of {} files are missing or old",
            self.missing_files,
            directory.root().file_count()
        );
        let names: Vec<String> = self
            .files
            .unfinished(directory)
            .take(NAMES_SHOWN)
            .map(ToString::to_string)
            .collect();
        if !names.is_empty() {
            text += &format!(", among them {}", names.join(", "));
        }
        if !self.missing_pages.is_empty() {
            text += &format!("; {} pages did not come {limit}", self.missing_pages.len());
        }
        self.faults
            .first
            .iter()
            .fold(text, |text, fault| format!("{text}; {fault}"))
    }
}
