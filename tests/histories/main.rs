//! Random histories of a server, a link and a client, in virtual time and with real folders.
//!
//! `draw` turns a seed into `step`s, `world` carries them out, and `rule` lists what must hold.
//! `BDISK_HISTORIES=n` sets how many run. `BDISK_SEED=n` runs one, and cuts it down to the steps that make it fail.

mod client_disk;
mod draw;
mod link;
mod pinned;
mod rule;
mod server_disk;
mod step;
mod world;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use link::Weather;
use rule::Rule;
use step::{Setup, Step};
use world::{Outcome, World};

/// `scripts/check-histories` runs more of them.
const HISTORIES: u64 = 300;

/// Plain threads: a rayon worker would start further histories while it waited for the packer's pool.
fn for_seeds<T: Send>(count: u64, history: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let history = &history;
        let start = |first| {
            scope.spawn(move || {
                (first..count)
                    .step_by(threads)
                    .map(history)
                    .collect::<Vec<_>>()
            })
        };
        let running: Vec<_> = (0..threads as u64).map(start).collect();
        running
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    })
}

/// Takes the steps, ends all faults, and waits for everything to complete.
fn run(setup: Setup, steps: &[Step]) -> Outcome {
    let mut world = World::new(setup);
    let ran = catch_unwind(AssertUnwindSafe(|| {
        steps.iter().for_each(|&step| world.take(step));
        world.settle();
        world.take(Step::Restart(step::Look::Before));
    }));
    if let Err(panic) = ran {
        let message = panic.downcast_ref::<String>().cloned().unwrap_or_default();
        world.breach(Rule::NoPanic, message);
    }
    world.outcome
}

/// Leaves out every step without which the history still breaks the rule.
fn shorten(setup: Setup, mut steps: Vec<Step>, rule: Rule) -> Vec<Step> {
    for index in (0..steps.len()).rev() {
        let mut fewer = steps.clone();
        fewer.remove(index);
        if run(setup, &fewer).breaches.contains_key(&rule) {
            steps = fewer;
        }
    }
    steps
}

fn check_one_seed(seed: u64) {
    let (setup, steps) = draw::history(seed);
    let breaches = run(setup, &steps).breaches;
    println!("{setup:?}\n{steps:?}\n{breaches:#?}");
    for &rule in breaches.keys() {
        let fewer = shorten(setup, steps.clone(), rule);
        let message = &run(setup, &fewer).breaches[&rule];
        println!("\n{rule:?}, {message}\n{fewer:?}");
    }
    assert!(breaches.is_empty(), "seed {seed} fails");
}

/// For each rule that was broken: how often, by which seeds, and the first of those histories.
fn describe_breaches(outcomes: &[(u64, Outcome)]) -> String {
    let mut by_rule: BTreeMap<Rule, BTreeMap<u64, &str>> = BTreeMap::new();
    for (seed, outcome) in outcomes {
        for (&rule, message) in &outcome.breaches {
            by_rule.entry(rule).or_default().insert(*seed, message);
        }
    }
    let mut text = String::new();
    for (rule, messages) in by_rule {
        writeln!(text, "{rule:?} is broken in {} histories", messages.len()).unwrap();
        for (seed, message) in messages.iter().take(5) {
            writeln!(text, "  BDISK_SEED={seed} {message}").unwrap();
        }
        let (setup, steps) = draw::history(*messages.keys().next().unwrap());
        writeln!(text, "    {setup:?}\n    {steps:?}").unwrap();
    }
    text
}

fn number_from(variable: &str) -> Option<u64> {
    let value = std::env::var(variable).ok()?;
    Some(value.parse().expect("the variable holds a number"))
}

#[test]
fn no_history_breaks_a_rule() {
    if let Some(seed) = number_from("BDISK_SEED") {
        return check_one_seed(seed);
    }
    let count = number_from("BDISK_HISTORIES").unwrap_or(HISTORIES);
    let outcomes = for_seeds(count, |seed| {
        let (setup, steps) = draw::history(seed);
        (seed, run(setup, &steps))
    });
    let total =
        |of: fn(&Outcome) -> u64| outcomes.iter().map(|(_, outcome)| of(outcome)).sum::<u64>();
    // Each must be common, or the rules about it would hold for want of cases.
    let totals = [
        ("current answers", total(|outcome| outcome.current)),
        ("stale answers", total(|outcome| outcome.stale)),
        ("absent answers", total(|outcome| outcome.absent)),
        ("patched pages", total(|outcome| outcome.patched)),
        ("reports checked", total(|outcome| outcome.reports)),
        ("arrived wishes opened", total(|outcome| outcome.wishes)),
        ("imports", total(|outcome| outcome.imports)),
    ];
    println!("{count} histories: {totals:?}");
    let breaches = describe_breaches(&outcomes);
    assert!(breaches.is_empty(), "\n{breaches}");
    for (what, total) in totals {
        assert!(total >= count / 10, "only {total} {what}");
    }
}

#[test]
fn updates_as_fast_as_the_server_allows_starve_no_client_that_loses_half() {
    const NAMES: [&str; 5] = ["index.html", "a", "b", "d/x", "e/f/g"];
    for_seeds(40, |seed| {
        let (drawn, _) = draw::history(seed);
        let mut world = World::new(Setup {
            weather: Weather::losing(0.5),
            spool_size: step::LARGE_SPOOL,
            ..drawn
        });
        NAMES
            .iter()
            .for_each(|name| world.take(Step::Write(name, 3000)));
        world.take(Step::RestartServer);
        NAMES.iter().for_each(|name| world.take(Step::Ask(name)));
        for update in 0.. {
            assert!(update < 200, "seed {seed} starved");
            world.take(Step::WriteEnd(NAMES[0], 900));
            world.take(Step::Update);
            if world.is_idle() {
                break;
            }
        }
        assert_eq!(world.outcome.breaches, BTreeMap::new(), "seed {seed}");
    });
}

#[test]
fn the_state_folders_do_not_grow_with_updates() {
    let mut world = World::new(Setup {
        weather: Weather::losing(0.1),
        has_mirror: true,
        ..Setup::PLAIN
    });
    let mut sizes = Vec::new();
    for update in 0..600 {
        world.take(Step::WriteEnd(["index.html", "a", "b"][update % 3], 1500));
        world.take(Step::Update);
        if update % 100 == 99 {
            world.settle();
            sizes.push(world.len_below("server") + world.len_below("client"));
        }
    }
    // The mirror's ledger is written anew after about 100 records.
    assert!(
        sizes.iter().all(|&size| size < sizes[0] + 12_000),
        "{sizes:?}"
    );
    assert_eq!(world.outcome.breaches, BTreeMap::new());
}
