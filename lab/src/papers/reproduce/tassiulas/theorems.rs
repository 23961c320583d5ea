//! The paper's worked example, and its theorems tried on many small cases.

use anyhow::Result;

use super::super::claim::Claim;
use super::super::claim::Within::Plus;
use super::super::runner::{Findings, ONCE, Runner};
use crate::papers::optimum::exhaustive::{best_reward, cost_by_request, random_trellis};
use crate::papers::optimum::{Path, Set, Trellis, program_of_letters};
use crate::papers::policy;
use crate::papers::seed::Seed;
use crate::report::{Plot, figure};

const CASES: usize = 2000;
/// As many slots as trying every path allows.
const SEARCHED_SLOTS: usize = 9;
const RATE_RATIOS: [f64; 5] = [0.1, 0.5, 1.0, 1.5, 4.0];

fn same(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-9
}

fn one_step_total(trellis: &Trellis, start: Set, last: usize) -> f64 {
    // osla takes no notice of requests, so any seed will do.
    trellis.total(&trellis.follow(policy("osla"), start, last, Seed(0)), 1)
}

fn one_step_is_optimal(trellis: &Trellis, start: Set, last: usize) -> bool {
    same(
        one_step_total(trellis, start, last),
        trellis.best_totals(start, last)[last],
    )
}

/// Every cycle over the first `signs` of A, B and a dot that has both letters.
fn two_item_programs(signs: usize, max_period: u32) -> impl Iterator<Item = Vec<Option<usize>>> {
    let of_period = move |period: u32| {
        (0..signs.pow(period)).map(move |number| {
            let sign = |slot| Some(number / signs.pow(slot) % signs).filter(|&item| item < 2);
            (0..period).map(sign).collect::<Vec<_>>()
        })
    };
    let programs = (2..=max_period).flat_map(of_period);
    programs.filter(|program| program.contains(&Some(0)) && program.contains(&Some(1)))
}

pub(super) fn example(runner: &Runner, found: &mut Findings) -> Result<()> {
    let program = program_of_letters("B.............A.A..A..A.B");
    let trellis = Trellis::new(program, &[2.0 / 3.0, 1.0 / 3.0], &[]);
    let start = trellis.hottest(1);
    let (optimum, one_step) = (
        trellis.best_totals(start, 22)[22],
        one_step_total(&trellis, start, 22),
    );
    found.claim(
        Claim::new(
            "T1",
            "The example of Fig. 11",
            "The optimum saves 95.33, and one step 72.67 (§IV-D)",
        )
        .exact()
        .near(
            "optimum, one step",
            &[optimum, one_step],
            &[286.0 / 3.0, 218.0 / 3.0],
            &[Plus(1e-9)],
        ),
    );
    let windows: Vec<u32> = (1..=10).collect();
    let curve = runner.curve("Tassiulas, example", &windows, ONCE, |steps, _| {
        Ok(trellis.total(&trellis.look_ahead(start, 22, |_| steps as usize), 1))
    })?;
    let totals = curve.means();
    found.claim(
        Claim::new(
            "T2",
            "The same, with W from 1 to 10",
            "Below 8 steps is no better than one, and above 8 is optimal",
        )
        .exact()
        .near("W 1 to 7", &totals[..7], &[one_step; 7], &[Plus(1e-9)])
        .that(
            "W 8, a tie",
            &totals[7..8],
            "either",
            same(totals[7], one_step) || same(totals[7], optimum),
        )
        .near("W 9, 10", &totals[8..], &[optimum; 2], &[Plus(1e-9)]),
    );
    let plot = Plot::new(
        "The example of Fig. 11",
        "slots looked ahead",
        "latency saved",
    );
    found.plot("example", plot.with([curve.series("look-ahead")]));
    Ok(())
}

struct Case {
    equals_search: bool,
    equals_full_sight: bool,
    never_beaten: bool,
    reward_is_saving: bool,
    longer_sight_lost: bool,
}

fn random_case(seed: Seed) -> Case {
    let (trellis, start) = random_trellis(seed, None);
    let last = SEARCHED_SLOTS;
    let best = trellis.best_totals(start, last)[last];
    let full_sight = trellis.look_ahead(start, last, |slot| last - slot);
    let paths = [1, 2, 3, 4].map(|steps| trellis.look_ahead(start, last, |_| steps));
    let without_memory = cost_by_request(&trellis, &vec![Set::default(); last + 1]);
    let is_saving = |path: &Path| {
        same(
            without_memory - cost_by_request(&trellis, path),
            trellis.total(path, 1),
        )
    };
    // Over many cycles, so that the end of the run hardly matters.
    let long_totals =
        [1, 2, 3, 4].map(|steps| trellis.total(&trellis.look_ahead(start, 150, |_| steps), 1));
    Case {
        equals_search: same(best, best_reward(&trellis, start, 0, last)),
        equals_full_sight: same(best, trellis.total(&full_sight, 1)),
        never_beaten: paths
            .iter()
            .all(|path| trellis.total(path, 1) <= best + 1e-9),
        reward_is_saving: is_saving(&full_sight) && paths.iter().all(is_saving),
        longer_sight_lost: long_totals.windows(2).any(|pair| pair[1] < 0.99 * pair[0]),
    }
}

pub(super) fn random_cases(runner: &Runner, found: &mut Findings) -> Result<()> {
    let cases = runner.cases("Tassiulas, random cases", CASES, |seed| {
        Ok(random_case(seed))
    })?;
    let all = |passed: fn(&Case) -> bool| cases.iter().map(passed);
    found.claim(
        Claim::new(
            "T3",
            "Random cases of 2 to 6 items, with and without deadlines",
            "The best path through the trellis is the optimal policy (§III, §V)",
        )
        .exact()
        .always("equal to trying every path", all(|case| case.equals_search))
        .always(
            "equal to looking ahead to the end",
            all(|case| case.equals_full_sight),
        )
        .always("not beaten by W from 1 to 4", all(|case| case.never_beaten)),
    );
    found.claim(
        Claim::new(
            "T4",
            "As T3",
            "The reward is the cost without memory less the cost with it (Lemma 2, §V)",
        )
        .exact()
        .always(
            "equal to costs counted request by request",
            all(|case| case.reward_is_saving),
        ),
    );
    let losses = cases.iter().filter(|case| case.longer_sight_lost).count();
    found.remark(
        "The reward never falls as W grows (Tables I and II)",
        format!("In {losses} of {CASES} random cases, one more step lost over 1% in 150 slots"),
        "A longer window is still blind beyond its end, so rare cases go the other way.",
    );
    Ok(())
}

pub(super) fn equal_rates(runner: &Runner, found: &mut Findings) -> Result<()> {
    let cases = runner.cases("Tassiulas, Theorem 1", CASES, |seed| {
        let (trellis, start) = random_trellis(seed, Some(0.25));
        Ok(one_step_is_optimal(&trellis, start, 45))
    })?;
    found.claim(
        Claim::new(
            "T5",
            "As T3, with equal rates and latency as the cost",
            "One step is optimal (Theorem 1)",
        )
        .exact()
        .always("cases", cases),
    );
    Ok(())
}

pub(super) fn two_items(_: &Runner, found: &mut Findings) -> Result<()> {
    let cases = two_item_programs(2, 10).flat_map(|program| {
        RATE_RATIOS.map(|ratio| {
            let trellis = Trellis::new(program.clone(), &[ratio, 1.0], &[]);
            one_step_is_optimal(&trellis, Set::default().with(0), 3 * program.len())
        })
    });
    found.claim(
        Claim::new("T6", "Two items on air and room for one; every cycle of up to 10 slots, at five ratios of rates", "One step is optimal (Theorem 2)").exact()
            .always("cases", cases),
    );
    Ok(())
}

/// Rule (6) as printed: keep whichever of two items earns more if held through the next run of
/// airings of one of them.
fn rule_six_path(trellis: &Trellis, start: Set, last: usize) -> Path {
    let mut path = vec![start];
    for slot in 0..last {
        let (held, sent) = (path[slot], Set::from_iter(trellis.sent_in(slot)));
        let mut airings = (slot + 1..).filter_map(|later| Some((later, trellis.sent_in(later)?)));
        let (first, item) = airings.next().expect("the program repeats");
        let run = airings.take_while(|airing| airing.1 == item);
        let end = run.last().map_or(first, |airing| airing.0);
        let worth = |set| {
            (slot + 1..=end)
                .map(|later| trellis.reward(set, later))
                .sum::<f64>()
        };
        path.push(if worth(sent) > worth(held) {
            sent
        } else {
            held
        });
    }
    path
}

/// What rule (6) and the optimum earn per cycle, once under way.
fn rule_six_and_optimum(program: &[Option<usize>], ratio: f64) -> (f64, f64) {
    let trellis = Trellis::new(program.to_vec(), &[ratio, 1.0], &[]);
    let (start, period) = (Set::default().with(0), program.len());
    let best = trellis.best_totals(start, 4 * period);
    let by_rule = trellis.total(&rule_six_path(&trellis, start, 4 * period), 2 * period + 1);
    (by_rule / 2.0, (best[4 * period] - best[2 * period]) / 2.0)
}

pub(super) fn rule_six(_: &Runner, found: &mut Findings) -> Result<()> {
    let (by_rule, best) = rule_six_and_optimum(&program_of_letters("BA.A"), 4.0);
    let cases: Vec<(f64, f64)> = two_item_programs(3, 7)
        .flat_map(|program| RATE_RATIOS.map(|ratio| rule_six_and_optimum(&program, ratio)))
        .collect();
    let short = cases
        .iter()
        .filter(|(by_rule, best)| by_rule + 1e-9 < *best)
        .count();
    found.remark(
        "For two wanted items among others, rule (6) is optimal (Theorem 3)",
        format!(
            "On BA.A with rates 4 and 1 it earns {} a cycle, and the optimum {}. It falls short in {short} of {} small cases",
            figure(by_rule),
            figure(best),
            cases.len()
        ),
        "As printed, the rule overlooks that the memory can switch back within the window.",
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rule_six_misses_the_gain_of_switching_back() {
        assert_eq!(
            rule_six_and_optimum(&program_of_letters("BA.A"), 4.0),
            (16.0, 17.5)
        );
    }
}
