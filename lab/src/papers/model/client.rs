//! The papers' client: it waits for each page before it asks for the next.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use bdisk_protocol::{AirTime, PageNo};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::{Air, Arrival, Broadcast, Cache, FreeRoom};

/// A miss waits for thousands of airings, so this visits only those that the policy might pick up.
pub(crate) struct Client<'a> {
    cache: Cache,
    air: Air<'a>,
    /// The end of the next airing of each page that the policy might pick up.
    watched: BinaryHeap<Reverse<(AirTime, PageNo)>>,
    is_watched: Vec<bool>,
}

impl<'a> Client<'a> {
    /// Tunes in at `air.now`, having just made the requests of `warm_up` at no cost.
    pub(crate) fn new(
        policy: PolicyKind,
        capacity: u64,
        warm_up: &[PageNo],
        air: Air<'a>,
    ) -> Client<'a> {
        let page_count = air.broadcast.page_count();
        let mut client = Client {
            cache: warm_cache(policy, capacity, warm_up, air),
            air,
            watched: BinaryHeap::new(),
            is_watched: vec![false; page_count],
        };
        if capacity > 0 {
            (0..page_count as u32).for_each(|page| client.watch(PageNo(page)));
        }
        client
    }

    /// Gives the wait: none on a hit, else until the end of the page's next whole airing.
    pub(crate) fn request(&mut self, page: PageNo) -> u64 {
        let asked = self.air.now;
        if !self.cache.request(page, self.air) {
            self.listen_until(next_end(page, self.air), Some(page));
            self.offer(page, Arrival::Demand);
        }
        self.air.now - asked
    }

    pub(crate) fn think(&mut self, time: u64) {
        self.listen_until(self.air.now + time, None);
    }

    fn listen_until(&mut self, end: AirTime, awaited: Option<PageNo>) {
        while let Some(&Reverse((time, page))) = self.watched.peek()
            && time <= end
        {
            self.watched.pop();
            self.is_watched[page.index()] = false;
            self.air.now = time;
            if Some(page) != awaited {
                self.offer(page, Arrival::Prefetch);
            }
        }
        self.air.now = end;
    }

    fn offer(&mut self, page: PageNo, arrival: Arrival) {
        match self.cache.offer(page, arrival, self.air) {
            Some(evicted) => evicted.into_iter().for_each(|victim| self.watch(victim)),
            None => self.watch(page),
        }
    }

    fn watch(&mut self, page: PageNo) {
        if !self.is_watched[page.index()] && self.cache.may_prefetch(page) {
            self.is_watched[page.index()] = true;
            self.watched.push(Reverse((next_end(page, self.air), page)));
        }
    }
}

fn next_end(page: PageNo, air: Air) -> AirTime {
    air.next_start(page) + air.broadcast.air_length(page)
}

/// A cache for which the pages of `requests` were there when asked for.
pub(crate) fn warm_cache(
    policy: PolicyKind,
    capacity: u64,
    requests: &[PageNo],
    air: Air,
) -> Cache {
    let policy = policy.build(capacity, air.broadcast);
    let mut cache = Cache::new(policy, capacity, FreeRoom::LeaveEmpty, air.broadcast);
    for &page in requests {
        cache.offer(page, Arrival::Demand, air);
        cache.request(page, air);
    }
    cache
}

/// The same client without the shortcut: it is offered every airing, as a live one is.
pub(crate) struct SteppingClient<'a> {
    pub(crate) cache: Cache,
    pub(crate) air: Air<'a>,
    slots: std::iter::Cycle<std::slice::Iter<'a, PageNo>>,
}

impl<'a> SteppingClient<'a> {
    /// Tunes in at time 0 to a broadcast that repeats `cycle`.
    pub(crate) fn new(
        policy: PolicyKind,
        capacity: u64,
        warm_up: &[PageNo],
        (broadcast, cycle): (&'a dyn Broadcast, &'a [PageNo]),
    ) -> SteppingClient<'a> {
        let now = AirTime(0);
        let air = Air { broadcast, now };
        SteppingClient {
            cache: warm_cache(policy, capacity, warm_up, air),
            air,
            slots: cycle.iter().cycle(),
        }
    }

    pub(crate) fn request(&mut self, page: PageNo) -> u64 {
        let asked = self.air.now;
        if !self.cache.request(page, self.air) {
            while !self.hear_airing(Some(page)) {}
        }
        self.air.now - asked
    }

    /// Says whether the airing was the awaited one.
    pub(crate) fn hear_airing(&mut self, awaited: Option<PageNo>) -> bool {
        let &page = self.slots.next().expect("a cycle has slots");
        self.air.now = self.air.now + self.air.broadcast.air_length(page);
        let arrival = if Some(page) == awaited {
            Arrival::Demand
        } else {
            Arrival::Prefetch
        };
        self.cache.offer(page, arrival, self.air);
        arrival == Arrival::Demand
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::Timetable;
    use bdisk_strategy::{Listing, PageFacts};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::papers::seeded_cases())]

        #[test]
        fn skipping_airings_changes_no_wait(
            pages in prop::collection::vec((1u32..5, 0u32..4, prop::option::of(0u32..8)), 8),
            repeats in prop::collection::vec(0u32..8, 0..8),
            capacity in 0u64..16,
            requests in prop::collection::vec(((0u32..8).prop_map(PageNo), 0..4), 60),
        ) {
            let cycle: Vec<_> = (0..8).chain(repeats).map(PageNo).collect();
            let facts = |&(size, weight, parent): &(u32, u32, Option<u32>)| PageFacts {
                size: size.into(),
                probability: weight.into(),
                parent: parent.map(PageNo),
                ..PageFacts::default()
            };
            let listing = Listing {
                timetable: Timetable::new(&[], &cycle, pages.iter().map(|page| page.0).collect()).unwrap(),
                pages: pages.iter().map(facts).collect(),
            };
            for &kind in PolicyKind::ALL {
                let mut stepping = SteppingClient::new(kind, capacity, &[], (&listing, &cycle));
                let mut jumping = Client::new(kind, capacity, &[], stepping.air);
                for &(page, pause) in &requests {
                    prop_assert_eq!(jumping.request(page), stepping.request(page), "{}", kind.name);
                    for _ in 0..pause {
                        stepping.hear_airing(None);
                    }
                    jumping.think(stepping.air.now - jumping.air.now);
                    prop_assert!(jumping.cache.pages().eq(stepping.cache.pages()), "{}", kind.name);
                }
            }
        }
    }
}
