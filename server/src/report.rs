//! What the server is about to send, for people and as JSON.

use std::fmt;

use bdisk_daemon::units::{show_seconds, show_size};
use bdisk_protocol::PageNo;
use serde::Serialize;

use crate::pack::PackedSite;
use crate::plan::{CATALOGUE_LANE, Edition, PATCH_LANE};

/// How many pages the table for people shows.
const SHOWN_PAGES: usize = 10;

#[derive(Clone, Serialize)]
pub(crate) struct Summary {
    files: usize,
    site_bytes: u64,
    pub(crate) page_count: usize,
    packed_bytes: u64,
    rate_bits_per_second: u64,
    schedule: &'static str,
    pub(crate) cycle_seconds: f64,
    longest_period_seconds: f64,
    pub(crate) expected_wait_seconds: f64,
    bound_seconds: f64,
    client_cache_bytes: u64,
    warm_wait_seconds: f64,
    directory_bytes: usize,
    directory_share: f64,
    directory_period_seconds: f64,
    /// The period of the part of the directory that requests wait for.
    lookup_period_seconds: f64,
    patch_bytes: u64,
    patch_share: f64,
    patch_period_seconds: f64,
    catalogue_bytes: u64,
    catalogue_share: f64,
    catalogue_period_seconds: f64,
    repack_gain: f64,
    compress_gain: Option<f64>,
    #[serde(skip)]
    rate: bdisk_protocol::Rate,
}

#[derive(Serialize)]
struct PageRow {
    #[serde(skip)]
    number: usize,
    id: String,
    content_bytes: u64,
    air_bytes: u32,
    period_seconds: f64,
    files: usize,
    request_share: f64,
    /// The most wanted of its files.
    example: String,
}

#[derive(Serialize)]
pub(crate) struct Report {
    #[serde(flatten)]
    pub(crate) summary: Summary,
    pages: Vec<PageRow>,
    /// The plan's files by index, those that air most often first.
    #[serde(skip)]
    pub(crate) by_period: Vec<usize>,
}

impl Report {
    /// The most wanted file of a page, and how many files it holds.
    pub(crate) fn example(&self, page: PageNo) -> Option<(&str, usize)> {
        let row = &self.pages[self
            .pages
            .binary_search_by_key(&page.index(), |row| row.number)
            .ok()?];
        Some((&row.example, row.files))
    }

    pub(crate) fn new(site: &PackedSite, edition: &Edition) -> Report {
        let plan = &edition.plan;
        let seconds = |air: f64| air / edition.page_bytes_per_second();
        let mut files_in = vec![Vec::new(); site.pages.len()];
        for (file, place) in site.files.iter().zip(&site.places) {
            place
                .pages()
                .iter()
                .for_each(|page| files_in[page.index()].push(file));
        }
        let rows = plan.airings.iter().zip(files_in).enumerate().filter_map(
            |(number, (airing, files))| {
                Some(PageRow {
                    number,
                    id: airing.as_ref()?.object.id.to_string(),
                    content_bytes: site.content_lens[number],
                    air_bytes: airing.as_ref()?.air_length(),
                    period_seconds: seconds(plan.period(PageNo(number as u32))),
                    files: files.iter().filter(|file| !file.is_listing()).count(),
                    request_share: files.iter().map(|file| file.share).sum(),
                    example: files
                        .iter()
                        .max_by(|a, b| a.share.total_cmp(&b.share))?
                        .path
                        .to_string(),
                })
            },
        );
        let pages: Vec<PageRow> = rows.collect();
        let [
            lookup_period,
            program_period,
            patch_period,
            catalogue_period,
        ] = edition.lane_period_seconds();
        let summary = Summary {
            files: plan.files.len(),
            site_bytes: site.site_bytes(),
            page_count: pages.len(),
            packed_bytes: site.packed_bytes(),
            rate: plan.settings.rate,
            rate_bits_per_second: plan.settings.rate.bits_per_second(),
            schedule: plan.settings.schedule.name,
            cycle_seconds: seconds(plan.timetable.cycle_length() as f64),
            longest_period_seconds: pages
                .iter()
                .map(|page| page.period_seconds)
                .fold(0.0, f64::max),
            expected_wait_seconds: seconds(plan.expected_wait),
            bound_seconds: seconds(plan.bound),
            client_cache_bytes: plan.settings.client_cache.size,
            warm_wait_seconds: seconds(plan.warm_wait),
            directory_bytes: edition.directory_bytes(),
            directory_share: edition.lane_share(0) + edition.lane_share(1),
            patch_bytes: plan
                .bundles
                .iter()
                .map(|bundle| u64::from(bundle.object.len))
                .sum(),
            patch_share: edition.lane_share(PATCH_LANE),
            patch_period_seconds: patch_period,
            directory_period_seconds: lookup_period.max(program_period),
            lookup_period_seconds: lookup_period,
            catalogue_bytes: site.catalogue.iter().map(|part| part.len() as u64).sum(),
            catalogue_share: edition.lane_share(CATALOGUE_LANE),
            catalogue_period_seconds: catalogue_period,
            repack_gain: site.repack_gain,
            compress_gain: site.compress_gain,
        };
        let mut by_period: Vec<usize> = (0..plan.files.len()).collect();
        by_period.sort_by_cached_key(|&file| plan.period(plan.files[file].place.pages()[0]) as u64);
        Report {
            summary,
            pages,
            by_period,
        }
    }
}

impl Summary {
    /// Labels and what they stand for.
    pub(crate) fn lines(&self) -> Vec<(&'static str, String)> {
        let (size, time) = (show_size, show_seconds);
        let mut lines = vec![
            (
                "site",
                format!(
                    "{} files, {}, packed into {} pages, {}",
                    self.files,
                    size(self.site_bytes),
                    self.page_count,
                    size(self.packed_bytes)
                ),
            ),
            (
                "program",
                format!(
                    "{} at {}: a cycle of {}, every page within {}",
                    self.schedule,
                    self.rate,
                    time(self.cycle_seconds),
                    time(self.longest_period_seconds)
                ),
            ),
            (
                "expected wait",
                format!(
                    "{} without a cache; no program gives less than {}",
                    time(self.expected_wait_seconds),
                    time(self.bound_seconds)
                ),
            ),
            (
                "directory",
                format!(
                    "{}, every {}, in {:.1}% of the air",
                    size(self.directory_bytes as u64),
                    time(self.directory_period_seconds),
                    100.0 * self.directory_share
                ),
            ),
            (
                "catalogue",
                format!(
                    "{}, every {}, in {:.1}% of the air",
                    size(self.catalogue_bytes),
                    time(self.catalogue_period_seconds),
                    100.0 * self.catalogue_share
                ),
            ),
        ];
        if self.client_cache_bytes > 0 {
            let text = format!(
                "{} with a full cache of {}; a cold client starts at the wait above",
                time(self.warm_wait_seconds),
                size(self.client_cache_bytes)
            );
            lines.insert(3, ("warm wait", text));
        }
        if self.patch_bytes > 0 {
            let (bytes, period) = (size(self.patch_bytes), time(self.patch_period_seconds));
            lines.push((
                "patches",
                format!(
                    "{bytes}, every {period}, in {:.1}% of the air",
                    100.0 * self.patch_share
                ),
            ));
        }
        if self.repack_gain >= 0.005 {
            lines.push((
                "--repack",
                format!(
                    "would save about {:.0}% of the wait; clients would receive the site again",
                    100.0 * self.repack_gain
                ),
            ));
        }
        if let Some(gain) = self.compress_gain {
            let text = format!(
                "best would save about {:.0}% of the packed bytes; receivers of the first release cannot read it",
                100.0 * gain
            );
            lines.push(("--compress", text));
        }
        lines
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, text) in self.summary.lines() {
            writeln!(f, "{label:<14} {text}")?;
        }
        let mut pages: Vec<&PageRow> = self.pages.iter().collect();
        pages.sort_by(|a, b| a.period_seconds.total_cmp(&b.period_seconds));
        write!(
            f,
            "\n{:>9} {:>9} {:>9} {:>6}  most wanted file",
            "period", "on air", "requests", "files"
        )?;
        for page in pages.iter().take(SHOWN_PAGES) {
            let (period, air) = (
                show_seconds(page.period_seconds),
                show_size(page.air_bytes.into()),
            );
            write!(
                f,
                "\n{period:>9} {air:>9} {:>8.1}% {:>6}  {}",
                100.0 * page.request_share,
                page.files,
                page.example
            )?;
        }
        if pages.len() > SHOWN_PAGES {
            write!(
                f,
                "\nand {} pages that air less often; --json lists all",
                pages.len() - SHOWN_PAGES
            )?;
        }
        Ok(())
    }
}
