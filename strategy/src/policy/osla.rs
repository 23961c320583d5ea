//! One-step look-ahead (Tassiulas and Su 1997, section IV).
//!
//! After each airing, it holds the pages that save the most expected wait during the next one, per
//! byte. Requests do not sway it: a missed page is kept only if it would have been kept anyway.

use bdisk_protocol::PageNo;

use super::savings::{Savings, Valuation};
use super::{Policy, ever_requested, take_until_freed};
use crate::{Air, Arrival, Broadcast};

/// The average request comes half-way through an airing.
const VALUATION: Valuation = Valuation {
    airing_share: 0.5,
    tie_break: |page, _| page.0.into(),
};

pub(super) struct Osla {
    savings: Savings,
    ever_requested: Vec<bool>,
}

impl Osla {
    pub(super) fn new(broadcast: &dyn Broadcast) -> Osla {
        Osla {
            savings: Savings::new(VALUATION, broadcast.page_count()),
            ever_requested: ever_requested(broadcast),
        }
    }
}

impl Policy for Osla {
    fn on_insert(&mut self, page: PageNo, air: Air) {
        self.savings.insert(page, air);
    }

    fn on_remove(&mut self, page: PageNo, _: Air) {
        self.savings.remove(page);
    }

    fn prefetches(&self, page: PageNo) -> bool {
        self.ever_requested.get(page.index()) == Some(&true)
    }

    fn relies_on_swapping(&self) -> bool {
        true
    }

    fn make_room(&mut self, page: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        let own = self.savings.of(page, air);
        let lesser = self
            .savings
            .least_first(air)
            .take_while(|(held, _)| held.is_below(own));
        take_until_freed(lesser.map(|(_, page)| page), need, air)
    }
}
