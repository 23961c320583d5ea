//! PT (Acharya, Franklin and Zdonik 1996, as given by Liberatore 2001, section 3.3).
//!
//! It keeps the page that was just missed, and the others with the largest probability times the
//! wait that a request would have, per byte. A client that waits for each page in turn asks for
//! nothing until its miss ends, so pages are valued as they will stand then.

use bdisk_protocol::{AirTime, PageNo};

use super::savings::{Savings, Valuation};
use super::{Policy, ever_requested, take_until_freed};
use crate::{Air, Arrival, Broadcast};

const VALUATION: Valuation = Valuation {
    airing_share: 1.0,
    tie_break: |_, next_start| next_start.0,
};

pub(super) struct Pt {
    savings: Savings,
    ever_requested: Vec<bool>,
    /// When the latest miss ends; `None` once requests have overlapped, as a browser's do.
    busy_until: Option<AirTime>,
}

impl Pt {
    pub(super) fn new(broadcast: &dyn Broadcast) -> Pt {
        Pt {
            savings: Savings::new(VALUATION, broadcast.page_count()),
            ever_requested: ever_requested(broadcast),
            busy_until: Some(AirTime(0)),
        }
    }

    /// The first instant at which another request may come.
    fn at_next_request<'a>(&self, air: Air<'a>) -> Air<'a> {
        Air {
            now: air.now.max(self.busy_until.unwrap_or_default()),
            ..air
        }
    }
}

impl Policy for Pt {
    fn on_request(&mut self, page: PageNo, hit: bool, air: Air) {
        self.busy_until = match self.busy_until {
            Some(end) if end <= air.now && hit => Some(end),
            Some(end) if end <= air.now => {
                Some(air.next_start(page) + air.broadcast.air_length(page))
            }
            _ => None,
        };
    }

    fn on_insert(&mut self, page: PageNo, air: Air) {
        self.savings.insert(page, self.at_next_request(air));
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

    fn make_room(
        &mut self,
        page: PageNo,
        need: u64,
        arrival: Arrival,
        air: Air,
    ) -> Option<Vec<PageNo>> {
        let air = self.at_next_request(air);
        let own = self.savings.of(page, air);
        let lesser = self
            .savings
            .least_first(air)
            .take_while(|(held, _)| arrival == Arrival::Demand || held.goes_before(own));
        take_until_freed(lesser.map(|(_, page)| page), need, air)
    }
}
