//! MAD and GR1, planned from the requests that an LRU cache misses (section 6).

use anyhow::Result;
use bdisk_protocol::{PageNo, Timetable};
use bdisk_strategy::schedule::{Gr1, Item, Mad};
use bdisk_strategy::wait;

use super::super::claim::Within::{Percent, Plus};
use super::super::claim::{Claim, all_below, least, list};
use super::super::runner::{Findings, Repeats, Runner};
use super::{CACHE, CACHES};
use crate::papers::model::{EndlessMad, Scenario};
use crate::papers::sample::Sample;
use crate::papers::seed::Seed;
use crate::papers::{policy, schedule};
use crate::report::Plot;

const SKEW_REPEATS: Repeats = Repeats { full: 10, quick: 3 };
const REPEATS: Repeats = Repeats { full: 5, quick: 1 };
const EVENNESS_REPEATS: Repeats = Repeats { full: 3, quick: 1 };
const EVENNESS_SLOTS: usize = 1_000_000;

fn short_scenario(cache: u32) -> Scenario {
    Scenario {
        cache,
        requests: 15_000,
        ..Scenario::default()
    }
}

pub(super) fn skew_of_misses(runner: &Runner, found: &mut Findings) -> Result<()> {
    let curve = runner.curve(
        "Liberatore, misses",
        &CACHES,
        SKEW_REPEATS,
        |cache, seed| {
            let scenario = Scenario {
                cache,
                ..Scenario::default()
            };
            let items = scenario.items(&scenario.trace(seed));
            let shares = || items.iter().map(|item| item.probability.sqrt());
            Ok(shares().collect::<Sample>().mean() / least(shares()))
        },
    )?;
    found.claim(
        Claim::new("L13", "Shares of air by the square-root law, for LRU's misses", "The mean share over the least is about 2.6259 - 0.0016 k, and 1.21 at k = 900 (Fig. 12)").about("at k = 50 and 900", &[curve.means()[0], curve.means()[4]], &[2.546, 1.21])
            .widened(runner.widening(SKEW_REPEATS))
            .near("mean / least", &curve.means(), &[2.552, 2.251, 1.861, 1.476, 1.219], &[Plus(0.03)]),
    );
    Ok(())
}

/// How many times as long flat LRU waits, on the same trace.
struct SpeedUps {
    flat_gray: f64,
    mad_lru: f64,
    mad_gray: f64,
    /// On the finite cycle that a server airs.
    cycle_gray: f64,
}

fn speed_ups(cache: u32, seed: Seed) -> Result<SpeedUps> {
    let scenario = short_scenario(cache);
    let trace = scenario.trace(seed);
    let flat = scenario.listing(&trace, seed)?;
    let cycle = Scenario {
        schedule: schedule("mad"),
        ..scenario.clone()
    }
    .listing(&trace, seed)?;
    let mad = EndlessMad::new(&scenario.items(&trace));
    let wait = |name, broadcast| {
        scenario
            .play(policy(name), &trace, broadcast)
            .outcome()
            .mean_wait
    };
    let baseline = wait("lru", &flat);
    Ok(SpeedUps {
        flat_gray: baseline / wait("gray", &flat),
        mad_lru: baseline / wait("lru", &mad),
        mad_gray: baseline / wait("gray", &mad),
        cycle_gray: baseline / wait("gray", &cycle),
    })
}

pub(super) fn speed_up(runner: &Runner, found: &mut Findings) -> Result<()> {
    let claim =
        |id, setting, paper| Claim::new(id, setting, paper).widened(runner.widening(REPEATS));
    let curve = runner.curve("Liberatore, MAD", &CACHES, REPEATS, speed_ups)?;
    let (gray, lru) = (curve.of(|run| run.mad_gray), curve.of(|run| run.mad_lru));
    let flat_gray = curve.of(|run| run.flat_gray);
    let tolerances = [5.0, 5.0, 5.0, 5.0, 10.0].map(Percent);
    found.claim(
        claim(
            "L14",
            "15,000 requests; MAD and gray against flat and LRU",
            "A speed-up of 2.8, falling to 1.8 as the cache grows (§6.3.1, Fig. 13)",
        )
        .about(
            "with the least and the largest cache",
            &[gray.means()[0], gray.means()[4]],
            &[2.8, 1.8],
        )
        .near(
            "speed-up",
            &gray.means(),
            &[2.81, 2.36, 2.09, 1.92, 1.91],
            &tolerances,
        )
        .that(
            "up to a cache of 750",
            &gray.means()[..4],
            "falling",
            gray.means()[..4].is_sorted_by(|a, b| a > b),
        )
        .below(
            "with 900, against 250",
            &gray.means()[4..],
            &gray.means()[1..2],
        ),
    );
    let behind = all_below(&lru.means()[1..], &gray.means()[1..]);
    let gain = curve.of(|run| run.mad_gray / run.mad_lru);
    found.claim(
        claim(
            "L15",
            "As L14, with MAD and LRU",
            "MAD helps less as the cache grows, and gray beats LRU on MAD too (§6.3)",
        )
        .near(
            "speed-up",
            &lru.means(),
            &[2.80, 2.25, 1.88, 1.57, 1.42],
            &[Percent(6.0)],
        )
        .that(
            "L14 / L15",
            &gain.means(),
            "above 1 from a cache of 250",
            behind,
        ),
    );
    found.remark(
        "With a large cache, gray on a flat program beats LRU on MAD; on MAD, gray always beats LRU (§6.3.2)",
        format!(
            "At 900, the speed-ups are {} and {}. At 50 on MAD, LRU / gray is {}",
            list(&flat_gray.at(&[900])),
            list(&lru.at(&[900])),
            list(&gain.at(&[50]))
        ),
        "Both differences are so small that some traces go the other way.",
    );
    found.remark(
        "Gray and MAD also win on the World Cup 98 logs (§4.4, Figs. 11 and 14)",
        "Not measured here".into(),
        "The traces do not come with the paper. bdlab sim runs any access log.",
    );
    let lines = [
        gray.series("mad, gray"),
        curve
            .of(|run| run.cycle_gray)
            .series("mad as a cycle, gray"),
        lru.series("mad, lru"),
        flat_gray.series("flat, gray"),
    ];
    found.plot(
        "mad",
        Plot::new("Speed-up over flat and LRU (Fig. 13)", CACHE, "speed-up").with(lines),
    );
    Ok(())
}

/// The mean over pages of their gaps' deviation / mean, and the delay as a multiple of the bound.
fn regularity(items: &[Item], choices: impl Iterator<Item = usize>) -> Result<(f64, f64)> {
    let slots: Vec<_> = choices
        .take(EVENNESS_SLOTS)
        .map(|item| PageNo(item as u32))
        .collect();
    let timetable = Timetable::new(&[], &slots, vec![1; items.len()])?;
    let spread = |page| {
        let pairs = timetable.cycle_starts(PageNo(page)).windows(2);
        let gaps: Sample = pairs.map(|pair| (pair[1] - pair[0]) as f64).collect();
        gaps.deviation() / gaps.mean()
    };
    let spreads: Sample = (0..items.len() as u32).map(spread).collect();
    Ok((
        spreads.mean(),
        wait::expected(items, &timetable) / wait::bound(items),
    ))
}

pub(super) fn evenness(runner: &Runner, found: &mut Findings) -> Result<()> {
    let curve = runner.curve(
        "Liberatore, gaps",
        &[50u32, 500, 900],
        EVENNESS_REPEATS,
        |cache, seed| {
            let scenario = short_scenario(cache);
            let items = scenario.items(&scenario.trace(seed));
            Ok((
                regularity(&items, Mad::new(&items))?,
                regularity(&items, Gr1::new(&items, seed.0))?,
            ))
        },
    )?;
    let gr1_spread = curve.of(|(_, gr1)| gr1.0).means();
    found.claim(
        Claim::new("L16", "A million slots, planned as in L14 for caches of 50, 500 and 900", "A page's gaps deviate by under 0.054 of their mean with MAD, and by 0.5 or more with GR1 (§6.1)").exact()
            .below("MAD", &curve.of(|(mad, _)| mad.0).means(), &[0.054; 3])
            .that("GR1", &gr1_spread, "0.5 or more", least(gr1_spread.clone()) >= 0.5),
    );
    found.claim(
        Claim::new(
            "L17",
            "As L16: the expected delay over the square-root bound",
            "MAD comes close to the bound, and beats GR1 (§6.1)",
        )
        .near(
            "MAD",
            &curve.of(|(mad, _)| mad.1).means(),
            &[1.01; 3],
            &[Plus(0.01)],
        )
        .near(
            "GR1",
            &curve.of(|(_, gr1)| gr1.1).means(),
            &[2.0; 3],
            &[Plus(0.05)],
        ),
    );
    Ok(())
}
