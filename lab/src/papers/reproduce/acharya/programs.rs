//! The programs themselves, and a client without a cache (sections 2, 5.1 and 5.2).

use anyhow::Result;
use bdisk_protocol::{PageNo, Timetable};
use bdisk_strategy::schedule::{Item, padded_multidisk_cycle};
use bdisk_strategy::{PageFacts, wait};

use super::super::claim::Within::{Percent, Plus};
use super::super::claim::{Claim, all_below, greatest, least};
use super::super::runner::{Findings, Runner};
use super::{DELTAS, DISKS, NOISE_PERCENTS, REPEATS, WAIT, noisy, scenario};
use crate::papers::model::Layout;
use crate::papers::optimum::program_of_letters;
use crate::papers::seed::Seed;
use crate::report::{Plot, figure};

pub(super) fn generation(_: &Runner, found: &mut Findings) -> Result<()> {
    let letter = |slot: &Option<PageNo>| slot.map_or('.', |page| char::from(b'A' + page.0 as u8));
    let mut claim = Claim::new(
        "A1",
        "Disks of 1, 2 and 8 pages at speeds 4:2:1; of 3 and 4 at 3:2",
        "The first has a period of 16, in four minor cycles (§2.2, Fig. 3)",
    )
    .exact();
    let cases: [(&[_], _); 2] = [
        (&[(1, 4), (2, 2), (8, 1)], "ABDEACFGABHIACJK"),
        (&[(3, 3), (4, 2)], "ABDEC.FGAB..C.DEABFGC..."),
    ];
    for (disks, expected) in cases {
        let program: String = padded_multidisk_cycle(disks)?.iter().map(letter).collect();
        claim = claim.check(program.clone(), expected, program == expected);
    }
    found.claim(claim);
    Ok(())
}

pub(super) fn three_pages(_: &Runner, found: &mut Findings) -> Result<()> {
    let mut claim = Claim::new(
        "A2",
        "Three pages; A has 1/3, 1/2, 3/4, 9/10 or all of the requests",
        "Even gaps always beat bunched ones, and beat flat once A is hot (Table 1)",
    )
    .exact();
    for (letters, expected) in [
        ("ABC", [1.5; 5]),
        ("AABC", [1.75, 1.625, 1.4375, 1.325, 1.25]),
        ("ABAC", [5.0 / 3.0, 1.5, 1.25, 1.1, 1.0]),
    ] {
        let slots = program_of_letters(letters).into_iter().flatten();
        let cycle: Vec<_> = slots.map(|item| PageNo(item as u32)).collect();
        let timetable = Timetable::new(&[], &cycle, vec![1; 3])?;
        let delays = [1.0 / 3.0, 0.5, 0.75, 0.9, 1.0].map(|hot| {
            let share = |page| if page == 0 { hot } else { (1.0 - hot) / 2.0 };
            let items = [0, 1, 2].map(|page| Item::single(PageNo(page), share(page), 1));
            wait::expected(&items, &timetable)
        });
        claim = claim.near(letters, &delays, &expected, &[Plus(1e-9)]);
    }
    found.claim(claim);
    Ok(())
}

/// The timetable of a layout's places; the page after the last stands for the empty slots.
fn timetable_of(layout: &Layout) -> Result<(Timetable, PageNo)> {
    let empty = PageNo(layout.disks.iter().sum());
    let cycle: Vec<_> = layout
        .program()?
        .iter()
        .map(|slot| slot.unwrap_or(empty))
        .collect();
    Ok((
        Timetable::new(&[], &cycle, vec![1; empty.index() + 1])?,
        empty,
    ))
}

pub(super) fn gaps(_: &Runner, found: &mut Findings) -> Result<()> {
    let (mut even, mut unused) = (Vec::new(), Vec::new());
    for layout in DISKS
        .iter()
        .flat_map(|disks| DELTAS.map(|delta| Layout::new(disks, delta)))
    {
        let (timetable, empty) = timetable_of(&layout)?;
        even.push((0..empty.0).all(|page| {
            let starts = timetable.cycle_starts(PageNo(page));
            let fills_cycle = |pair: &[u64]| {
                (pair[1] - pair[0]) * starts.len() as u64 == timetable.cycle_length()
            };
            !starts.is_empty() && starts.windows(2).all(fills_cycle)
        }));
        unused.push(100.0 * timetable.frequency(empty));
    }
    let period = Layout::new(DISKS[3], 7).program()?.len();
    found.claim(
        Claim::new(
            "A3",
            "D1 to D5, Δ 0 to 7",
            "Each page has one fixed gap, and few slots go unused (§2.2)",
        )
        .exact()
        .always("programs with fixed gaps", even)
        .below("most slots unused, %", &[greatest(unused)], &[1.0])
        .check(
            format!("period of D4 at Δ 7: {period}"),
            "17760",
            period == 17760,
        ),
    );
    Ok(())
}

/// The paper's client without a cache still holds the page that it is reading.
fn cacheless_wait(layout: Layout, seed: Seed) -> Result<f64> {
    Ok(scenario("lru", 1, layout).run(seed)?.outcome().mean_wait)
}

pub(super) fn without_cache(runner: &Runner, found: &mut Findings) -> Result<()> {
    let claim =
        |id, setting, paper| Claim::new(id, setting, paper).widened(runner.widening(REPEATS));
    let curve = |disks: &[u32]| {
        let job = |delta, seed| cacheless_wait(Layout::new(disks, delta), seed);
        runner.curve("Acharya, no cache", &DELTAS, REPEATS, job)
    };
    let curves = DISKS.into_iter().map(curve).collect::<Result<Vec<_>>>()?;
    let (d1, d2, d3, d4, d5) = (&curves[0], &curves[1], &curves[2], &curves[3], &curves[4]);
    let flat = d1.at(&[0]);
    found.claim(
        claim("A4", "No cache, Δ 0", "A flat program waits 2500 (§5.1)")
            .about("wait", &flat, &[2500.0])
            .near("wait", &flat, &[2500.0], &[Percent(1.5)]),
    );
    let lowest = |delta| {
        [d1, d2, d3, d5]
            .iter()
            .all(|other| all_below(&d4.at(&[delta]), &other.at(&[delta])))
    };
    found.claim(
        claim(
            "A5",
            "No cache, D4",
            "D4 is the best layout, with a third of the flat wait at Δ 7 (§5.1, Fig. 5)",
        )
        .printed("Δ 7 over flat", &[d4.at(&[7])[0] / 2500.0], &[0.28..=0.38])
        .near(
            "Δ 1, 3, 7",
            &d4.at(&[1, 3, 7]),
            &[1351.0, 948.0, 777.0],
            &[Percent(2.0)],
        )
        .always("Δ from 1 to 7 at which it is lowest", (1..=7).map(lowest)),
    );
    let waits = d1.means();
    let best = waits
        .iter()
        .position(|&wait| wait == least(waits.clone()))
        .unwrap_or(0);
    let references = [1694.0, 1478.0, 1419.0, 1421.0, 1458.0, 1513.0, 1581.0];
    found.claim(
        claim("A6", "No cache, D1", "Best at Δ 3, and worse beyond (§5.1)")
            .near("Δ 1 to 7", &waits[1..], &references, &[Percent(2.0)])
            .check(
                format!("least at Δ {best}"),
                "3 or 4",
                best == 3 || best == 4,
            ),
    );
    let between = |delta| {
        all_below(&d2.at(&[delta]), &d5.at(&[delta]))
            && all_below(&d5.at(&[delta]), &d3.at(&[delta]))
    };
    found.claim(
        claim(
            "A7",
            "No cache, Δ 1, 3, 7",
            "D2 keeps improving, D3 is the worst with two disks, and D5 lies between (§5.1)",
        )
        .near(
            "D2",
            &d2.at(&[1, 3, 7]),
            &[1530.0, 1063.0, 880.0],
            &[Percent(2.0)],
        )
        .near(
            "D3",
            &d3.at(&[1, 3, 7]),
            &[1884.0, 1570.0, 1413.0],
            &[Percent(2.0)],
        )
        .near(
            "D5",
            &d5.at(&[1, 3, 7]),
            &[1500.0, 1173.0, 1042.0],
            &[Percent(2.0)],
        )
        .always("Δ from 2 to 7 with D2 < D5 < D3", (2..=7).map(between)),
    );
    let lines = (1..)
        .zip(&curves)
        .map(|(number, curve)| curve.series(&format!("D{number}")));
    found.plot(
        "no-cache",
        Plot::new("No cache (Fig. 5)", "Δ", WAIT).with(lines),
    );

    let job = |noise, seed| cacheless_wait(noisy(DISKS[2], 3, noise), seed);
    let by_noise = runner.curve("Acharya, noise", &NOISE_PERCENTS, REPEATS, job)?;
    found.claim(
        claim(
            "A8",
            "No cache, D3, Δ 3",
            "Noise hurts, and can end worse than flat (§5.2, Fig. 6)",
        )
        .near(
            "noise 0, 30, 75%",
            &by_noise.at(&[0, 30, 75]),
            &[1570.0, 2233.0, 3103.0],
            &[Percent(7.0)],
        )
        .below("flat, against noise 75%", &flat, &by_noise.at(&[75])),
    );
    let plot = Plot::new("No cache, with noise (Fig. 6)", "noise (%)", WAIT);
    found.plot("no-cache-noise", plot.with([by_noise.series("D3, Δ 3")]));

    let listing = scenario("lru", 1, Layout::new(DISKS[0], 7)).listing(&[], runner.seed)?;
    let item = |(page, facts): (u32, &PageFacts)| Item::single(PageNo(page), facts.probability, 1);
    let items: Vec<_> = (0..).zip(&listing.pages).map(item).collect();
    found.remark(
        "A request waits half of its page's gap (§2.1)",
        format!(
            "D1 at Δ 7: {} by that formula, {} simulated",
            figure(wait::expected(&items, &listing.timetable)),
            figure(waits[7])
        ),
        "The formula is for a random instant. This client asks just after its last page came.",
    );
    Ok(())
}
