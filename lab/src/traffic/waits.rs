//! The waits of a run, and the figures that `sim` and `replay` both give for them.

use std::fmt;
use std::time::Duration;

use bdisk_daemon::units::show_seconds;
use serde::Serialize;

use super::output::row;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outcome {
    Hit,
    Miss,
}

#[derive(Default)]
pub(crate) struct Waits {
    seconds: Vec<f64>,
    hits: u64,
}

/// With no requests, every figure is zero.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct WaitSummary {
    pub(crate) requests: u64,
    pub(crate) hits: u64,
    pub(crate) mean_wait_seconds: f64,
    pub(crate) p50_wait_seconds: f64,
    pub(crate) p95_wait_seconds: f64,
    pub(crate) p99_wait_seconds: f64,
    pub(crate) max_wait_seconds: f64,
}

impl Waits {
    pub(crate) fn record(&mut self, wait: Duration, outcome: Outcome) {
        self.seconds.push(wait.as_secs_f64());
        self.hits += u64::from(outcome == Outcome::Hit);
    }

    /// Every wait, shortest first.
    pub(crate) fn sorted_seconds(&mut self) -> &[f64] {
        self.seconds.sort_unstable_by(f64::total_cmp);
        &self.seconds
    }

    /// A percentile is the shortest wait that so many of the requests did not exceed.
    pub(crate) fn summary(&mut self) -> WaitSummary {
        let hits = self.hits;
        let sorted = self.sorted_seconds();
        if sorted.is_empty() {
            return WaitSummary::default();
        }
        let percentile = |percent: usize| sorted[(sorted.len() * percent).div_ceil(100) - 1];
        WaitSummary {
            requests: sorted.len() as u64,
            hits,
            mean_wait_seconds: sorted.iter().sum::<f64>() / sorted.len() as f64,
            p50_wait_seconds: percentile(50),
            p95_wait_seconds: percentile(95),
            p99_wait_seconds: percentile(99),
            max_wait_seconds: percentile(100),
        }
    }
}

impl fmt::Display for WaitSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hit_percent = 100.0 * self.hits as f64 / self.requests.max(1) as f64;
        row(f, "requests", self.requests)?;
        row(f, "hits", format_args!("{} ({hit_percent:.1}%)", self.hits))?;
        row(f, "mean wait", show_seconds(self.mean_wait_seconds))?;
        row(f, "median wait", show_seconds(self.p50_wait_seconds))?;
        row(f, "95% within", show_seconds(self.p95_wait_seconds))?;
        row(f, "99% within", show_seconds(self.p99_wait_seconds))?;
        row(f, "longest wait", show_seconds(self.max_wait_seconds))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_waits_that_occurred() {
        let mut waits = Waits::default();
        assert_eq!(waits.summary(), WaitSummary::default());
        for seconds in (1..200).rev() {
            waits.record(Duration::from_secs(seconds), Outcome::Miss);
        }
        waits.record(Duration::ZERO, Outcome::Hit);
        let expected = WaitSummary {
            requests: 200,
            hits: 1,
            mean_wait_seconds: 99.5,
            p50_wait_seconds: 99.0,
            p95_wait_seconds: 189.0,
            p99_wait_seconds: 197.0,
            max_wait_seconds: 199.0,
        };
        assert_eq!(waits.summary(), expected);
    }
}
