//! Gray against LRU, CF and PT on a flat program (section 5).

use anyhow::Result;

use super::super::claim::Within::{self, Percent, Plus};
use super::super::claim::{Claim, greatest, is_rising, least, list};
use super::super::runner::{Curve, Findings, ONCE, Repeats, Runner};
use super::{CACHE, CACHES};
use crate::papers::model::{Outcome, Placement, Plan, Regions, Scenario, Shift};
use crate::papers::policy;
use crate::report::Plot;

const BASE_REPEATS: Repeats = Repeats { full: 30, quick: 3 };
const REPEATS: Repeats = Repeats { full: 10, quick: 1 };
const PT_REPEATS: Repeats = Repeats { full: 5, quick: 1 };
const GAIN: [f64; 5] = [1.018, 1.067, 1.120, 1.233, 1.418];
const GAIN_TOLERANCES: [Within; 5] = [Plus(0.005), Plus(0.005), Plus(0.01), Plus(0.02), Plus(0.04)];
const GAIN_AXIS: &str = "LRU wait / gray wait";

/// Liberatore's Table 1. A flat program needs no weights, so it takes the cheapest.
fn base() -> Scenario {
    Scenario {
        plan: Plan::Probability,
        ..Scenario::default()
    }
}

fn with_regions(change: impl Fn(Regions) -> Regions) -> Scenario {
    Scenario {
        regions: change(base().regions),
        ..base()
    }
}

/// The outcomes of several policies on the same traces.
fn compare(
    runner: &Runner,
    label: &str,
    policies: &[&str],
    (scenario, caches): (&Scenario, &[u32]),
    repeats: Repeats,
) -> Result<Curve<Vec<Outcome>>> {
    let label = format!("Liberatore, {label}");
    runner.curve(&label, caches, repeats, |cache, seed| {
        let scenario = Scenario {
            cache,
            ..scenario.clone()
        };
        let trace = scenario.trace(seed);
        let listing = scenario.listing(&trace, seed)?;
        let play = |name: &&str| scenario.play(policy(name), &trace, &listing).outcome();
        Ok(policies.iter().map(play).collect())
    })
}

fn wait_ratio(curve: &Curve<Vec<Outcome>>, above: usize, below: usize) -> Curve<f64> {
    curve.of(|outcomes| outcomes[above].mean_wait / outcomes[below].mean_wait)
}

fn gain(runner: &Runner, label: &str, scenario: &Scenario, caches: &[u32]) -> Result<Curve<f64>> {
    Ok(wait_ratio(
        &compare(runner, label, &["lru", "gray"], (scenario, caches), REPEATS)?,
        0,
        1,
    ))
}

fn wins(gain: &Curve<f64>) -> Vec<bool> {
    gain.means().iter().map(|&ratio| ratio > 1.0).collect()
}

pub(super) fn gray_against_lru(runner: &Runner, found: &mut Findings) -> Result<()> {
    let base_gain = base_workload(runner, found)?;
    think_times(runner, found)?;
    skews(runner, found, &base_gain)?;
    placements(runner, found, &base_gain)?;
    shifting_interests(runner, found, &base_gain)
}

fn base_workload(runner: &Runner, found: &mut Findings) -> Result<Curve<f64>> {
    let claim =
        |id, setting, paper| Claim::new(id, setting, paper).widened(runner.widening(BASE_REPEATS));
    let curve = compare(
        runner,
        "gray, LRU and CF",
        &["lru", "gray", "cf"],
        (&base(), &CACHES),
        BASE_REPEATS,
    )?;
    let gain = wait_ratio(&curve, 0, 1);
    found.claim(
        claim("L1", "A flat program", "LRU waits 1.02 to 1.41 times as long as gray, more with a larger cache (§5.1.1, Fig. 3a)").about("with the least and the largest cache", &[gain.means()[0], gain.means()[4]], &[1.02, 1.41])
            .near("LRU / gray", &gain.means(), &GAIN, &GAIN_TOLERANCES)
            .always("traces on which gray wins", gain.runs().map(|&ratio| ratio > 1.0)),
    );
    let [lru, gray, cf] = [0, 1, 2].map(|index| curve.of(|outcomes| outcomes[index].mean_wait));
    let saved = curve
        .of(|outcomes| outcomes[0].mean_wait - outcomes[1].mean_wait)
        .means();
    found.claim(
        claim(
            "L2",
            "As L1",
            "The difference in wait peaks at a cache of 250 (Fig. 3b)",
        )
        .near(
            "LRU",
            &lru.means(),
            &[2227.0, 1362.0, 708.0, 293.0, 103.6],
            &[Percent(3.0)],
        )
        .near(
            "gray",
            &gray.means(),
            &[2187.0, 1276.0, 633.0, 237.0, 73.1],
            &[Percent(3.0)],
        )
        .that(
            "difference",
            &saved,
            "greatest at 250",
            saved[1] == greatest(saved.clone()),
        ),
    );
    let cf_loss = wait_ratio(&curve, 2, 0).means();
    found.claim(
        claim("L3", "As L1", "CF is worse than LRU (Fig. 4a)")
            .near(
                "CF / LRU",
                &cf_loss,
                &[1.002, 1.077, 1.188, 1.290, 1.367],
                &[Percent(3.0)],
            )
            .that(
                "from a cache of 250",
                &cf_loss[1..],
                "above 1, and rising",
                cf_loss[1] > 1.0 && is_rising(&cf_loss[1..]),
            )
            .below("gray / CF", &wait_ratio(&curve, 1, 2).means(), &[1.0; 5]),
    );
    let misses = curve.of(|outcomes| (1.0 - outcomes[1].hit_rate) / (1.0 - outcomes[0].hit_rate));
    found.claim(
        claim(
            "L4",
            "As L1",
            "Gray misses up to 7% more often, most with the largest cache (§5.1.2)",
        )
        .printed(
            "most, %",
            &[100.0 * (greatest(misses.means()) - 1.0)],
            &[6.0..=8.0],
        )
        .near(
            "misses, gray / LRU",
            &misses.means(),
            &[1.001, 1.018, 1.041, 1.056, 1.071],
            &[Plus(0.015)],
        ),
    );
    let plot = Plot::new(
        "A flat program (Figs. 3 and 4)",
        CACHE,
        "mean wait (airings)",
    );
    found.plot(
        "flat",
        plot.with([gray.series("gray"), lru.series("lru"), cf.series("cf")]),
    );
    Ok(gain)
}

fn think_times(runner: &Runner, found: &mut Findings) -> Result<()> {
    let mut claim = Claim::new(
        "L5",
        "L1 with think time",
        "Think time makes no difference (§5.2.1)",
    )
    .widened(runner.widening(REPEATS));
    for think in [2, 100, 2500] {
        let label = format!("think {think}");
        let gain = gain(runner, &label, &Scenario { think, ..base() }, &CACHES)?;
        claim = claim.near(&label, &gain.means(), &GAIN, &GAIN_TOLERANCES);
    }
    found.claim(claim);
    Ok(())
}

fn skews(runner: &Runner, found: &mut Findings, base_gain: &Curve<f64>) -> Result<()> {
    let claim =
        |id, setting, paper| Claim::new(id, setting, paper).widened(runner.widening(REPEATS));
    let skewed = |theta| {
        gain(
            runner,
            &format!("skew {theta}"),
            &with_regions(|regions| Regions { theta, ..regions }),
            &CACHES,
        )
    };
    let (even, steep) = (skewed(0.0)?, skewed(1.5)?);
    let tolerances = [Plus(0.01), Plus(0.01), Percent(4.0)];
    found.claim(
        claim("L6", "L1 with other skews", "Gray gains up to 55%; skew helps it with a small cache and hurts it with a large one (§5.2.3)").about("most", &[greatest(even.means())], &[1.55])
            .near("skew 0", &even.means(), &[1.008, 1.050, 1.130, 1.289, 1.549], &tolerances)
            .near("skew 1.5", &steep.means(), &[1.038, 1.065, 1.110, 1.206, 1.368], &tolerances),
    );
    let uniform = with_regions(Regions::uniform);
    let random = gain(runner, "random requests", &uniform, &CACHES)?;
    found.claim(
        claim(
            "L7",
            "L1 with all 5000 pages equally likely",
            "Gray wins, by more with a larger cache (Fig. 9b)",
        )
        .near(
            "LRU / gray",
            &random.means(),
            &[1.002, 1.009, 1.018, 1.028, 1.034],
            &[Plus(0.003)],
        )
        .always("caches at which gray wins", wins(&random)),
    );
    let curve = compare(
        runner,
        "CF on random requests",
        &["cf", "lru"],
        (&uniform, &[50, 250]),
        ONCE,
    )?;
    found.remark(
        "CF is always worse than LRU (§5.1.1)",
        format!(
            "CF / LRU with all pages equally likely, at 50 and 250: {}",
            list(&wait_ratio(&curve, 0, 1).means())
        ),
        "Without skew, recency tells LRU nothing, and the two tie.",
    );
    let lines = [
        even.series("skew 0"),
        base_gain.series("skew 0.95"),
        steep.series("skew 1.5"),
        random.series("random"),
    ];
    found.plot(
        "skew",
        Plot::new("Gray's gain by skew", CACHE, GAIN_AXIS).with(lines),
    );
    Ok(())
}

fn placements(runner: &Runner, found: &mut Findings, base_gain: &Curve<f64>) -> Result<()> {
    let mut gains = Vec::new();
    for placement in [Placement::Reversed, Placement::Ordered] {
        gains.extend(
            gain(
                runner,
                "placement",
                &Scenario {
                    placement,
                    ..base()
                },
                &[250],
            )?
            .means(),
        );
    }
    found.claim(
        Claim::new(
            "L8",
            "L1, cache 250, regions side by side",
            "Gray gains a little more than with scattered pages (§5.2.2)",
        )
        .widened(runner.widening(REPEATS))
        .near(
            "hottest last, first",
            &gains,
            &[1.076, 1.075],
            &[Plus(0.004)],
        )
        .below("scattered", &base_gain.at(&[250]), &[least(gains.clone())]),
    );
    Ok(())
}

fn shifting_interests(runner: &Runner, found: &mut Findings, base_gain: &Curve<f64>) -> Result<()> {
    let mut claim = Claim::new(
        "L9",
        "L1, with some pages of each region replaced every so many requests",
        "Gray still wins (§5.2.4)",
    )
    .widened(runner.widening(REPEATS));
    let mut lines = vec![base_gain.series("no shift")];
    for (every, pages, references) in [
        (1000, 45, [1.017, 1.038, 1.010, 1.019, 1.026]),
        (8000, 25, [1.018, 1.065, 1.103, 1.120, 1.151]),
    ] {
        let shift = Some(Shift { every, pages });
        let label = format!("{pages} every {every}");
        let gain = gain(
            runner,
            &format!("shifting {label}"),
            &with_regions(|regions| Regions { shift, ..regions }),
            &CACHES,
        )?;
        claim = claim
            .near(&label, &gain.means(), &references, &[Plus(0.015)])
            .always("caches at which gray wins", wins(&gain));
        lines.push(gain.series(&label));
    }
    found.claim(claim);
    found.plot(
        "shift",
        Plot::new("Gray's gain when interests shift", CACHE, GAIN_AXIS).with(lines),
    );
    Ok(())
}

pub(super) fn gray_against_pt(runner: &Runner, found: &mut Findings) -> Result<()> {
    let claim =
        |id, setting, paper| Claim::new(id, setting, paper).widened(runner.widening(PT_REPEATS));
    let scenario = |training| Scenario {
        requests: 30_000,
        training,
        ..base()
    };
    let tolerances = |usual, last| [usual, usual, usual, usual, last].map(Percent);
    let curve = compare(
        runner,
        "PT",
        &["gray", "pt"],
        (&scenario(None), &CACHES),
        PT_REPEATS,
    )?;
    let informed = wait_ratio(&curve, 0, 1);
    found.claim(
        claim(
            "L10",
            "30,000 requests; PT knows the probabilities",
            "PT beats gray (§5.1.3)",
        )
        .near(
            "gray / PT",
            &informed.means(),
            &[1.26, 1.55, 1.79, 2.66, 5.12],
            &tolerances(5.0, 10.0),
        ),
    );
    let curve = compare(
        runner,
        "PT at every airing",
        &["osla", "pt"],
        (&scenario(None), &[500, 900]),
        ONCE,
    )?;
    found.remark(
        "PT decided once a miss is the same as PT decided at every airing (§3.3)",
        format!(
            "The wait of osla, which decides at every airing, over that of PT, at 500 and 900: {}",
            list(&wait_ratio(&curve, 0, 1).means())
        ),
        "The totals are close, but single requests differ: only the first always keeps the missed page.",
    );

    let mut claim = claim(
        "L11",
        "L10, with probabilities counted in a sample",
        "PT always wins with a cache of 50; larger caches need more training (§5.1.3, Fig. 5)",
    );
    let mut lines = vec![informed.series("true")];
    for (count, references) in [
        (100, [1.04, 0.90, 0.78, 0.65, 0.55]),
        (1000, [1.18, 1.24, 0.92, 0.75, 0.62]),
        (10_000, [1.25, 1.48, 1.59, 1.93, 2.77]),
    ] {
        let curve = compare(
            runner,
            &format!("PT trained on {count}"),
            &["gray", "pt"],
            (&scenario(Some(count)), &CACHES),
            PT_REPEATS,
        )?;
        let (ratio, label) = (wait_ratio(&curve, 0, 1), format!("{count} requests"));
        let same_winner = ratio
            .means()
            .into_iter()
            .zip(references)
            .map(|(own, other)| (own > 1.0) == (other > 1.0));
        claim = claim
            .near(&label, &ratio.means(), &references, &tolerances(8.0, 15.0))
            .always("caches with the expected winner", same_winner);
        lines.push(ratio.series(&label));
    }
    found.claim(claim);
    found.plot(
        "pt",
        Plot::new("PT by its training (Fig. 5)", CACHE, "gray wait / PT wait").with(lines),
    );
    Ok(())
}
