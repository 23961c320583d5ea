//! The best on-line replacement for Markov requests (Hosseini-Khayat and Cox 1996, section V).
//!
//! A state is what the cache holds and the item now requested. Value iteration finds the move in
//! each state that gives the least cost per request in the long run.

use std::collections::HashMap;

use rand::Rng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;

use super::{Catalogue, Set};

/// Iteration ends when the bounds on the cost per request differ by this share.
const PRECISION: f64 = 1e-6;
/// Each step goes only this far. Full steps would never settle if the states recur in a fixed rhythm.
const STRIDE: f64 = 0.9;
/// The most moves that one solution weighs, which keeps it to minutes.
const MAX_STEPS: u64 = 20_000_000_000;
const MAX_ROUNDS: u64 = 1_000_000;

/// For each item, the chances of each item being requested next. Every row adds up to 1.
pub(crate) struct Chain(pub(crate) Vec<Vec<f64>>);

impl Chain {
    pub(crate) fn independent(probabilities: &[f64]) -> Chain {
        Chain(vec![probabilities.to_vec(); probabilities.len()])
    }

    /// An item, and another that can never come after it. The solver needs a chain without any.
    pub(super) fn dead_end(&self) -> Option<(usize, usize)> {
        let items = || 0..self.0.len();
        items().find_map(|from| {
            let mut reached = Set::default().with(from);
            for _ in items() {
                let follows = |to: usize| reached.items().any(|via| self.0[via][to] > 0.0);
                reached = items().filter(|&to| to == from || follows(to)).collect();
            }
            Some((from, items().find(|&to| !reached.contains(to))?))
        })
    }

    pub(crate) fn requests(&self, count: usize, rng: &mut impl Rng) -> Vec<usize> {
        let row = |row| WeightedIndex::new(row).expect("every row adds up to 1");
        let rows: Vec<WeightedIndex<f64>> = self.0.iter().map(row).collect();
        let requests = std::iter::successors(Some(0), |&item| Some(rows[item].sample(rng)));
        requests.take(count).collect()
    }
}

/// When an item's cost is paid. In the long run it makes no difference.
#[derive(Clone, Copy)]
pub(crate) enum Charge {
    OnPurge,
    OnLoad,
}

/// The states that an empty cache can reach. State `i * items + j` is `sets[i]` and a request for `j`.
struct Graph {
    sets: Vec<Set>,
    /// Where each state's moves begin, and the end of the last.
    offsets: Vec<usize>,
    /// The index of the set that a move leads to, and its cost.
    moves: Vec<(usize, f64)>,
}

impl Graph {
    fn new(catalogue: &Catalogue, charge: Charge) -> anyhow::Result<Graph> {
        let mut sets = vec![Set::default()];
        let mut indexes = HashMap::from([(Set::default(), 0)]);
        let (mut offsets, mut targets, mut moves) = (vec![0], Vec::new(), Vec::new());
        let mut expanded = 0;
        while let Some(&held) = sets.get(expanded) {
            for item in 0..catalogue.sizes.len() {
                catalogue.add_moves(held, item, &mut targets)?;
                for &target in &targets[moves.len()..] {
                    let index = *indexes.entry(target).or_insert_with(|| {
                        sets.push(target);
                        sets.len() - 1
                    });
                    let paid = match charge {
                        Charge::OnPurge => held.minus(target),
                        Charge::OnLoad => target.minus(held),
                    };
                    moves.push((index, catalogue.cost_of(paid.items())));
                }
                offsets.push(moves.len());
            }
            expanded += 1;
        }
        Ok(Graph {
            sets,
            offsets,
            moves,
        })
    }
}

pub(crate) struct MarkovPolicy {
    pub(crate) cost_per_request: f64,
    sets: Vec<Set>,
    /// For each state, the index of the set to move to.
    choices: Vec<usize>,
}

impl MarkovPolicy {
    pub(crate) fn solve(
        catalogue: &Catalogue,
        chain: &Chain,
        charge: Charge,
    ) -> anyhow::Result<MarkovPolicy> {
        let Graph {
            sets,
            offsets,
            moves,
        } = Graph::new(catalogue, charge)?;
        let items = chain.0.len();
        let states = sets.len() * items;
        // Below this, a cost per request is rounding: the cache holds all that is wanted.
        let negligible = 1e-12 * catalogue.cost_of(0..items);
        let (mut values, mut outlooks) = (vec![0.0; states], vec![0.0; states]);
        let mut choices = vec![0; states];
        let rounds = (MAX_STEPS / (moves.len() + states * items) as u64).min(MAX_ROUNDS);
        for _ in 0..rounds {
            for (outlooks, values) in outlooks.chunks_mut(items).zip(values.chunks(items)) {
                for (outlook, row) in outlooks.iter_mut().zip(&chain.0) {
                    *outlook = row
                        .iter()
                        .zip(values)
                        .map(|(chance, value)| chance * value)
                        .sum();
                }
            }
            let (mut low, mut high) = (f64::INFINITY, f64::NEG_INFINITY);
            for state in 0..states {
                let worth = |&(set, cost): &(usize, f64)| {
                    (cost + outlooks[set * items + state % items], set)
                };
                let options = moves[offsets[state]..offsets[state + 1]].iter().map(worth);
                let (value, choice) = options
                    .min_by(|a, b| a.0.total_cmp(&b.0))
                    .expect("every state has a move");
                let growth = value - values[state];
                (low, high) = (low.min(growth), high.max(growth));
                values[state] += STRIDE * growth;
                choices[state] = choice;
            }
            if high - low <= PRECISION * low || high <= negligible {
                let cost_per_request = if high <= negligible {
                    0.0
                } else {
                    (low + high) / 2.0
                };
                return Ok(MarkovPolicy {
                    cost_per_request,
                    sets,
                    choices,
                });
            }
        }
        anyhow::bail!(
            "the costs of the {states} states did not settle in {rounds} rounds; some requests are too rare"
        )
    }

    /// What following the policy costs in loads.
    pub(crate) fn cost_of(&self, catalogue: &Catalogue, requests: &[usize]) -> f64 {
        let mut set = 0;
        let misses = requests.iter().copied().filter(|&item| {
            let hit = self.sets[set].contains(item);
            set = self.choices[set * catalogue.sizes.len() + item];
            !hit
        });
        catalogue.cost_of(misses)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::papers::model::shares;

    fn cost(sizes: &[u64], costs: &[f64], capacity: u64, chain: &Chain) -> f64 {
        let catalogue = Catalogue::new(sizes, costs, capacity);
        MarkovPolicy::solve(&catalogue, chain, Charge::OnPurge)
            .unwrap()
            .cost_per_request
    }

    #[test]
    fn value_iteration_gives_the_costs_worked_by_hand() {
        let chain = Chain::independent(&[0.5, 0.3, 0.2]);
        assert!((cost(&[1; 3], &[1.0; 3], 2, &chain) - 0.24).abs() < 1e-5);
        assert!((cost(&[1; 3], &[1.0, 1.0, 10.0], 2, &chain) - 0.375).abs() < 1e-5);
        assert_eq!(cost(&[1; 3], &[1.0; 3], 3, &chain), 0.0);
        let row = |from: usize| {
            (0..4)
                .map(|to| if to == (from + 1) % 4 { 0.7 } else { 0.1 })
                .collect()
        };
        let round = Chain((0..4).map(row).collect());
        assert!((cost(&[1, 2, 1, 2], &[1.0, 1.0, 5.0, 10.0], 4, &round) - 1.32493).abs() < 1e-5);
    }

    #[test]
    fn requests_in_a_fixed_round_miss_every_other_time() {
        let round = Chain(vec![
            vec![0.0, 1.0, 0.0],
            vec![0.0, 0.0, 1.0],
            vec![1.0, 0.0, 0.0],
        ]);
        assert_eq!(round.dead_end(), None);
        assert!((cost(&[1; 3], &[1.0; 3], 2, &round) - 0.5).abs() < 1e-5);
        assert_eq!(Chain::independent(&[1.0, 0.0]).dead_end(), Some((0, 1)));
    }

    /// The long-run cost of a policy for three equal items and two places. When item `i` is the one
    /// left out and is requested, the policy leaves out `next_out[i]`.
    fn cost_of_rule(next_out: [usize; 3], costs: &[f64], chain: &Chain) -> f64 {
        // By the item left out and the last request.
        let mut chances = [[0.0, 1.0, 0.0], [0.0; 3], [0.0; 3]];
        let mut cost = 0.0;
        for _ in 0..2000 {
            let before = std::mem::take(&mut chances);
            cost = 0.0;
            for (out, last, item) in (0..27).map(|index| (index / 9, index / 3 % 3, index % 3)) {
                let chance = before[out][last] * chain.0[last][item];
                let missed = item == out;
                chances[if missed { next_out[out] } else { out }][item] += chance;
                cost += if missed { chance * costs[item] } else { 0.0 };
            }
        }
        cost
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 16, ..crate::papers::seeded_cases() })]

        #[test]
        fn the_optimum_equals_the_best_of_all_policies(
            costs in prop::collection::vec(1.0..10.0, 3),
            rows in prop::collection::vec(prop::collection::vec(0.1..1.0, 3).prop_map(shares), 3),
        ) {
            let chain = Chain(rows);
            let rules = (0..8).map(|bits: usize| [0, 1, 2].map(|out| (out + 1 + (bits >> out & 1)) % 3));
            let best = rules.map(|rule| cost_of_rule(rule, &costs, &chain)).fold(f64::MAX, f64::min);
            prop_assert!((cost(&[1; 3], &costs, 2, &chain) / best - 1.0).abs() < 1e-5);
        }
    }
}
