//! Forecast: keep the pages that save the most wait per byte.
//!
//! A page saves its request rate times the time to its next airing. The rate mixes the server's
//! estimate with this client's own requests over several spans. The weights of the mix follow
//! whichever has been predicting best (on-line expectation-maximisation), so none is fitted by hand.

use bdisk_protocol::PageNo;

use super::{Policy, take_until_freed};
use crate::{Air, Arrival, Broadcast};

/// In requests.
const HALF_LIVES: [f64; 4] = [16.0, 128.0, 1024.0, 8192.0];
const SPANS: usize = HALF_LIVES.len();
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
    /// The server's estimate, then each span.
    weights: [f64; SPANS + 1],
    requests: f64,
}

impl Rates {
    fn new(page_count: usize) -> Rates {
        Rates {
            counts: vec![[0.0; SPANS]; page_count],
            increments: [1.0; SPANS],
            // As if there had been a few requests already, so that the first does not look certain.
            totals: [HALF_LIVES[0]; SPANS],
            weights: std::array::from_fn(
                |source| if source == 0 { 0.8 } else { 0.2 / SPANS as f64 },
            ),
            requests: 0.0,
        }
    }

    fn terms(&self, page: PageNo, broadcast: &dyn Broadcast) -> [f64; SPANS + 1] {
        let counts = &self.counts[page.index()];
        std::array::from_fn(|source| match source.checked_sub(1) {
            None => self.weights[0] * broadcast.probability(page),
            Some(span) => self.weights[source] * counts[span] / self.totals[span],
        })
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
            rates: Rates::new(broadcast.page_count()),
            is_candidate: super::ever_requested(broadcast),
            cached: Vec::new(),
            places: vec![None; broadcast.page_count()],
            next_sample: 0,
            cheapest: Vec::new(),
        }
    }

    fn saving_per_byte(&self, page: PageNo, air: Air) -> f64 {
        let rate: f64 = self.rates.terms(page, air.broadcast).iter().sum();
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

    fn make_room(&mut self, page: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        let own = self.saving_per_byte(page, air);
        let lesser = self
            .sample(need, air)
            .into_iter()
            .take_while(|&(saving, _)| saving < own);
        take_until_freed(lesser.map(|(_, page)| page), need, air)
    }
}
