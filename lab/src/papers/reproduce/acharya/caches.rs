//! The cache policies on a multi-disk program (sections 5.3 to 5.5).

use anyhow::Result;
use bdisk_protocol::PageNo;
use bdisk_strategy::Broadcast;

use super::super::claim::Within::{Percent, Plus};
use super::super::claim::{Claim, all_below, is_rising, list, ratios};
use super::super::runner::{Curve, Findings, Runner};
use super::{DELTAS, DISKS, NOISE_PERCENTS, REPEATS, WAIT, noisy, scenario};
use crate::papers::model::{Layout, Scenario};
use crate::papers::seed::Seed;
use crate::report::{Plot, figure};

const CACHE: u32 = 500;
const POLICIES: [&str; 5] = ["pix", "p", "lix", "l", "lru"];

/// The disks of section 5.3 on: the pages that the cache will hold go on the slowest.
fn cached(delta: u32, noise_percent: u32) -> Layout {
    Layout {
        offset: CACHE,
        ..noisy(DISKS[4], delta, noise_percent)
    }
}

fn waits(
    runner: &Runner,
    policy: &str,
    xs: &[u32],
    layout: impl Fn(u32) -> Layout + Sync,
) -> Result<Curve<f64>> {
    runner.curve(&format!("Acharya, {policy}"), xs, REPEATS, |x, seed| {
        Ok(scenario(policy, CACHE, layout(x))
            .run(seed)?
            .outcome()
            .mean_wait)
    })
}

/// The waits of each of [`POLICIES`].
fn all_waits(
    runner: &Runner,
    xs: &[u32],
    layout: impl Fn(u32) -> Layout + Sync,
) -> Result<Vec<Curve<f64>>> {
    POLICIES
        .iter()
        .map(|policy| waits(runner, policy, xs, &layout))
        .collect()
}

fn plot(title: &str, x_label: &str, curves: &[Curve<f64>]) -> Plot {
    let lines = curves
        .iter()
        .zip(POLICIES)
        .map(|(curve, name)| curve.series(name));
    Plot::new(title, x_label, WAIT).with(lines)
}

pub(super) fn offset(runner: &Runner, found: &mut Findings) -> Result<()> {
    let curve = waits(runner, "p", &[0, 250, 500, 750], |offset| Layout {
        offset,
        ..cached(3, 0)
    })?;
    found.claim(
        Claim::new(
            "A9",
            "D5, cache 500, P, Δ 3, no noise",
            "The best offset is the size of the cache (§5.3)",
        )
        .widened(runner.widening(REPEATS))
        .near(
            "offset 0, 250, 500, 750",
            &curve.means(),
            &[364.0, 288.0, 211.0, 1185.0],
            &[Percent(5.0)],
        ),
    );
    found.plot(
        "offset",
        Plot::new("A cache of 500, Δ 3", "offset", WAIT).with([curve.series("p")]),
    );
    Ok(())
}

pub(super) fn by_noise(runner: &Runner, found: &mut Findings) -> Result<()> {
    let claim =
        |id, setting, paper| Claim::new(id, setting, paper).widened(runner.widening(REPEATS));
    let curves = all_waits(runner, &NOISE_PERCENTS, |noise| cached(3, noise))?;
    let [pix, p, lix, l, lru] = std::array::from_fn(|index| curves[index].means());
    let flat_curve = waits(runner, "p", &NOISE_PERCENTS, |noise| cached(0, noise))?;
    let flat = flat_curve.means();
    let crosses = all_below(&p[..3], &flat[..3]) && all_below(&flat[4..], &p[4..]);
    found.claim(
        claim(
            "A10",
            "Cached, Δ 3, noise 0, 15, …, 75%",
            "P gets worse than flat near 45% noise (§5.4.1, Fig. 10)",
        )
        .near(
            "P",
            &p,
            &[211.0, 324.0, 434.0, 524.0, 589.0, 638.0],
            &[Percent(8.0)],
        )
        .that(
            "flat",
            &flat,
            "above P up to 30%, below it from 60%",
            crosses,
        ),
    );
    let mut beats_flat = vec![all_below(&pix, &flat)];
    for delta in [1, 5, 7] {
        let curve = waits(runner, "pix", &NOISE_PERCENTS, |noise| cached(delta, noise))?;
        beats_flat.push(all_below(&curve.means(), &flat));
    }
    found.claim(
        claim(
            "A11",
            "As A10",
            "PIX is always better than flat (§5.4.1, Fig. 9)",
        )
        .near(
            "PIX",
            &pix,
            &[211.0, 257.0, 297.0, 332.0, 354.0, 364.0],
            &[Percent(8.0)],
        )
        .always(
            "Δ of 1, 3, 5, 7 with PIX below flat at every noise",
            beats_flat,
        ),
    );
    found.claim(
        claim(
            "A16",
            "As A10",
            "LIX beats L and LRU at every noise (Fig. 15)",
        )
        .near(
            "LIX at 0 and 75%",
            &[lix[0], lix[5]],
            &[322.0, 626.0],
            &[Percent(8.0)],
        )
        .near(
            "LRU at 0 and 75%",
            &[lru[0], lru[5]],
            &[1447.0, 1111.0],
            &[Percent(5.0)],
        )
        .below("LIX / L", &ratios(&lix, &l), &[0.8; 6])
        .below("LIX / LRU", &ratios(&lix, &lru), &[0.65; 6])
        .always(
            "steps up in noise that raise LIX's wait",
            lix.windows(2).map(is_rising),
        ),
    );
    let plot = plot("Cached, Δ 3 (Figs. 10 and 15)", "noise (%)", &curves);
    found.plot("cache-noise", plot.with([flat_curve.series("p, flat")]));
    Ok(())
}

/// The share of requests that hit, and the share that wait for the slowest disk.
fn sources(scenario: &Scenario, seed: Seed) -> Result<(f64, f64)> {
    let trace = scenario.trace(seed);
    let listing = scenario.listing(&trace, seed)?;
    let run = scenario.play(scenario.policy, &trace, &listing);
    let once_a_cycle = 1.0 / listing.timetable.cycle_length() as f64;
    let is_slowest = |page: PageNo| listing.frequency(page) == once_a_cycle;
    Ok((run.outcome().hit_rate, run.miss_rate(is_slowest)))
}

pub(super) fn by_delta(runner: &Runner, found: &mut Findings) -> Result<()> {
    let claim =
        |id, setting, paper| Claim::new(id, setting, paper).widened(runner.widening(REPEATS));
    let curves = all_waits(runner, &DELTAS, |delta| cached(delta, 30))?;
    let [pix, p, lix, l, lru] = std::array::from_fn(|index| curves[index].at(&[1, 3, 7]));
    found.claim(
        claim(
            "A12",
            "Cached, noise 30%, Δ 1, 3, 7",
            "P gets worse as Δ grows, and PIX does not (§5.4.1)",
        )
        .near("P", &p, &[379.0, 434.0, 636.0], &[Percent(10.0)])
        .near("PIX", &pix, &[347.0, 297.0, 270.0], &[Percent(10.0)]),
    );
    let (mut hits, mut slowest) = (Vec::new(), Vec::new());
    for policy in ["p", "pix"] {
        let job = |delta, seed| sources(&scenario(policy, CACHE, cached(delta, 30)), seed);
        let curve = runner.curve("Acharya, sources", &[3], REPEATS, job)?;
        hits.extend(curve.of(|shares| shares.0).means());
        slowest.extend(curve.of(|shares| shares.1).means());
    }
    found.claim(
        claim(
            "A13",
            "Cached, noise 30%, Δ 3",
            "PIX has fewer hits than P, but needs the slowest disk less (Fig. 11)",
        )
        .near("hits of P, PIX", &hits, &[0.799, 0.761], &[Plus(0.01)])
        .near("slowest disk", &slowest, &[0.034, 0.003], &[Plus(0.01)]),
    );
    let in_order = |index: usize| is_rising(&[pix[index], lix[index], l[index], lru[index]]);
    found.claim(
        claim(
            "A14",
            "As A12",
            "PIX < LIX < L < LRU, and LRU gets worse as Δ grows (§5.5.1, Fig. 13)",
        )
        .near("LRU", &lru, &[839.0, 1308.0, 2256.0], &[Percent(4.0)])
        .near("L", &l, &[712.0, 999.0, 1674.0], &[Percent(25.0)])
        .near("LIX", &lix, &[536.0, 502.0, 555.0], &[Percent(15.0)])
        .always("Δ with that order", (0..3).map(in_order)),
    );
    let lix_over_l = |deltas: &[i32]| ratios(&curves[2].at(deltas), &curves[3].at(deltas));
    found.claim(
        claim(
            "A15",
            "Cached, noise 30%",
            "LIX waits 25 to 50% of what L does (§5.5.1)",
        )
        .printed(
            "LIX / L at Δ 1, 3, 5, 7",
            &lix_over_l(&[1, 3, 5, 7]),
            &[const { 0.25..=0.5 }; 4],
        )
        .near(
            "LIX / L at Δ 5, 7",
            &lix_over_l(&[5, 7]),
            &[0.39, 0.33],
            &[Plus(0.06)],
        )
        .always(
            "steps up in Δ that lower it",
            lix_over_l(&[1, 3, 5, 7])
                .windows(2)
                .map(|pair| pair[1] < pair[0]),
        ),
    );
    found.remark(
        "LIX waits 25 to 50% of what L does, and is close behind PIX (§5.5.1)",
        format!(
            "LIX / L at Δ 1, 2, 3: {}; LIX / PIX at Δ 3: {}",
            list(&lix_over_l(&[1, 2, 3])),
            figure(lix[1] / pix[1])
        ),
        "At small Δ the disks differ too little for that gain; at Δ 0 the two policies are the same.",
    );
    found.plot(
        "cache-delta",
        plot("Cached, noise 30% (Fig. 13)", "Δ", &curves),
    );
    Ok(())
}

pub(super) fn one_disk(runner: &Runner, found: &mut Findings) -> Result<()> {
    let same = |first: &str, second: &str| {
        runner.cases("Acharya, one disk", 3, |seed| {
            let run = |policy| scenario(policy, CACHE, Layout::new(&[5000], 0)).run(seed);
            Ok(run(first)? == run(second)?)
        })
    };
    found.claim(
        Claim::new("A17", "One disk", "LIX is LRU, and PIX is P (§5.5, note 6)")
            .exact()
            .always(
                "runs in which every wait of LIX is that of LRU",
                same("lix", "lru")?,
            )
            .always("and of PIX that of P", same("pix", "p")?),
    );
    Ok(())
}

pub(super) fn other_readings(runner: &Runner, found: &mut Findings) -> Result<()> {
    let literal = |noise| Layout {
        noise_on_all_pages: true,
        ..cached(3, noise)
    };
    let p = waits(runner, "p", &[15], literal)?.means();
    let pix = waits(runner, "pix", &[75], literal)?.means();
    found.remark(
        "Noise moves each of the 5000 pages with the given chance (§4.2)",
        format!("Read so, at Δ 3: P waits {} at 15% noise, and PIX {} at 75%", list(&p), list(&pix)),
        "That contradicts the paper's own plots (A10, A11), so noise moves only the pages that the client reads.",
    );
    let captioned = |delta| Layout {
        disks: DISKS[3].to_vec(),
        ..cached(delta, 30)
    };
    let curves = all_waits(runner, &[3], captioned)?;
    let means: Vec<f64> = curves.iter().flat_map(Curve::means).collect();
    found.remark(
        "The caption of Fig. 7 gives D5 as 300/1200/3500",
        format!(
            "With those disks, at Δ 3 and 30% noise, PIX, P, LIX, L and LRU wait {}",
            list(&means)
        ),
        "The text of §5.1 gives other sizes, and the claims follow the text.",
    );
    Ok(())
}
