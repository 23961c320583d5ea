//! Liberatore 2001: the gray algorithm, against other policies and under other schedules.

mod flat;
mod invariant;
mod schedules;

use super::Paper;

pub(super) const PAPER: Paper = Paper {
    name: "liberatore",
    authors: "Liberatore 2001",
    subject: "The policies gray, LRU, CF and PT, and the schedules MAD and GR1. Of 5000 pages the client \
        reads 1000, by Zipf's law with skew 0.95; waits are in airings. A list of five values is for \
        caches of 50, 250, 500, 750 and 900 pages.",
    experiments: &[
        flat::gray_against_lru,
        flat::gray_against_pt,
        invariant::never_waits_to_prefetch,
        schedules::skew_of_misses,
        schedules::speed_up,
        schedules::evenness,
    ],
};

const CACHES: [u32; 5] = [50, 250, 500, 750, 900];
const CACHE: &str = "cache (pages)";
