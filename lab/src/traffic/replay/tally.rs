//! Counts what happens in a replay, and judges whether its waits can be trusted.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use bdisk_daemon::units::show_seconds;
use serde::Serialize;

use super::connections::Limit;
use super::fetch::{Answer, Failure, Fault};
use super::speed::Speed;
use crate::traffic::output::row;
use crate::traffic::waits::{WaitSummary, Waits};

/// In real time. Less than this is the ordinary jitter of a busy machine.
const LATE: Duration = Duration::from_millis(100);
const TOLERATED_LATE_SHARE: f64 = 0.01;
/// Time spent outside the clients is remarked on if it is above both of these.
const TOLERATED_OVERHEAD_SHARE: f64 = 0.05;
const TOLERATED_OVERHEAD_SECONDS: f64 = 0.1;

pub(super) enum Event {
    Sent {
        /// The real time since it was due.
        lag: Duration,
        /// Whether it had to wait for another request to finish.
        held_back: bool,
    },
    Finished(Result<Answer, Failure>),
}

pub(super) struct Tally {
    speed: Speed,
    sent: u64,
    answered: u64,
    most_open: u64,
    late: u64,
    held_back: u64,
    longest_lag: Duration,
    waits: Waits,
    /// Absent once an answer has come without a claim.
    claimed_seconds: Option<f64>,
    faults: BTreeMap<Fault, u64>,
}

#[derive(Serialize)]
pub(super) struct Report {
    /// `requests` counts the errors too; the waits do not.
    #[serde(flatten)]
    waits: WaitSummary,
    errors: u64,
    client_mean_wait_seconds: Option<f64>,
    most_open: u64,
    late: u64,
    kept_up: bool,
}

impl Tally {
    pub(super) fn new(speed: Speed) -> Self {
        Self {
            speed,
            sent: 0,
            answered: 0,
            most_open: 0,
            late: 0,
            held_back: 0,
            longest_lag: Duration::ZERO,
            waits: Waits::default(),
            claimed_seconds: Some(0.0),
            faults: BTreeMap::new(),
        }
    }

    /// Gives a line to show at once for the first trouble of each kind, since a run is long.
    pub(super) fn count(&mut self, event: Event, limit: &Limit) -> Option<String> {
        match event {
            Event::Sent { lag, held_back } => {
                self.sent += 1;
                self.most_open = self.most_open.max(self.sent - self.finished());
                self.late += u64::from(lag > LATE);
                self.longest_lag = self.longest_lag.max(lag);
                self.held_back += u64::from(held_back);
                (held_back && self.held_back == 1)
                    .then(|| format!("holding requests back: {limit}"))
            }
            Event::Finished(Ok(answer)) => {
                self.answered += 1;
                self.waits
                    .record(self.speed.logged(answer.wait), answer.outcome);
                self.claimed_seconds = (self.claimed_seconds.zip(answer.claimed_wait))
                    .map(|(sum, claim)| sum + self.speed.logged(claim).as_secs_f64());
                None
            }
            Event::Finished(Err(Failure { fault, detail })) => {
                let count = self.faults.entry(fault).or_default();
                *count += 1;
                (*count == 1).then(|| format!("first error of its kind: {detail}"))
            }
        }
    }

    fn errors(&self) -> u64 {
        self.faults.values().sum()
    }

    pub(super) fn finished(&self) -> u64 {
        self.answered + self.errors()
    }

    pub(super) fn progress(&self, total: usize) -> String {
        format!(
            "{} of {total} requests done, {} open, {} late, {} errors",
            self.finished(),
            self.sent - self.finished(),
            self.late,
            self.errors()
        )
    }

    pub(super) fn report(&mut self) -> Report {
        let claimed = self.claimed_seconds.filter(|_| self.answered > 0);
        let few_late = self.late as f64 <= TOLERATED_LATE_SHARE * self.sent as f64;
        Report {
            waits: WaitSummary {
                requests: self.sent,
                ..self.waits.summary()
            },
            errors: self.errors(),
            client_mean_wait_seconds: claimed.map(|sum| sum / self.answered as f64),
            most_open: self.most_open,
            late: self.late,
            kept_up: few_late && self.held_back == 0,
        }
    }

    pub(super) fn warnings(&self, report: &Report, limit: &Limit) -> Vec<String> {
        let mut warnings: Vec<_> = (self.faults.iter())
            .map(|(&fault, count)| format!("{count} requests {}", explain(fault)))
            .collect();
        let lag = show_seconds(self.speed.logged(self.longest_lag).as_secs_f64());
        if self.held_back > 0 {
            warnings.push(format!(
                "could not keep up: {} requests were held back, and the latest was {lag} behind in \
                 the log's time: {limit}",
                self.held_back
            ));
        } else if !report.kept_up {
            warnings.push(format!(
                "could not keep up: {} of {} requests went out late, by up to {lag} of the log's \
                 time; lower --speed and the server's rate",
                self.late, self.sent
            ));
        }
        let mean = report.waits.mean_wait_seconds;
        let overhead = report
            .client_mean_wait_seconds
            .map_or(0.0, |claim| mean - claim);
        if overhead > TOLERATED_OVERHEAD_SECONDS.max(TOLERATED_OVERHEAD_SHARE * mean) {
            warnings.push(format!(
                "{} of the mean wait is connecting and copying, multiplied by --speed; \
                 lower it and the server's rate for a truer figure",
                show_seconds(overhead)
            ));
        }
        warnings
    }
}

fn explain(fault: Fault) -> &'static str {
    match fault {
        Fault::Status => "got a status other than 200",
        Fault::Length => "got the wrong length; unless the stand-in site is on air, give --pages",
        Fault::Timeout => "ran into --timeout",
        Fault::Connection => "lost their connection or got none; see to the client's ulimit -n",
    }
}

impl Report {
    pub(super) fn all_failed(&self) -> bool {
        self.errors == self.waits.requests
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.waits.fmt(f)?;
        if let Some(seconds) = self.client_mean_wait_seconds {
            row(f, "clients' mean", show_seconds(seconds))?;
        }
        row(f, "errors", self.errors)?;
        row(f, "most open", self.most_open)?;
        row(f, "kept up", if self.kept_up { "yes" } else { "no" })
    }
}
