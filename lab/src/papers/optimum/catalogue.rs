//! Caching with uneven sizes and costs (Hosseini-Khayat and Cox 1996, section II).
//!
//! The cache starts empty and must load every item that it misses, at that item's cost.

use std::collections::BTreeMap;
use std::fmt;

use bdisk_protocol::{AirTime, PageNo};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::{Air, Arrival, Broadcast};

use super::Set;
use super::set::MAX_ITEMS;
use crate::papers::model::warm_cache;

/// The policies that fit this problem: they load every miss, and need no program.
pub(super) const DEMAND_POLICIES: [&str; 5] = ["lru", "l", "lix", "p", "pix"];
/// The most moves that a solver holds in memory.
pub(super) const MAX_MOVES: usize = 1 << 24;
/// Counting stops being exact beyond this many different total sizes.
const MAX_TOTALS: usize = 1 << 16;

pub(crate) struct Catalogue {
    pub(super) sizes: Vec<u64>,
    pub(super) costs: Vec<f64>,
    pub(super) capacity: u64,
    largest_first: Vec<usize>,
}

/// How many sets of items fit in the cache.
pub(super) struct StateCount {
    pub(super) at_least: u128,
    exact: bool,
}

impl fmt::Display for StateCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hedge = if self.exact { "" } else { "at least " };
        write!(f, "{hedge}{}", self.at_least)
    }
}

impl Catalogue {
    /// There are at most 64 items, each with a positive size and cost, and each fits in the cache.
    pub(crate) fn new(sizes: &[u64], costs: &[f64], capacity: u64) -> Catalogue {
        let mut largest_first: Vec<usize> = (0..sizes.len()).collect();
        largest_first.sort_by_key(|&item| std::cmp::Reverse(sizes[item]));
        Catalogue {
            sizes: sizes.to_vec(),
            costs: costs.to_vec(),
            capacity,
            largest_first,
        }
    }

    pub(super) fn size_of(&self, set: Set) -> u64 {
        set.items().map(|item| self.sizes[item]).sum()
    }

    pub(crate) fn cost_of(&self, items: impl IntoIterator<Item = usize>) -> f64 {
        items.into_iter().map(|item| self.costs[item]).sum()
    }

    pub(super) fn state_count(&self, items: Set) -> StateCount {
        let (mut by_total, mut exact) = (BTreeMap::from([(0, 1u128)]), true);
        for size in items.items().map(|item| self.sizes[item]) {
            for (total, count) in by_total.clone() {
                if total + size <= self.capacity {
                    *by_total.entry(total + size).or_default() += count;
                }
            }
            // Rounding sizes up can only lose sets, so the count stays a lower bound.
            if by_total.len() > MAX_TOTALS {
                exact = false;
                let step = self.capacity.div_ceil(MAX_TOTALS as u64 / 8);
                for (total, count) in std::mem::take(&mut by_total) {
                    *by_total.entry(total.next_multiple_of(step)).or_default() += count;
                }
            }
        }
        let at_least = by_total.values().sum();
        StateCount { at_least, exact }
    }

    /// Adds to `moves` what the cache can hold after a request for `item`. It purges only sets of
    /// which no item could be spared, since purging more can wait until the room is needed.
    pub(super) fn add_moves(
        &self,
        held: Set,
        item: usize,
        moves: &mut Vec<Set>,
    ) -> anyhow::Result<()> {
        let excess = self.size_of(held.with(item)).saturating_sub(self.capacity);
        if excess == 0 {
            moves.push(held.with(item));
            return Ok(());
        }
        let (mut members, mut count) = ([0; MAX_ITEMS], 0);
        for &member in self
            .largest_first
            .iter()
            .filter(|&&member| held.contains(member))
        {
            members[count] = member as u8;
            count += 1;
        }
        self.purge(
            held.with(item),
            &members[..count],
            (excess, self.size_of(held)),
            moves,
        );
        anyhow::ensure!(
            moves.len() <= MAX_MOVES,
            "the instance is too large: there are over {MAX_MOVES} ways to make room"
        );
        Ok(())
    }

    /// Takes the largest first, so that the item that completes a purge is its smallest.
    fn purge(
        &self,
        held: Set,
        candidates: &[u8],
        (excess, mut on_offer): (u64, u64),
        moves: &mut Vec<Set>,
    ) {
        for (place, &item) in candidates.iter().enumerate() {
            if on_offer < excess || moves.len() > MAX_MOVES {
                return;
            }
            let (rest, size) = (held.without(item.into()), self.sizes[usize::from(item)]);
            on_offer -= size;
            if size >= excess {
                moves.push(rest);
            } else {
                self.purge(
                    rest,
                    &candidates[place + 1..],
                    (excess - size, on_offer),
                    moves,
                );
            }
        }
    }

    /// What one of [`DEMAND_POLICIES`] pays. It is told how often each item occurs in `requests`.
    pub(crate) fn cost_under(&self, policy: PolicyKind, requests: &[usize]) -> f64 {
        let mut shares = vec![0.0; self.sizes.len()];
        for &item in requests {
            shares[item] += 1.0 / requests.len() as f64;
        }
        let broadcast = &Priced {
            catalogue: self,
            shares,
        };
        let at = |time: usize| Air {
            broadcast,
            now: AirTime(time as u64),
        };
        let mut cache = warm_cache(policy, self.capacity, &[], at(0));
        let misses = requests.iter().enumerate().filter(|&(time, &item)| {
            let hit = cache.request(PageNo(item as u32), at(time));
            cache.offer(PageNo(item as u32), Arrival::Demand, at(time));
            !hit
        });
        self.cost_of(misses.map(|(_, &item)| item))
    }
}

/// A catalogue as a policy sees it: a costly item is one that airs seldom. Time counts requests.
struct Priced<'a> {
    catalogue: &'a Catalogue,
    shares: Vec<f64>,
}

impl Broadcast for Priced<'_> {
    fn page_count(&self) -> usize {
        self.shares.len()
    }

    fn size(&self, page: PageNo) -> u64 {
        self.catalogue.sizes[page.index()]
    }

    fn air_length(&self, _: PageNo) -> u64 {
        1
    }

    fn next_start(&self, _: PageNo, now: AirTime) -> AirTime {
        now
    }

    fn frequency(&self, page: PageNo) -> f64 {
        self.catalogue.costs[page.index()].recip()
    }

    fn probability(&self, page: PageNo) -> f64 {
        self.shares[page.index()]
    }

    fn parent(&self, _: PageNo) -> Option<PageNo> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn states_are_counted_without_listing_them() {
        let count = |sizes: &[u64], capacity| {
            let catalogue = Catalogue::new(sizes, &vec![1.0; sizes.len()], capacity);
            catalogue
                .state_count((0..sizes.len()).collect())
                .to_string()
        };
        assert_eq!(count(&[1, 1, 2, 2], 3), "10");
        assert_eq!(count(&[1; 64], 64), (1u128 << 64).to_string());
        let all_totals_differ: Vec<u64> = (0..20).map(|bit| 1 << bit).collect();
        assert_eq!(count(&all_totals_differ, 1 << 21), "at least 1048576");
    }
}
