//! Tassiulas and Su 1997: the best use of a memory for a known program.

mod tables;
mod theorems;

use super::Paper;

pub(super) const PAPER: Paper = Paper {
    name: "tassiulas",
    authors: "Tassiulas and Su 1997",
    subject: "The optimal path through the trellis of memory states, and policies that look W slots ahead. \
        Rewards are the exact expected latency, or deadline misses, that the memory saves. Where the \
        cost is latency, “one step” is the policy osla.",
    experiments: &[
        theorems::example,
        theorems::random_cases,
        theorems::equal_rates,
        theorems::two_items,
        theorems::rule_six,
        tables::by_memory,
    ],
};
