//! CAP, connectivity-aware prefetching (Kim, Choi and Choi 2002, section 4).
//!
//! It keeps the pages that are the fewest clicks from the one requested last. A passing page gets in
//! if some cached page is further away; the furthest go first, and of those the longest cached.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use bdisk_protocol::PageNo;

use super::{Policy, take_until_freed};
use crate::clicks::{ClickTree, Viewpoint};
use crate::{Air, Arrival, Broadcast};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    clicks: Reverse<u64>,
    arrival: u64,
    page: PageNo,
}

pub(super) struct Cap {
    tree: ClickTree,
    current: PageNo,
    /// The page that `viewpoint` and the ranks are for. They catch up only when room is needed, so a
    /// burst of requests costs one pass over the cache.
    ranked_from: PageNo,
    viewpoint: Viewpoint,
    furthest_first: BTreeSet<Rank>,
    ranks: HashMap<PageNo, Rank>,
    arrivals: u64,
}

impl Cap {
    pub(super) fn new(broadcast: &dyn Broadcast) -> Cap {
        let tree = ClickTree::new(broadcast);
        let home = tree.home().unwrap_or(PageNo(0));
        Cap {
            current: home,
            ranked_from: home,
            viewpoint: tree.viewpoint(home),
            furthest_first: BTreeSet::new(),
            ranks: HashMap::new(),
            arrivals: 0,
            tree,
        }
    }

    fn follow_reader(&mut self) {
        if self.ranked_from == self.current {
            return;
        }
        self.ranked_from = self.current;
        self.viewpoint = self.tree.viewpoint(self.current);
        for rank in self.ranks.values_mut() {
            rank.clicks = Reverse(self.tree.distance(&self.viewpoint, rank.page));
        }
        self.furthest_first = self.ranks.values().copied().collect();
    }
}

impl Policy for Cap {
    fn on_request(&mut self, page: PageNo, _: bool, _: Air) {
        self.current = page;
    }

    fn on_insert(&mut self, page: PageNo, _: Air) {
        self.arrivals += 1;
        let rank = Rank {
            clicks: Reverse(self.tree.distance(&self.viewpoint, page)),
            arrival: self.arrivals,
            page,
        };
        self.ranks.insert(page, rank);
        self.furthest_first.insert(rank);
    }

    fn on_remove(&mut self, page: PageNo, _: Air) {
        if let Some(rank) = self.ranks.remove(&page) {
            self.furthest_first.remove(&rank);
        }
    }

    fn prefetches(&self, _: PageNo) -> bool {
        true
    }

    fn make_room(&mut self, page: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        self.follow_reader();
        let Reverse(furthest) = self.furthest_first.first()?.clicks;
        if furthest <= self.tree.distance(&self.viewpoint, page) {
            return None;
        }
        take_until_freed(self.furthest_first.iter().map(|rank| rank.page), need, air)
    }
}
