//! Tables I and II: the reward by size of memory. The paper does not print its programs, so these
//! are two of the same length that follow the square-root law.

use anyhow::Result;

use super::super::claim::Within::{Percent, Plus};
use super::super::claim::{Claim, all_below, greatest, is_rising, list, ratios};
use super::super::runner::{Curve, Findings, ONCE, Runner};
use crate::papers::model::shares;
use crate::papers::optimum::{Trellis, program_of_letters};
use crate::papers::policy;
use crate::report::Plot;

const LATENCY_PROGRAM: &str =
    "ABACDABEFAGCHBADIJEACBFGADHBCAEIJFABDGCAHEBFAIDCJABGEHAFCDBAIJEGACBDFHAEBCIAGJDBAFC";
const DEADLINE_PROGRAM: &str =
    "AAABACADAEBAFGACHAIBAJDKALMEANCBAOFGAHDIABCEAJKALMABFDAGCNAHEOABIAJDCAKFLABGMAEHCAD";
/// The first cycle lets the memory settle, and the next two are measured.
const SETTLED: usize = 83;
const LAST: usize = 3 * SETTLED;
const MEMORIES: [u32; 7] = [1, 2, 3, 4, 5, 6, 7];

/// Rewards per slot.
struct Rewards {
    one_step: Curve<f64>,
    optimum: Curve<f64>,
}

/// For the program as it is, and with the hottest item in the slots of the coldest and so on.
fn matched_and_not(
    runner: &Runner,
    letters: &str,
    rates: &[f64],
    deadlines: &[u32],
) -> Result<[Rewards; 2]> {
    let rewards = |program| {
        let trellis = Trellis::new(program, rates, deadlines);
        let curve = runner.curve("Tassiulas, tables", &MEMORIES, ONCE, |room, seed| {
            let start = trellis.hottest(room as usize);
            let path = match deadlines {
                [] => trellis.follow(policy("osla"), start, LAST, seed),
                _ => trellis.look_ahead(start, LAST, |_| 1),
            };
            let best = trellis.best_totals(start, LAST);
            let totals = [
                trellis.total(&path, SETTLED + 1),
                best[LAST] - best[SETTLED],
            ];
            Ok(totals.map(|total| total / (LAST - SETTLED) as f64))
        })?;
        anyhow::Ok(Rewards {
            one_step: curve.of(|run| run[0]),
            optimum: curve.of(|run| run[1]),
        })
    };
    let program = program_of_letters(letters);
    let mirrored = program
        .iter()
        .map(|slot| slot.map(|item| rates.len() - 1 - item))
        .collect();
    Ok([rewards(program)?, rewards(mirrored)?])
}

pub(super) fn by_memory(runner: &Runner, found: &mut Findings) -> Result<()> {
    let rates = shares((1..=10).map(|rank| 1.0 / f64::from(rank)).collect());
    let latency = matched_and_not(runner, LATENCY_PROGRAM, &rates, &[])?;
    let up_to = |rank: i32| 100.0 * (f64::from(rank) / 15.0).powf(0.8f64.ln() / 0.2f64.ln());
    let rates: Vec<f64> = (1..=15).map(|rank| up_to(rank) - up_to(rank - 1)).collect();
    let deadline = matched_and_not(runner, DEADLINE_PROGRAM, &rates, &Vec::from_iter(1..=10))?;

    let one_step = latency[0].one_step.means();
    let over_paper = ratios(&one_step, &[1.05, 1.80, 2.41, 2.92, 3.35, 3.70, 3.96]);
    found.claim(
        Claim::new(
            "T7",
            "Ten items, latency, one step; memories of 1 to 7",
            "Saves 1.05, 1.80, 2.41, 2.92, 3.35, 3.70, 3.96 a slot (Table Ia)",
        )
        .exact()
        .near(
            "saved",
            &one_step,
            &[1.057, 1.827, 2.454, 2.993, 3.441, 3.808, 4.093],
            &[Percent(0.5)],
        )
        .near("over the paper's", &over_paper, &[1.0; 7], &[Percent(5.0)]),
    );
    let most_gained =
        |rewards: &Rewards| greatest(ratios(&rewards.optimum.means(), &rewards.one_step.means()));
    let gains: Vec<f64> = latency.iter().chain(&deadline).map(most_gained).collect();
    let references = [9.417, 13.367, 16.014, 18.110, 19.815, 21.324, 22.699];
    found.claim(
        Claim::new(
            "T8",
            "Latency and deadlines, on matched and mismatched programs",
            "Looking further ahead gains little (Tables I and II)",
        )
        .below("optimum / one step, at most", &gains, &[1.02; 4])
        .near(
            "optimum with deadlines",
            &deadline[0].optimum.means(),
            &references,
            &[Plus(0.001)],
        ),
    );
    let in_order = |[matched, mismatched]: &[Rewards; 2]| {
        let saved = mismatched.optimum.means();
        is_rising(&saved) && all_below(&matched.optimum.means(), &saved)
    };
    found.claim(
        Claim::new(
            "T9",
            "The optimum on mismatched programs; memories of 1 and 7",
            "Memory saves more than on a matched program, and more as it grows (§IV-D)",
        )
        .near(
            "latency",
            &latency[1].optimum.at(&[1, 7]),
            &[3.293, 7.257],
            &[Plus(0.001)],
        )
        .near(
            "deadlines",
            &deadline[1].optimum.at(&[1, 7]),
            &[59.611, 78.084],
            &[Plus(0.001)],
        )
        .always(
            "costs with that order at every size",
            [&latency, &deadline].map(in_order),
        ),
    );
    found.remark(
        "With memories of 1 and 7, nine steps save 2.63 and 7.82 (Table Ib), 10.08 and 23.94 (IIa), 51.71 and 69.13 (IIb)",
        format!(
            "The optimum saves {}; {}; {}",
            list(&latency[1].optimum.at(&[1, 7])),
            list(&deadline[0].optimum.at(&[1, 7])),
            list(&deadline[1].optimum.at(&[1, 7]))
        ),
        "The entries depend on the programs, which the paper does not print.",
    );
    for (name, title, y_label, [matched, mismatched]) in [
        (
            "latency",
            "Ten items (Table I)",
            "latency saved per slot",
            &latency,
        ),
        (
            "deadlines",
            "Fifteen items (Table II)",
            "deadline misses saved per slot",
            &deadline,
        ),
    ] {
        let lines = [
            mismatched.optimum.series("mismatched, optimum"),
            mismatched.one_step.series("mismatched, one step"),
            matched.optimum.series("matched, optimum"),
            matched.one_step.series("matched, one step"),
        ];
        found.plot(
            name,
            Plot::new(title, "memory (items)", y_label).with(lines),
        );
    }
    Ok(())
}
