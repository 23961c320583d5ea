//! LRU: evict the least recently used page, and never prefetch.

use bdisk_protocol::PageNo;

use super::recency::Recency;
use super::{Policy, take_until_freed};
use crate::{Air, Arrival};

#[derive(Default)]
pub(super) struct Lru(Recency);

impl Policy for Lru {
    fn on_request(&mut self, page: PageNo, hit: bool, _: Air) {
        if hit {
            self.0.touch(page);
        }
    }

    fn on_insert(&mut self, page: PageNo, _: Air) {
        self.0.touch(page);
    }

    fn on_remove(&mut self, page: PageNo, _: Air) {
        self.0.remove(page);
    }

    fn make_room(&mut self, _: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        take_until_freed(self.0.oldest_first(), need, air)
    }
}
