//! The best use of a memory for a known program (Tassiulas and Su 1997, sections III to V).
//!
//! A state is the set of items held during a slot. After the slot, the item just sent may replace
//! one of them. A policy is a path through these states, and its reward is the cost that it saves.

use std::collections::BTreeMap;

use bdisk_protocol::{AirTime, PageNo, Timetable};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::{Air, Arrival, Listing, PageFacts};
use rand::RngExt;

use super::Set;
use crate::papers::model::warm_cache;
use crate::papers::seed::Seed;

/// Totals this close count as equal, so that rounding does not decide a tie.
const TIE: f64 = 1e-11;

/// What is held in each slot, from slot 0.
pub(crate) type Path = Vec<Set>;

pub(crate) struct Trellis {
    /// The item in each slot of the cycle; `None` is one that this user never wants.
    pub(super) program: Vec<Option<usize>>,
    /// Each item's requests per slot.
    pub(super) rates: Vec<f64>,
    /// The equally likely deadlines of a request, in slots. With none, the cost is latency.
    pub(super) deadlines: Vec<u32>,
    /// By slot of the cycle and item: what holding it saves.
    rewards: Vec<Vec<f64>>,
    listing: Listing,
}

/// Reads `ABAC`, in which `A` is item 0. A dot, or any other sign, is a slot of no interest.
pub(crate) fn program_of_letters(letters: &str) -> Vec<Option<usize>> {
    let item = |letter: u8| {
        letter
            .is_ascii_uppercase()
            .then(|| usize::from(letter - b'A'))
    };
    letters.bytes().map(item).collect()
}

impl Trellis {
    /// Every item must have a rate and a slot.
    pub(crate) fn new(program: Vec<Option<usize>>, rates: &[f64], deadlines: &[u32]) -> Trellis {
        let page = |slot: &Option<usize>| PageNo(slot.unwrap_or(rates.len()) as u32);
        let cycle: Vec<_> = program.iter().map(page).collect();
        let facts = |&probability: &f64| PageFacts {
            size: 1,
            probability,
            parent: None,
            siblings: 0,
        };
        let listing = Listing {
            timetable: Timetable::new(&[], &cycle, vec![1; rates.len() + 1])
                .expect("the program has slots, and its items have rates"),
            pages: rates.iter().map(facts).collect(),
        };
        let reward = |item: usize, now: AirTime| {
            let air = Air {
                broadcast: &listing,
                now,
            };
            let ahead = air.next_start(PageNo(item as u32)) - now;
            if deadlines.is_empty() {
                return rates[item] * (ahead as f64 + 0.5);
            }
            let missed = deadlines
                .iter()
                .filter(|&&deadline| ahead >= deadline.into());
            rates[item] * missed.count() as f64 / deadlines.len() as f64
        };
        let of_slot = |slot| {
            (0..rates.len())
                .map(|item| reward(item, AirTime(slot)))
                .collect()
        };
        Trellis {
            rewards: (0..program.len() as u64).map(of_slot).collect(),
            program,
            rates: rates.to_vec(),
            deadlines: deadlines.to_vec(),
            listing,
        }
    }

    pub(crate) fn everything(&self) -> Set {
        (0..self.rates.len()).collect()
    }

    /// The `count` items with the highest rates, the lowest of equals.
    pub(crate) fn hottest(&self, count: usize) -> Set {
        let mut items: Vec<usize> = self.everything().items().collect();
        items.sort_by(|&a, &b| self.rates[b].total_cmp(&self.rates[a]));
        items.into_iter().take(count).collect()
    }

    pub(crate) fn sent_in(&self, slot: usize) -> Option<usize> {
        self.program[slot % self.program.len()]
    }

    pub(crate) fn reward(&self, held: Set, slot: usize) -> f64 {
        let rewards = &self.rewards[slot % self.program.len()];
        held.items().map(|item| rewards[item]).sum()
    }

    /// The reward of a path from slot `first` on.
    pub(crate) fn total(&self, path: &[Set], first: usize) -> f64 {
        (first..path.len())
            .map(|slot| self.reward(path[slot], slot))
            .sum()
    }

    /// What can be held after `slot`: first the same, then with the lowest item replaced, and so on.
    pub(super) fn moves(&self, held: Set, slot: usize) -> impl Iterator<Item = Set> {
        let arrival = self.sent_in(slot).filter(|&item| !held.contains(item));
        let swaps = held
            .items()
            .map_while(move |old| Some(held.without(old).with(arrival?)));
        std::iter::once(held).chain(swaps)
    }

    /// For each slot up to `last`, the greatest reward that any path earns from slot 1 to there.
    pub(crate) fn best_totals(&self, start: Set, last: usize) -> Vec<f64> {
        let mut layer = BTreeMap::from([(start, Best::default())]);
        let mut totals = vec![0.0];
        for slot in 0..last {
            layer = self.advance(&layer, slot);
            totals.push(best_of(&layer).total);
        }
        totals
    }

    /// The path that always makes the first move of the best path over the next `steps` slots.
    pub(crate) fn look_ahead(
        &self,
        start: Set,
        last: usize,
        steps: impl Fn(usize) -> usize,
    ) -> Path {
        let mut path = vec![start];
        for slot in 0..last {
            let moves: Vec<Set> = self.moves(path[slot], slot).collect();
            let open = |(first_move, &held): (usize, &Set)| {
                let total = self.reward(held, slot + 1);
                (held, Best { total, first_move })
            };
            let mut layer = moves.iter().enumerate().map(open).collect();
            if moves.len() > 1 {
                for later in slot + 1..slot + steps(slot) {
                    layer = self.advance(&layer, later);
                }
            }
            path.push(moves[best_of(&layer).first_move]);
        }
        path
    }

    /// The path of one of the daemons' policies, which sees Poisson requests at the items' rates.
    pub(crate) fn follow(&self, policy: PolicyKind, start: Set, last: usize, seed: Seed) -> Path {
        let page = |item: usize| PageNo(item as u32);
        let at = |slot: usize| Air {
            broadcast: &self.listing,
            now: AirTime(slot as u64),
        };
        let held: Vec<_> = start.items().map(page).collect();
        let mut cache = warm_cache(policy, held.len() as u64, &held, at(0));
        let (mut rng, mut awaited, mut path) = (seed.rng("requests"), Set::default(), vec![start]);
        for slot in 0..last {
            for (item, rate) in self.rates.iter().enumerate() {
                if rng.random_bool(1.0 - (-rate).exp()) && !cache.request(page(item), at(slot)) {
                    awaited = awaited.with(item);
                }
            }
            if let Some(item) = self.sent_in(slot) {
                let arrival = if awaited.contains(item) {
                    Arrival::Demand
                } else {
                    Arrival::Prefetch
                };
                cache.offer(page(item), arrival, at(slot + 1));
                awaited = awaited.without(item);
            }
            path.push(cache.pages().map(PageNo::index).collect());
        }
        path
    }

    /// The layer of slot `slot + 1`.
    fn advance(&self, layer: &BTreeMap<Set, Best>, slot: usize) -> BTreeMap<Set, Best> {
        let mut next: BTreeMap<Set, Best> = BTreeMap::new();
        for (&held, &best) in layer {
            for state in self.moves(held, slot) {
                let known = next.entry(state).or_insert(best);
                *known = known.or(best);
            }
        }
        for (&held, best) in &mut next {
            best.total += self.reward(held, slot + 1);
        }
        next
    }
}

/// The best way to a state.
#[derive(Clone, Copy, Default)]
struct Best {
    total: f64,
    /// Its place among [`Trellis::moves`]. Of equal totals, the earlier move wins.
    first_move: usize,
}

impl Best {
    fn or(self, other: Best) -> Best {
        let tie = (self.total - other.total).abs() <= TIE * self.total;
        let keep = if tie {
            self.first_move <= other.first_move
        } else {
            self.total > other.total
        };
        if keep { self } else { other }
    }
}

fn best_of(layer: &BTreeMap<Set, Best>) -> Best {
    layer.values().copied().reduce(Best::or).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::exhaustive::{best_reward, random_trellis};
    use super::*;
    use crate::papers::policy;

    fn holding(letters: &str) -> Path {
        program_of_letters(letters)
            .into_iter()
            .map(Set::from_iter)
            .collect()
    }

    fn assert_close(value: f64, expected: f64) {
        assert!((value - expected).abs() < 1e-9, "{value} is not {expected}");
    }

    #[test]
    fn one_step_misses_a_gain_that_lies_nine_slots_ahead() {
        let program = program_of_letters("B.............A.A..A..A.B");
        let trellis = Trellis::new(program, &[2.0 / 3.0, 1.0 / 3.0], &[]);
        let start = trellis.hottest(1);
        assert_close(trellis.best_totals(start, 22)[22], 286.0 / 3.0);
        assert_close(
            trellis.total(&trellis.look_ahead(start, 22, |_| 1), 1),
            218.0 / 3.0,
        );
        assert_close(
            trellis.total(&trellis.look_ahead(start, 22, |_| 9), 1),
            286.0 / 3.0,
        );
    }

    #[test]
    fn the_optimum_saves_latency_or_deadline_misses() {
        for (deadlines, without_memory, path, saved) in [
            (&[][..], 12.0, "AABBCABBC", 6.5),
            (&[2], 2.0, "AABBCCBBC", 1.8),
        ] {
            let trellis = Trellis::new(program_of_letters("ABAC"), &[0.5, 0.3, 0.2], deadlines);
            assert_close(trellis.total(&[trellis.everything(); 9], 1), without_memory);
            assert_close(trellis.total(&holding(path), 1), saved);
            assert_close(trellis.best_totals(trellis.hottest(1), 8)[8], saved);
        }
    }

    proptest! {
        #![proptest_config(crate::papers::seeded_cases())]

        #[test]
        fn the_optimum_equals_brute_force_and_no_policy_beats_it(seed in any::<u64>().prop_map(Seed)) {
            let (trellis, start) = random_trellis(seed, None);
            let best = trellis.best_totals(start, 9)[9];
            assert_close(best, best_reward(&trellis, start, 0, 9));
            let policies = PolicyKind::ALL.iter().map(|&kind| trellis.follow(kind, start, 9, seed));
            for path in policies.chain((1..5).map(|steps| trellis.look_ahead(start, 9, |_| steps))) {
                prop_assert!(trellis.total(&path, 1) <= best + 1e-9);
                prop_assert!((0..9).all(|slot| trellis.moves(path[slot], slot).any(|next| next == path[slot + 1])));
            }
        }

        #[test]
        fn osla_is_look_ahead_by_one_step(seed in any::<u64>().prop_map(Seed)) {
            let (trellis, start) = random_trellis(seed, None);
            let trellis = Trellis::new(trellis.program, &trellis.rates, &[]);
            prop_assert_eq!(trellis.follow(policy("osla"), start, 40, seed), trellis.look_ahead(start, 40, |_| 1));
        }
    }
}
