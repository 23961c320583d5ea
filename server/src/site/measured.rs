//! Popularity from logs and tables, matched to files and blended with the prior.

use std::collections::HashMap;

use bdisk_daemon::log::is_news;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::Addressing;
use bdisk_trace::Popularity;
use tracing::{info, warn};

use super::graph::Graph;
use super::index::{Named, SiteIndex};
use super::{File, estimate};
use crate::source::Found;

/// The share of requests left to the prior when a table speaks.
const UNLISTED_SHARE: f64 = 0.01;

/// Figures are page views if what the documents embed has less than this share of what those have.
const MAX_EMBEDDED_IN_VIEWS: f64 = 0.05;

pub(super) struct Measured {
    requests: HashMap<SitePath, f64>,
    weights: HashMap<SitePath, f64>,
}

impl Measured {
    /// `files` are in the order of their paths.
    pub(super) fn new(
        popularity: &Popularity,
        files: &[Found],
        addressing: Addressing,
    ) -> Measured {
        let mut index = SiteIndex::new(
            files
                .iter()
                .map(|file| (&file.path, Named::by(&file.origin))),
            addressing,
        );
        if index.addressing.base.is_empty() {
            let requested = popularity.requests().map(|(target, _)| target);
            index.detect_base(requested.chain(popularity.weights().map(|(target, _)| target)));
        }
        let requests = popularity
            .requests()
            .map(|(target, count)| (target, count as f64));
        Measured {
            requests: match_files(requests, files, &index, "logged requests"),
            weights: match_files(popularity.weights(), files, &index, "table's weight"),
        }
    }

    pub(super) fn speaks(&self) -> bool {
        !self.requests.is_empty() || !self.weights.is_empty()
    }

    pub(super) fn requests(&self, path: &SitePath) -> u64 {
        self.requests.get(path).map_or(0, |&count| count as u64)
    }

    /// Whether the figures count documents, and not what a browser fetches for them.
    pub(super) fn are_page_views(&self, files: &[File], graph: &Graph) -> bool {
        let mut is_embedded = vec![false; files.len()];
        graph.all_embeds().for_each(|&(embed, _)| {
            is_embedded[embed as usize] = !files[embed as usize].is_document()
        });
        [&self.requests, &self.weights].into_iter().any(|figures| {
            let sum = |counts: &dyn Fn(usize) -> bool| -> f64 {
                (0..files.len())
                    .filter(|&file| counts(file))
                    .filter_map(|file| figures.get(&files[file].path))
                    .sum()
            };
            sum(&|file| is_embedded[file])
                < MAX_EMBEDDED_IN_VIEWS * sum(&|file| !graph.embeds[file].is_empty())
        })
    }

    /// Each file's share of requests. Logs and tables, if there are both, count half each.
    pub(super) fn blend(&self, files: &[File], prior: Vec<f64>) -> Vec<f64> {
        let sizes: Vec<u64> = files.iter().map(File::size).collect();
        let column = |figures: &HashMap<SitePath, f64>| {
            let column: Vec<f64> = files
                .iter()
                .map(|file| figures.get(&file.path).copied().unwrap_or(0.0))
                .collect();
            column.iter().any(|&figure| figure > 0.0).then_some(column)
        };
        let from_logs =
            column(&self.requests).map(|counts| estimate::shares(&counts, &sizes, &prior));
        let from_tables =
            column(&self.weights).map(|weights| mix(&weights, &prior, UNLISTED_SHARE));
        match (from_logs, from_tables) {
            (Some(logs), Some(tables)) => mix(&logs, &tables, 0.5),
            (logs, tables) => logs.or(tables).unwrap_or(prior),
        }
    }
}

/// Maps targets to files as the client's gateway does.
fn match_files<'a>(
    figures: impl Iterator<Item = (&'a [u8], f64)>,
    files: &[Found],
    index: &SiteIndex,
    what: &str,
) -> HashMap<SitePath, f64> {
    let mut matched = HashMap::new();
    let (mut total, mut missed) = (0.0, 0.0);
    let mut most_missed: (f64, &[u8]) = (0.0, b"");
    for (target, figure) in figures.filter(|&(_, figure)| figure > 0.0) {
        // Keeps every sum finite.
        let figure = figure.min(1e290);
        total += figure;
        match index.find(target) {
            Some(file) => *matched.entry(files[file].path.clone()).or_default() += figure,
            None => {
                missed += figure;
                if figure > most_missed.0 {
                    most_missed = (figure, target);
                }
            }
        }
    }
    if total > 0.0 {
        let mut summary = format!(
            "{:.1}% of the {what} matched, on {} of {} files",
            100.0 * (1.0 - missed / total),
            matched.len(),
            files.len()
        );
        if missed > 0.0 {
            summary += &format!(
                "; the most wanted path with no file is {}",
                most_missed.1.escape_ascii()
            );
        }
        match (is_news(&summary), missed > total / 2.0) {
            (true, true) => warn!("only {summary}"),
            (true, false) => info!("{summary}"),
            (false, _) => {}
        }
    }
    matched
}

fn mix(figures: &[f64], other: &[f64], other_share: f64) -> Vec<f64> {
    let total: f64 = figures.iter().sum();
    figures
        .iter()
        .zip(other)
        .map(|(figure, other)| (1.0 - other_share) * (figure / total) + other_share * other)
        .collect()
}
