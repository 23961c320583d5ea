//! Hosseini-Khayat and Cox 1996: optimal replacement for items of uneven size and cost.

use anyhow::Result;
use rand::RngExt;

use super::Paper;
use super::claim::Within::{Percent, Plus};
use super::claim::{Claim, is_rising, list};
use super::runner::{Findings, Repeats, Runner};
use crate::papers::optimum::exhaustive::{least_cost, random_catalogue};
use crate::papers::optimum::{Catalogue, Chain, Charge, MarkovPolicy, Set};
use crate::papers::policy;
use crate::papers::seed::Seed;
use crate::report::{Plot, Point, Series, figure};

pub(super) const PAPER: Paper = Paper {
    name: "hosseini",
    authors: "Hosseini-Khayat and Cox 1996",
    subject: "LFD, the off-line optimum and its beam approximation, and the on-line optimum for Markov \
        requests. The paper's workload has 20 items and 1000 requests, here equally likely. The miss index \
        is the cost over what it would be if every request missed.",
    experiments: &[counter_examples, random_cases, lfd, beams, markov],
};

const CASES: usize = 2000;
const SIZES: [u64; 20] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1];
const COSTS: [u8; 20] = [
    2, 2, 5, 5, 5, 10, 10, 10, 10, 10, 3, 3, 3, 4, 4, 4, 5, 5, 5, 5,
];
const LFD_REPEATS: Repeats = Repeats { full: 30, quick: 6 };
const BEAM_REPEATS: Repeats = Repeats { full: 8, quick: 2 };
const WIDTHS: [usize; 6] = [2, 10, 50, 100, 200, 1000];
const MARKOV_REQUESTS: usize = 1_000_000;

fn workload(capacity: u32, seed: Seed) -> (Catalogue, Vec<usize>) {
    let mut rng = seed.rng("requests");
    let requests = (0..1000)
        .map(|_| rng.random_range(0..SIZES.len()))
        .collect();
    (
        Catalogue::new(&SIZES, &COSTS.map(f64::from), capacity.into()),
        requests,
    )
}

fn counter_examples(_: &Runner, found: &mut Findings) -> Result<()> {
    let costs = |catalogue: Catalogue, requests: &[usize]| {
        anyhow::Ok([catalogue.lfd(requests), catalogue.optimum(requests)?.cost])
    };
    let costly = costs(
        Catalogue::new(&[1; 4], &[1.0, 1.0, 5.0, 10.0], 2),
        &[0, 3, 2, 1, 0, 3],
    )?;
    found.claim(
        Claim::new(
            "H1",
            "Equal sizes, uneven costs",
            "LFD pays 27, and another policy 18 (Table 1)",
        )
        .exact()
        .that("LFD, optimum", &costly, "27, 18", costly == [27.0, 18.0]),
    );
    let bulky = costs(
        Catalogue::new(&[1, 1, 2, 2], &[1.0; 4], 4),
        &[0, 1, 2, 3, 2, 0, 1],
    )?;
    found.claim(
        Claim::new(
            "H2",
            "Equal costs, uneven sizes",
            "LFD is not optimal here either (§IV.A)",
        )
        .exact()
        .that("LFD, optimum", &bulky, "6, 5", bulky == [6.0, 5.0]),
    );
    Ok(())
}

fn random_cases(runner: &Runner, found: &mut Findings) -> Result<()> {
    let label = "Hosseini-Khayat, random cases";
    let cases = runner.cases(label, CASES, |seed| {
        let (catalogue, requests) = random_catalogue(seed, 4);
        let best = catalogue.optimum(&requests)?.cost;
        let rival = catalogue
            .lfd(&requests)
            .min(catalogue.beam(&requests, 2)?.cost);
        Ok((
            best == least_cost(&catalogue, Set::default(), &requests),
            best <= rival,
        ))
    })?;
    found.claim(
        Claim::new(
            "H3",
            "Random cases of 3 to 5 items and 8 requests",
            "The dynamic program is optimal (§IV.C)",
        )
        .exact()
        .always(
            "equal to trying every purge",
            cases.iter().map(|case| case.0),
        )
        .always(
            "not beaten by LFD or a beam",
            cases.iter().map(|case| case.1),
        ),
    );
    let cases = runner.cases(label, CASES, |seed| {
        let (catalogue, requests) = random_catalogue(seed, 1);
        Ok(catalogue.lfd(&requests) == catalogue.optimum(&requests)?.cost)
    })?;
    found.claim(
        Claim::new(
            "H4",
            "As H3, with equal sizes and costs",
            "LFD is optimal (§IV)",
        )
        .exact()
        .always("cases", cases),
    );
    Ok(())
}

fn lfd(runner: &Runner, found: &mut Findings) -> Result<()> {
    let curve = runner.curve(
        "Hosseini-Khayat, LFD",
        &[10, 15, 20],
        LFD_REPEATS,
        |capacity, seed| {
            let (catalogue, requests) = workload(capacity, seed);
            let costs = [
                catalogue.optimum(&requests)?.cost,
                catalogue.lfd(&requests),
                catalogue.cost_under(policy("pix"), &requests),
                catalogue.cost_under(policy("lru"), &requests),
            ];
            let all_missed = catalogue.cost_of(requests);
            Ok(costs.map(|cost| cost / all_missed))
        },
    )?;
    let excess = curve
        .of(|[optimum, lfd, ..]| 100.0 * (lfd / optimum - 1.0))
        .at(&[20]);
    found.claim(
        Claim::new(
            "H5",
            "A cache of 20",
            "LFD is within 7% of the optimum (§IV.D)",
        )
        .printed("LFD's excess, %", &excess, &[0.0..=7.0])
        .widened(runner.widening(LFD_REPEATS))
        .near(
            "optimal miss index",
            &curve.of(|run| run[0]).at(&[20]),
            &[0.610],
            &[Plus(0.015)],
        )
        .near("LFD's excess, %", &excess, &[10.0], &[Plus(2.0)]),
    );
    let difference = curve.of(|[optimum, lfd, ..]| lfd - optimum).at(&[20]);
    found.remark(
        "LFD is within 7% of the optimum (§IV.D)",
        format!(
            "It costs {}% more; the miss indices differ by {}",
            list(&excess),
            list(&difference)
        ),
        "The paper does not give its request distribution, and may mean the plain difference.",
    );
    let names = ["optimum", "LFD", "pix", "lru"].into_iter().enumerate();
    let lines = names.map(|(index, name)| curve.of(|run| run[index]).series(name));
    found.plot(
        "lfd",
        Plot::new("Twenty items", "cache size", "miss index").with(lines),
    );
    Ok(())
}

struct BeamRun {
    cost: f64,
    miss_index: f64,
    widest_layer: usize,
    /// In percent, for each of [`WIDTHS`].
    excesses: Vec<f64>,
}

fn beams(runner: &Runner, found: &mut Findings) -> Result<()> {
    let curve = runner.curve(
        "Hosseini-Khayat, beams",
        &[30],
        BEAM_REPEATS,
        |capacity, seed| {
            let (catalogue, requests) = workload(capacity, seed);
            let best = catalogue.optimum(&requests)?;
            let excess = |&width: &usize| {
                Ok(100.0 * (catalogue.beam(&requests, width)?.cost / best.cost - 1.0))
            };
            Ok(BeamRun {
                excesses: WIDTHS.iter().map(excess).collect::<Result<_>>()?,
                miss_index: best.cost / catalogue.cost_of(requests),
                cost: best.cost,
                widest_layer: best.widest_layer,
            })
        },
    )?;
    let point = |(index, &width): (usize, &usize)| Point {
        x: (width as f64).log10(),
        ..curve.of(|run| run.excesses[index]).series("").points[0]
    };
    let points: Vec<Point> = WIDTHS.iter().enumerate().map(point).collect();
    let excesses: Vec<f64> = points.iter().map(|point| point.y).collect();
    found.claim(
        Claim::new(
            "H6",
            "A cache of 30; beams of 2, 10, 50, 100, 200 and 1000",
            "The excess cost falls as the beam widens, to 2% at 100 and 0 at 1000 (Table 2)",
        )
        .printed("excess at 100, %", &excesses[3..4], &[0.0..=2.0])
        .widened(runner.widening(BEAM_REPEATS))
        .that(
            "excess, %",
            &excesses,
            "falling",
            excesses.is_sorted_by(|a, b| a > b),
        )
        .below("at 100 and 1000", &[excesses[3], excesses[5]], &[10.0, 1.0])
        .near(
            "optimal miss index",
            &curve.of(|run| run.miss_index).means(),
            &[0.443],
            &[Plus(0.02)],
        ),
    );
    found.remark(
        "A beam of 100 is within 2%; the optimum costs 1319, and its widest layer has 7523 states (§IV.D)",
        format!(
            "{}%; {}; {}",
            figure(excesses[3]),
            list(&curve.of(|run| run.cost).means()),
            list(&curve.of(|run| run.widest_layer as f64).means())
        ),
        "The paper does not give its request distribution; its low cost suggests a skewed one.",
    );
    let plot = Plot::new(
        "A cache of 30 (Table 2)",
        "log10 of the beam's width",
        "excess cost (%)",
    );
    found.plot(
        "beam",
        plot.with([Series {
            name: "beam".into(),
            points,
        }]),
    );
    Ok(())
}

fn markov(runner: &Runner, found: &mut Findings) -> Result<()> {
    let independent = || Chain::independent(&[0.5, 0.3, 0.2]);
    let mostly_next = |from: usize| {
        (0..4)
            .map(|to| if to == (from + 1) % 4 { 0.7 } else { 0.1 })
            .collect()
    };
    let instances = [
        (Catalogue::new(&[1; 3], &[1.0; 3], 2), independent()),
        (Catalogue::new(&[1; 3], &[1.0, 1.0, 10.0], 2), independent()),
        (
            Catalogue::new(&[1, 2, 1, 2], &[1.0, 1.0, 5.0, 10.0], 4),
            Chain((0..4).map(mostly_next).collect()),
        ),
    ];
    let mut rows = Vec::new();
    for (catalogue, chain) in &instances {
        let best = MarkovPolicy::solve(catalogue, chain, Charge::OnPurge)?;
        let requests = chain.requests(MARKOV_REQUESTS, &mut runner.seed.rng("requests"));
        rows.push([
            best.cost_per_request,
            MarkovPolicy::solve(catalogue, chain, Charge::OnLoad)?.cost_per_request,
            catalogue.optimum(&requests)?.cost / MARKOV_REQUESTS as f64,
            best.cost_of(catalogue, &requests) / MARKOV_REQUESTS as f64,
            catalogue.cost_under(policy("lru"), &requests) / MARKOV_REQUESTS as f64,
        ]);
    }
    let [by_purges, by_loads, offline, as_run, lru] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column]).collect::<Vec<_>>());
    let references = [0.24, 0.375, 1.32493];
    found.claim(
        Claim::new(
            "H7",
            "Three small instances",
            "Value iteration gives the least cost per request (§V)",
        )
        .exact()
        .near("charging purges", &by_purges, &references, &[Plus(1e-4)])
        .near("charging loads", &by_loads, &references, &[Plus(1e-4)]),
    );
    found.claim(
        Claim::new(
            "H8",
            "The policies of H7 on a million requests",
            "They cost what value iteration says (§V)",
        )
        .exact()
        .near("cost per request", &as_run, &by_purges, &[Percent(1.0)])
        .below("off-line optimum", &offline, &as_run)
        .that(
            "LRU",
            &lru,
            "above the policies",
            rows.iter().all(|row| is_rising(&row[2..])),
        ),
    );
    Ok(())
}
