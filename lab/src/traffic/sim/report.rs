//! The results of `sim`, as a table, JSON and plots.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use bdisk_daemon::units::{show_seconds, show_size};
use bdisk_protocol::Rate;
use serde::Serialize;

use super::super::output::row;
use super::super::waits::{Outcome, WaitSummary, Waits};
use super::Case;
use crate::report::{Folder, Plot, Point, Series, Table, figure};

/// Where the distribution is plotted: most requests are hits, so the tail gets most points.
const PERCENTS: [usize; 17] = [
    1, 10, 20, 30, 40, 50, 60, 70, 75, 80, 85, 88, 91, 94, 96, 98, 99,
];

#[derive(Serialize)]
pub(super) struct Row {
    #[serde(rename = "rate_bits_per_second")]
    rate: Rate,
    schedule: &'static str,
    policy: &'static str,
    cache_bytes: u64,
    #[serde(flatten)]
    figures: Figures,
    #[serde(skip)]
    waits: Waits,
    /// The wait at each of [`PERCENTS`].
    #[serde(skip)]
    percentiles: Vec<f64>,
}

#[derive(Clone, Default, Serialize)]
struct Figures {
    #[serde(flatten)]
    waits: WaitSummary,
    page_views: u64,
    /// A view waits as long as the slowest of its requests.
    mean_view_wait_seconds: f64,
    clients: u64,
    /// The mean, over the clients, of each one's longest wait.
    mean_longest_wait_seconds: f64,
    /// Those that were answered with an old version, and for how long a newer one had been on air.
    stale_requests: u64,
    mean_stale_seconds: f64,
    max_stale_seconds: f64,
}

impl Row {
    pub(super) fn new(case: Case) -> Row {
        Row {
            rate: case.rate,
            schedule: case.schedule.name,
            policy: case.policy.name,
            cache_bytes: case.cache_size,
            figures: Figures::default(),
            waits: Waits::default(),
            percentiles: Vec::new(),
        }
    }

    pub(super) fn record(&mut self, results: &[(Duration, Outcome)], views: &[Vec<usize>]) {
        results
            .iter()
            .for_each(|&(wait, outcome)| self.waits.record(wait, outcome));
        let figures = &mut self.figures;
        let add = |count: &mut u64, mean: &mut f64, wait: Option<Duration>| {
            *count += 1;
            *mean += (wait.unwrap_or_default().as_secs_f64() - *mean) / *count as f64;
        };
        add(
            &mut figures.clients,
            &mut figures.mean_longest_wait_seconds,
            results.iter().map(|&(wait, _)| wait).max(),
        );
        for view in views {
            add(
                &mut figures.page_views,
                &mut figures.mean_view_wait_seconds,
                view.iter().map(|&step| results[step].0).max(),
            );
        }
    }

    pub(super) fn record_stale(&mut self, staleness: &[Duration]) {
        let figures = &mut self.figures;
        for seconds in staleness.iter().map(Duration::as_secs_f64) {
            figures.stale_requests += 1;
            figures.mean_stale_seconds +=
                (seconds - figures.mean_stale_seconds) / figures.stale_requests as f64;
            figures.max_stale_seconds = figures.max_stale_seconds.max(seconds);
        }
    }

    pub(super) fn finish(mut self) -> Row {
        let mut waits = std::mem::take(&mut self.waits);
        self.figures.waits = waits.summary();
        let sorted = waits.sorted_seconds();
        self.percentiles = PERCENTS
            .iter()
            .filter_map(|percent| sorted.get(sorted.len() * percent / 100).copied())
            .collect();
        self
    }
}

/// The first run's figures also stand at the top level, where a script finds those of a single run.
#[derive(Serialize)]
pub(super) struct Report {
    #[serde(flatten)]
    first: Figures,
    runs: Vec<Row>,
    #[serde(skip)]
    has_updates: bool,
}

impl Report {
    pub(super) fn new(runs: Vec<Row>, has_updates: bool) -> Report {
        Report {
            first: runs
                .first()
                .map(|run| run.figures.clone())
                .unwrap_or_default(),
            runs,
            has_updates,
        }
    }

    /// Writes `waits.csv`, `distribution.svg`, and for several cache sizes `cache.svg`.
    pub(super) fn write(&self, folder: &Path) -> anyhow::Result<()> {
        let folder = Folder::create(folder)?;
        let table = self.table(
            ["rate_bits_per_second", "cache_bytes"],
            |run| [run.rate.bits_per_second(), run.cache_bytes].map(|number| number.to_string()),
            figure,
        );
        folder.write("waits.csv", table.to_csv()?)?;
        let point = |x, y| Point { x, y, margin: 0.0 };
        let distributions = self.runs.iter().map(|run| Series {
            name: format!("{}, {}", self.name_of(run), show_size(run.cache_bytes)),
            points: run
                .percentiles
                .iter()
                .zip(PERCENTS)
                .map(|(&wait, percent)| point(percent as f64, wait))
                .collect(),
        });
        let plot = Plot::new(
            "The distribution of waits",
            "per cent of requests",
            "wait at most (s)",
        );
        folder.write("distribution.svg", plot.with(distributions).to_svg()?)?;
        let by_cache = self
            .runs
            .chunk_by(|a, b| self.name_of(a) == self.name_of(b))
            .map(|runs| Series {
                name: self.name_of(&runs[0]),
                points: runs
                    .iter()
                    .map(|run| {
                        point(
                            run.cache_bytes as f64 / 1e6,
                            run.figures.waits.mean_wait_seconds,
                        )
                    })
                    .collect(),
            });
        if self
            .runs
            .iter()
            .any(|run| run.cache_bytes != self.runs[0].cache_bytes)
        {
            let plot = Plot::new("Wait against cache size", "cache (MB)", "mean wait (s)");
            folder.write("cache.svg", plot.with(by_cache).to_svg()?)?;
        }
        Ok(())
    }

    fn name_of(&self, run: &Row) -> String {
        let name = format!("{}+{}", run.schedule, run.policy);
        if self.runs.iter().all(|other| other.rate == run.rate) {
            name
        } else {
            format!("{name}, {}", run.rate)
        }
    }

    /// A row for each run, with rate and cache as `settings` writes them, and times as `seconds` does.
    fn table(
        &self,
        [rate, cache]: [&str; 2],
        settings: fn(&Row) -> [String; 2],
        seconds: fn(f64) -> String,
    ) -> Table {
        let stale_columns = 2 * usize::from(self.has_updates);
        let mut table = Table::new(
            [
                rate, "schedule", "policy", cache, "hits", "mean", "p50", "p95", "p99", "max",
                "per_view",
            ]
            .into_iter()
            .chain(["stale", "stale_for"].into_iter().take(stale_columns)),
        );
        for run in &self.runs {
            let ([rate, cache], waits) = (settings(run), &run.figures.waits);
            let hits = format!(
                "{:.1}%",
                100.0 * waits.hits as f64 / waits.requests.max(1) as f64
            );
            let times = [
                waits.mean_wait_seconds,
                waits.p50_wait_seconds,
                waits.p95_wait_seconds,
                waits.p99_wait_seconds,
                waits.max_wait_seconds,
                run.figures.mean_view_wait_seconds,
            ];
            table.push(
                [rate, run.schedule.into(), run.policy.into(), cache, hits]
                    .into_iter()
                    .chain(times.map(seconds))
                    .chain(
                        [
                            run.figures.stale_requests.to_string(),
                            seconds(run.figures.mean_stale_seconds),
                        ]
                        .into_iter()
                        .take(stale_columns),
                    ),
            );
        }
        table
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.runs.len() > 1 {
            return self
                .table(
                    ["rate", "cache"],
                    |run| [run.rate.to_string(), show_size(run.cache_bytes)],
                    show_seconds,
                )
                .fmt(f);
        }
        self.first.waits.fmt(f)?;
        row(f, "page views", self.first.page_views)?;
        row(
            f,
            "mean per view",
            show_seconds(self.first.mean_view_wait_seconds),
        )?;
        if self.has_updates {
            let [mean, most] =
                [self.first.mean_stale_seconds, self.first.max_stale_seconds].map(show_seconds);
            row(f, "stale answers", self.first.stale_requests)?;
            row(
                f,
                "stale for",
                format_args!("{mean} on average, {most} at most"),
            )?;
        }
        Ok(())
    }
}
