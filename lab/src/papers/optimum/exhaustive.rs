//! Small random instances, and their answers by plain search, to check the solvers against.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::{Catalogue, Set, Trellis};
use crate::papers::seed::Seed;

/// Two to six items in a cycle of up to 15 slots, and what the memory holds at first.
///
/// With `equal_rates` the cost is latency; otherwise half of the instances have deadlines.
pub(crate) fn random_trellis(seed: Seed, equal_rates: Option<f64>) -> (Trellis, Set) {
    let rng = &mut seed.rng("trellis");
    let count = rng.random_range(2..=6);
    let mut program: Vec<Option<usize>> = (0..count).map(Some).collect();
    for _ in count..rng.random_range(count..=15) {
        program.push(Some(rng.random_range(0..=count)).filter(|&item| item < count));
    }
    program.shuffle(rng);
    let rate = |_| equal_rates.unwrap_or_else(|| f64::from(rng.random_range(1..=20)) / 10.0);
    let rates: Vec<f64> = (0..count).map(rate).collect();
    let has_deadlines = equal_rates.is_none() && rng.random_bool(0.5);
    let deadlines: Vec<u32> = (0..3)
        .map(|_| rng.random_range(1..=8))
        .filter(|_| has_deadlines)
        .collect();
    let room = rng.random_range(1..count);
    let start = rand::seq::index::sample(rng, count, room)
        .into_iter()
        .collect();
    (Trellis::new(program, &rates, &deadlines), start)
}

/// The most that can be earned after `slot` and up to `last`, trying every path.
pub(crate) fn best_reward(trellis: &Trellis, held: Set, slot: usize, last: usize) -> f64 {
    if slot == last {
        return 0.0;
    }
    let available = trellis.sent_in(slot).map_or(held, |item| held.with(item));
    (available.subsets())
        .filter(|next| next.items().count() == held.items().count())
        .map(|next| trellis.reward(next, slot + 1) + best_reward(trellis, next, slot + 1, last))
        .fold(0.0, f64::max)
}

/// The expected cost along a path from slot 1, following each request until its item has come.
pub(crate) fn cost_by_request(trellis: &Trellis, path: &[Set]) -> f64 {
    let mut cost = 0.0;
    for (slot, &held) in path.iter().enumerate().skip(1) {
        for item in trellis.everything().minus(held).items() {
            let passing = (slot..).take_while(|&later| trellis.sent_in(later) != Some(item));
            // The average request comes in the middle of its slot.
            let latency = passing.count() as f64 + 0.5;
            let late = trellis
                .deadlines
                .iter()
                .filter(|&&deadline| latency > deadline.into());
            cost += trellis.rates[item]
                * match trellis.deadlines.len() {
                    0 => latency,
                    count => late.count() as f64 / count as f64,
                };
        }
    }
    cost
}

/// Three to five items with sizes and costs up to `spread`, and eight requests.
pub(crate) fn random_catalogue(seed: Seed, spread: u32) -> (Catalogue, Vec<usize>) {
    let rng = &mut seed.rng("catalogue");
    let count = rng.random_range(3..=5);
    let sizes: Vec<u64> = (0..count)
        .map(|_| rng.random_range(1..=spread).into())
        .collect();
    let costs: Vec<f64> = (0..count)
        .map(|_| rng.random_range(1..=spread * spread).into())
        .collect();
    let capacity = rng.random_range(sizes.iter().copied().fold(1, u64::max)..sizes.iter().sum());
    let requests = (0..8).map(|_| rng.random_range(0..count)).collect();
    (Catalogue::new(&sizes, &costs, capacity), requests)
}

/// The least cost of `requests`, trying every set that could be purged at every miss.
pub(crate) fn least_cost(catalogue: &Catalogue, held: Set, requests: &[usize]) -> f64 {
    let Some((&item, rest)) = requests.split_first() else {
        return 0.0;
    };
    if held.contains(item) {
        return least_cost(catalogue, held, rest);
    }
    (held.subsets().map(|kept| kept.with(item)))
        .filter(|&next| catalogue.size_of(next) <= catalogue.capacity)
        .map(|next| catalogue.costs[item] + least_cost(catalogue, next, rest))
        .fold(f64::INFINITY, f64::min)
}
