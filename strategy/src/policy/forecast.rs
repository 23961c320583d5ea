//! Forecast: keep the pages that save the most wait per byte.
//!
//! A page saves its request rate times the time to its next airing. The rate mixes the server's
//! estimate, this client's own requests over several spans, and the links of the pages being read.
//! The mix follows whichever has been predicting best (on-line expectation-maximisation).

use bdisk_protocol::PageNo;

use super::{Policy, take_until_freed};
use crate::{Air, Arrival, Broadcast};

/// In requests.
const HALF_LIVES: [f64; 5] = [16.0, 100.0, 400.0, 1600.0, 8192.0];
const SPANS: usize = HALF_LIVES.len();
const ESTIMATE: usize = SPANS;
/// Takes the requests that nothing foresaw, which would otherwise lend weight to a stale estimate.
const ANY_PAGE: usize = SPANS + 1;
const SOURCES: usize = SPANS + 3;
/// The mix reflects about this many of the latest requests.
const MIX_MEMORY: f64 = 1000.0;
/// Keeps a source that has predicted badly able to come back.
const LEAST_WEIGHT: f64 = 0.002;
/// A large cache is not scanned: a decision looks at this many pages, and the cheapest of the last.
const SAMPLE: usize = 96;
const REMEMBERED: usize = 16;

/// Each page's share of the coming requests.
struct Rates {
    /// Counts decay by letting each request add more than the one before.
    counts: Vec<[f64; SPANS]>,
    increments: [f64; SPANS],
    totals: [f64; SPANS],
    /// For each page, the estimated share of the pages that it leads to.
    onward_shares: Vec<f64>,
    /// Each span, the server's estimate, any page alike, then the links of the pages being read.
    weights: [f64; SOURCES],
    requests: f64,
}

impl Rates {
    fn new(broadcast: &dyn Broadcast) -> Rates {
        let mut onward_shares = vec![0.0; broadcast.page_count()];
        for page in (0..broadcast.page_count() as u32).map(PageNo) {
            if let Some(parent) = broadcast.parent(page) {
                onward_shares[parent.index()] += broadcast.probability(page);
            }
        }
        let mut weights = [0.05; SOURCES];
        weights[ESTIMATE] = 1.0 - 0.05 * (SOURCES - 1) as f64;
        Rates {
            counts: vec![[0.0; SPANS]; broadcast.page_count()],
            increments: [1.0; SPANS],
            // As if there had been a few requests already, so that the first does not look certain.
            totals: [HALF_LIVES[0]; SPANS],
            requests: 0.0,
            onward_shares,
            weights,
        }
    }

    fn terms(&self, page: PageNo, broadcast: &dyn Broadcast) -> [f64; SOURCES] {
        let recent =
            |page: PageNo, span: usize| self.counts[page.index()][span] / self.totals[span];
        let estimate = broadcast.probability(page);
        let linked =
            |parent: PageNo| recent(parent, 0) * estimate / self.onward_shares[parent.index()];
        let share = |source| match source {
            ..SPANS => recent(page, source),
            ESTIMATE => estimate,
            ANY_PAGE => (self.counts.len() as f64).recip(),
            _ => broadcast
                .parent(page)
                .filter(|_| estimate > 0.0)
                .map_or(0.0, linked),
        };
        std::array::from_fn(|source| self.weights[source] * share(source))
    }

    fn note(&mut self, page: PageNo, broadcast: &dyn Broadcast) {
        // A large file is of use only whole, so its pages divide one request among them.
        let part = f64::from(broadcast.pieces(page)).recip();
        self.requests += part;
        let terms = self.terms(page, broadcast);
        let total: f64 = terms.iter().sum();
        let step = part / (self.requests + HALF_LIVES[0]).min(MIX_MEMORY);
        for (weight, term) in self.weights.iter_mut().zip(terms).filter(|_| total > 0.0) {
            *weight = LEAST_WEIGHT.max(*weight + step * (term / total - *weight));
        }
        for (span, half_life) in HALF_LIVES.into_iter().enumerate() {
            let increment = &mut self.increments[span];
            *increment *= (part / half_life).exp2();
            self.counts[page.index()][span] += part * *increment;
            self.totals[span] += part * *increment;
            if *increment > 1e280 {
                self.counts
                    .iter_mut()
                    .for_each(|counts| counts[span] /= *increment);
                self.totals[span] /= *increment;
                *increment = 1.0;
            }
        }
    }
}

pub(super) struct Forecast {
    rates: Rates,
    is_candidate: Vec<bool>,
    cached: Vec<PageNo>,
    /// Where each cached page is in `cached`.
    places: Vec<Option<u32>>,
    next_sample: usize,
    cheapest: Vec<PageNo>,
}

impl Forecast {
    pub(super) fn new(broadcast: &dyn Broadcast) -> Forecast {
        Forecast {
            rates: Rates::new(broadcast),
            is_candidate: super::ever_requested(broadcast),
            cached: Vec::new(),
            places: vec![None; broadcast.page_count()],
            next_sample: 0,
            cheapest: Vec::new(),
        }
    }

    fn saving_per_byte(&self, page: PageNo, air: Air) -> f64 {
        let rate = self.request_share(page, air.broadcast);
        let wait = (air.next_start(page) - air.now) as f64 + air.broadcast.air_length(page) as f64;
        rate * wait / air.size(page) as f64
    }

    /// Cached pages of several times the size needed, the cheapest first.
    fn sample(&mut self, need: u64, air: Air) -> Vec<(f64, PageNo)> {
        let mut pages = std::mem::take(&mut self.cheapest);
        pages.retain(|page| self.places[page.index()].is_some());
        let mut size = 0;
        for taken in 0..self.cached.len() {
            if taken >= SAMPLE && size / 8 >= need {
                break;
            }
            self.next_sample = (self.next_sample + 1) % self.cached.len();
            pages.push(self.cached[self.next_sample]);
            size += air.size(self.cached[self.next_sample]);
        }
        let mut valued: Vec<_> = pages
            .into_iter()
            .map(|page| (self.saving_per_byte(page, air), page))
            .collect();
        valued.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        valued.dedup_by_key(|&mut (_, page)| page);
        self.cheapest = valued
            .iter()
            .take(REMEMBERED)
            .map(|&(_, page)| page)
            .collect();
        valued
    }
}

impl Policy for Forecast {
    fn on_request(&mut self, page: PageNo, _: bool, air: Air) {
        self.is_candidate[page.index()] = true;
        self.rates.note(page, air.broadcast);
    }

    fn on_insert(&mut self, page: PageNo, _: Air) {
        self.places[page.index()] = Some(self.cached.len() as u32);
        self.cached.push(page);
    }

    fn on_remove(&mut self, page: PageNo, _: Air) {
        if let Some(place) = self.places[page.index()].take() {
            self.cached.swap_remove(place as usize);
            if let Some(moved) = self.cached.get(place as usize) {
                self.places[moved.index()] = Some(place);
            }
        }
    }

    fn prefetches(&self, page: PageNo) -> bool {
        self.is_candidate.get(page.index()) == Some(&true)
    }

    fn request_share(&self, page: PageNo, broadcast: &dyn Broadcast) -> f64 {
        self.rates.terms(page, broadcast).iter().sum()
    }

    fn make_room(&mut self, page: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        let own = self.saving_per_byte(page, air);
        let lesser = self
            .sample(need, air)
            .into_iter()
            .take_while(|&(saving, _)| saving < own);
        take_until_freed(lesser.map(|(_, page)| page), need, air)
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::{AirTime, Timetable};

    use super::*;
    use crate::{Cache, FreeRoom, Listing, PageFacts};

    /// Four equal pages in a flat cycle; page 2 leads to page 3.
    fn broadcast() -> Listing {
        let facts = |(probability, parent)| PageFacts {
            size: 1,
            probability,
            parent,
            siblings: 0,
        };
        Listing {
            timetable: Timetable::new(&[], &[0, 1, 2, 3].map(PageNo), vec![1; 4]).unwrap(),
            pages: [
                (0.97, None),
                (0.01, None),
                (0.01, None),
                (0.01, Some(PageNo(2))),
            ]
            .map(facts)
            .into(),
        }
    }

    /// How many of the last ten cycles end with `watched` held, if `wanted` is asked for in each.
    fn cycles_held(wanted: Option<u32>, watched: u32) -> usize {
        let broadcast = &broadcast();
        let mut cache = Cache::new(
            Box::new(Forecast::new(broadcast)),
            1,
            FreeRoom::LeaveEmpty,
            broadcast,
        );
        let cycle = |cycle: u64| {
            let air = |slot| Air {
                broadcast,
                now: AirTime(4 * cycle + slot),
            };
            wanted.map(|page| cache.request(PageNo(page), air(0)));
            for page in 0..4 {
                cache.offer(PageNo(page), Arrival::Prefetch, air(u64::from(page) + 1));
            }
            cache.contains(PageNo(watched))
        };
        (0..60).map(cycle).collect::<Vec<_>>()[50..]
            .iter()
            .filter(|&&held| held)
            .count()
    }

    #[test]
    fn it_starts_from_the_servers_estimate_and_then_follows_the_client() {
        assert_eq!([cycles_held(None, 0), cycles_held(Some(1), 1)], [10, 10]);
    }

    #[test]
    fn reading_a_page_raises_what_it_leads_to() {
        let broadcast = &broadcast();
        let mut rates = Rates::new(broadcast);
        let rate = |rates: &Rates, page| rates.terms(PageNo(page), broadcast).iter().sum::<f64>();
        assert_eq!(rate(&rates, 3), rate(&rates, 1));
        rates.note(PageNo(2), broadcast);
        assert!(rate(&rates, 3) > 1.05 * rate(&rates, 1));
    }
}
