//! LIX and L (Acharya, Alonso, Franklin and Zdonik 1995, section 5.5).
//!
//! Each disk has an LRU chain. Of the chains' oldest pages, the one with the lowest estimated
//! request rate per airing goes. With uneven pages the score is also per byte, and a "disk" is a
//! class of pages with a similar frequency times size, so that within a chain only recency differs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bdisk_protocol::{AirTime, PageNo};

use super::recency::Recency;
use super::{Divisor, Policy, take_until_freed};
use crate::{Air, Arrival, Broadcast};

/// The weight of the newest gap in the running estimate.
const GAIN: f64 = 0.25;
/// Up to this many distinct disks get a chain each; beyond it, each power of two gets two.
const MAX_EXACT_DISKS: usize = 32;

#[derive(Clone, Copy)]
struct Estimate {
    rate: f64,
    last_use: AirTime,
}

impl Estimate {
    /// The rate if the page were requested now.
    fn rate_at(self, page: PageNo, air: Air) -> f64 {
        // Requests that come in a bunch would have shared one airing, so they count as that far apart.
        let gap = (air.now - self.last_use)
            .max(air.broadcast.air_length(page))
            .max(1);
        GAIN / gap as f64 + (1.0 - GAIN) * self.rate
    }
}

pub(super) struct Lix {
    divisor: Divisor,
    exact_disks: bool,
    /// From the slowest disk to the fastest.
    chains: BTreeMap<u64, Recency>,
    estimates: HashMap<PageNo, Estimate>,
}

/// The bits of a float that is not negative, which sort as the float does.
fn air_share_bits(page: PageNo, broadcast: &dyn Broadcast) -> u64 {
    (broadcast.frequency(page) * broadcast.size(page) as f64).to_bits()
}

impl Lix {
    pub(super) fn new(broadcast: &dyn Broadcast, divisor: Divisor) -> Lix {
        let mut disks = BTreeSet::new();
        let exact_disks = (0..broadcast.page_count() as u32).all(|page| {
            disks.insert(air_share_bits(PageNo(page), broadcast));
            disks.len() <= MAX_EXACT_DISKS
        });
        Lix {
            divisor,
            exact_disks,
            chains: BTreeMap::new(),
            estimates: HashMap::new(),
        }
    }

    fn chain(&mut self, page: PageNo, air: Air) -> &mut Recency {
        // Dropping all but one bit of the mantissa leaves two classes per power of two.
        let dropped_bits = if self.exact_disks {
            0
        } else {
            f64::MANTISSA_DIGITS - 2
        };
        self.chains
            .entry(air_share_bits(page, air.broadcast) >> dropped_bits)
            .or_default()
    }

    fn score(&self, page: PageNo, air: Air) -> f64 {
        self.estimates[&page].rate_at(page, air) / self.divisor.times_size(page, air)
    }
}

impl Policy for Lix {
    fn on_request(&mut self, page: PageNo, _: bool, air: Air) {
        if let Some(estimate) = self.estimates.get_mut(&page) {
            *estimate = Estimate {
                rate: estimate.rate_at(page, air),
                last_use: air.now,
            };
            self.chain(page, air).touch(page);
        }
    }

    fn on_insert(&mut self, page: PageNo, air: Air) {
        self.estimates.insert(
            page,
            Estimate {
                rate: 0.0,
                last_use: air.now,
            },
        );
        self.chain(page, air).touch(page);
    }

    fn on_remove(&mut self, page: PageNo, air: Air) {
        self.estimates.remove(&page);
        self.chain(page, air).remove(page);
    }

    fn make_room(&mut self, _: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        // The fastest disk comes first, so that it loses ties.
        let mut chains: Vec<_> = self
            .chains
            .values()
            .rev()
            .map(|chain| chain.oldest_first().peekable())
            .collect();
        let lowest_first = std::iter::from_fn(|| {
            let tails = chains
                .iter_mut()
                .filter_map(|chain| Some((self.score(*chain.peek()?, air), chain)));
            tails.min_by(|a, b| a.0.total_cmp(&b.0))?.1.next()
        });
        take_until_freed(lowest_first, need, air)
    }
}
