//! CF, closest first (Liberatore 2001, section 3.1): evict the page that airs soonest, and never
//! prefetch. With uneven pages, "soonest" is counted per byte.

use bdisk_protocol::PageNo;

use super::soonest::Soonest;
use super::{Policy, take_until_freed};
use crate::{Air, Arrival};

#[derive(Default)]
pub(super) struct Cf(Soonest);

impl Policy for Cf {
    fn on_insert(&mut self, page: PageNo, air: Air) {
        self.0.insert(page, air);
    }

    fn on_remove(&mut self, page: PageNo, air: Air) {
        self.0.remove(page, air);
    }

    fn make_room(&mut self, _: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        take_until_freed(self.0.cheapest_first(air).map(|(_, page)| page), need, air)
    }
}
