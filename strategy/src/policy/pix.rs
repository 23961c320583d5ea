//! PIX and P (Acharya, Alonso, Franklin and Zdonik 1995, sections 3 and 5.3).
//!
//! PIX evicts the page with the lowest request probability per airing, P that with the lowest
//! probability. With uneven pages both are also per byte. Neither prefetches.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use bdisk_protocol::PageNo;

use super::{Divisor, Policy, take_until_freed};
use crate::{Air, Arrival};

/// Of equal scores, the highest page goes first.
type Rank = (u64, Reverse<PageNo>);

pub(super) struct Pix {
    divisor: Divisor,
    lowest_first: BTreeSet<Rank>,
}

impl Pix {
    pub(super) fn new(divisor: Divisor) -> Pix {
        Pix {
            divisor,
            lowest_first: BTreeSet::new(),
        }
    }

    fn rank(&self, page: PageNo, air: Air) -> Rank {
        let score = air.broadcast.probability(page) / self.divisor.times_size(page, air);
        // Floats that are not negative sort as their bits do.
        (score.abs().to_bits(), Reverse(page))
    }
}

impl Policy for Pix {
    fn on_insert(&mut self, page: PageNo, air: Air) {
        self.lowest_first.insert(self.rank(page, air));
    }

    fn on_remove(&mut self, page: PageNo, air: Air) {
        self.lowest_first.remove(&self.rank(page, air));
    }

    fn make_room(&mut self, _: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        let pages = self.lowest_first.iter().map(|&(_, Reverse(page))| page);
        take_until_freed(pages, need, air)
    }
}
