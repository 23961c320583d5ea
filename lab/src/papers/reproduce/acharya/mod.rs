//! Acharya, Alonso, Franklin and Zdonik 1995: multi-disk programs, and the caches that suit them.

mod caches;
mod programs;

use super::Paper;
use super::runner::Repeats;
use crate::papers::model::{Layout, Scenario};
use crate::papers::{policy, schedule};

pub(super) const PAPER: Paper = Paper {
    name: "acharya",
    authors: "Acharya, Alonso, Franklin and Zdonik 1995",
    subject: "Multi-disk programs, and the policies P, PIX, L and LIX. Of 5000 pages the client reads \
        1000; waits are in airings. The disks hold 500/4500 pages (D1), 900/4100 (D2), 2500/2500 (D3), \
        300/1200/3500 (D4) or 500/2000/2500 (D5), and Δ is the step in speed between them. \
        “Cached” means D5 with a cache and an offset of 500.",
    experiments: &[
        programs::generation,
        programs::three_pages,
        programs::gaps,
        programs::without_cache,
        caches::offset,
        caches::by_noise,
        caches::by_delta,
        caches::one_disk,
        caches::other_readings,
    ],
};

const DISKS: [&[u32]; 5] = [
    &[500, 4500],
    &[900, 4100],
    &[2500, 2500],
    &[300, 1200, 3500],
    &[500, 2000, 2500],
];
const DELTAS: [u32; 8] = [0, 1, 2, 3, 4, 5, 6, 7];
const NOISE_PERCENTS: [u32; 6] = [0, 15, 30, 45, 60, 75];
const REPEATS: Repeats = Repeats { full: 10, quick: 4 };
const WAIT: &str = "mean wait (airings)";

fn noisy(disks: &[u32], delta: u32, noise_percent: u32) -> Layout {
    Layout {
        noise: f64::from(noise_percent) / 100.0,
        ..Layout::new(disks, delta)
    }
}

fn scenario(policy_name: &str, cache: u32, layout: Layout) -> Scenario {
    Scenario {
        requests: 50_000,
        discard: 10_000,
        think: 2,
        cache,
        policy: policy(policy_name),
        schedule: schedule("multidisk"),
        layout: Some(layout),
        ..Scenario::default()
    }
}
