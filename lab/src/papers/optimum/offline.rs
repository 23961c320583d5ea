//! Replacement that knows all requests ahead (Hosseini-Khayat and Cox 1996, section IV).

use std::cmp::Reverse;

use super::catalogue::MAX_MOVES;
use super::{Catalogue, Set};

/// The most moves that one search tries, which keeps it to minutes.
const MAX_STEPS: usize = 4_000_000_000;

pub(crate) struct Solution {
    pub(crate) cost: f64,
    /// The most states after any one request.
    pub(crate) widest_layer: usize,
}

impl Catalogue {
    /// The cost of LFD, which evicts the item needed furthest ahead until the new one fits.
    pub(crate) fn lfd(&self, requests: &[usize]) -> f64 {
        let mut next_use = vec![usize::MAX; self.sizes.len()];
        let mut following = vec![0; requests.len()];
        for (time, &item) in requests.iter().enumerate().rev() {
            following[time] = std::mem::replace(&mut next_use[item], time);
        }
        let (mut held, mut cost) = (Set::default(), 0.0);
        for (&item, following) in requests.iter().zip(following) {
            if !held.contains(item) {
                cost += self.costs[item];
            }
            while self.size_of(held.with(item)) > self.capacity {
                let furthest = held.items().min_by_key(|&other| Reverse(next_use[other]));
                held = held.without(furthest.expect("every item fits on its own"));
            }
            held = held.with(item);
            next_use[item] = following;
        }
        cost
    }

    /// The least cost, by dynamic programming over what the cache holds after each request.
    pub(crate) fn optimum(&self, requests: &[usize]) -> anyhow::Result<Solution> {
        self.beam(requests, usize::MAX)
    }

    /// As [`Catalogue::optimum`], but only the `width` cheapest states survive each request.
    pub(crate) fn beam(&self, requests: &[usize], width: usize) -> anyhow::Result<Solution> {
        let mut layer = vec![(Set::default(), 0.0)];
        let (mut next, mut moves) = (Vec::new(), Vec::new());
        let (mut widest_layer, mut steps) = (1, 0);
        for &item in requests {
            for (held, cost) in layer.drain(..) {
                let cost = cost
                    + if held.contains(item) {
                        0.0
                    } else {
                        self.costs[item]
                    };
                self.add_moves(held, item, &mut moves)?;
                steps += moves.len();
                next.extend(moves.drain(..).map(|state| (state, cost)));
                anyhow::ensure!(
                    next.len() <= MAX_MOVES && steps <= MAX_STEPS,
                    "the instance is too large: the search gave up after {steps} moves"
                );
            }
            next.sort_unstable_by_key(|&(held, _)| held);
            let same_states = next.chunk_by(|a, b| a.0 == b.0);
            layer.extend(same_states.map(|ways| (ways[0].0, least_cost(ways))));
            next.clear();
            if layer.len() > width {
                // Costs are not negative, so they sort as their bits do.
                layer.sort_by_cached_key(|&(held, cost)| {
                    (cost.to_bits(), Reverse(self.size_of(held)), held)
                });
                layer.truncate(width);
            }
            widest_layer = widest_layer.max(layer.len());
        }
        let cost = least_cost(&layer);
        Ok(Solution { cost, widest_layer })
    }
}

fn least_cost(states: &[(Set, f64)]) -> f64 {
    states
        .iter()
        .map(|&(_, cost)| cost)
        .fold(f64::INFINITY, f64::min)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::catalogue::DEMAND_POLICIES;
    use super::super::exhaustive::{least_cost, random_catalogue};
    use super::*;
    use crate::papers::policy;
    use crate::papers::seed::Seed;

    #[test]
    fn lfd_is_misled_by_uneven_costs_and_by_uneven_sizes() {
        let costs = |catalogue: Catalogue, requests: &[usize]| {
            (
                catalogue.lfd(requests),
                catalogue.optimum(requests).unwrap().cost,
            )
        };
        let costly = Catalogue::new(&[1; 4], &[1.0, 1.0, 5.0, 10.0], 2);
        assert_eq!(costs(costly, &[0, 3, 2, 1, 0, 3]), (27.0, 18.0));
        let bulky = Catalogue::new(&[1, 1, 2, 2], &[1.0; 4], 4);
        assert_eq!(costs(bulky, &[0, 1, 2, 3, 2, 0, 1]), (6.0, 5.0));
    }

    proptest! {
        #![proptest_config(crate::papers::seeded_cases())]

        #[test]
        fn the_optimum_equals_brute_force_and_no_policy_beats_it(seed in any::<u64>().prop_map(Seed)) {
            let (catalogue, requests) = random_catalogue(seed, 4);
            let best = catalogue.optimum(&requests).unwrap().cost;
            prop_assert_eq!(best, least_cost(&catalogue, Set::default(), &requests));
            prop_assert!(catalogue.lfd(&requests) >= best);
            prop_assert!(catalogue.beam(&requests, 2).unwrap().cost >= best);
            for name in DEMAND_POLICIES {
                prop_assert!(catalogue.cost_under(policy(name), &requests) >= best, "{}", name);
            }
        }
    }
}
