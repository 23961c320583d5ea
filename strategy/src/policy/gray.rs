//! Gray (Liberatore 2001, section 3.2).
//!
//! Pages requested in this phase are black, those of the phase before gray, all others white. The
//! cache holds the black pages, and in the remaining room the gray ones that air last, which it picks
//! up as they pass. With uneven pages a phase ends when the black ones fill the cache, and "last" is
//! counted per byte.

use bdisk_protocol::PageNo;

use super::soonest::{Soonest, Worth};
use super::{Policy, take_until_freed};
use crate::{Air, Arrival, Broadcast};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Colour {
    White,
    Gray,
    Black,
}

pub(super) struct Gray {
    capacity: u64,
    colours: Vec<Colour>,
    cached: Vec<bool>,
    /// Black and gray pages, cached or not.
    blacks: Vec<PageNo>,
    grays: Vec<PageNo>,
    black_size: u64,
    cached_grays: Soonest,
    /// In the papers' model there are none: a phase ends with only black pages cached.
    cached_whites: Soonest,
}

impl Gray {
    pub(super) fn new(capacity: u64, broadcast: &dyn Broadcast) -> Gray {
        Gray {
            capacity,
            colours: vec![Colour::White; broadcast.page_count()],
            cached: vec![false; broadcast.page_count()],
            blacks: Vec::new(),
            grays: Vec::new(),
            black_size: 0,
            cached_grays: Soonest::default(),
            cached_whites: Soonest::default(),
        }
    }

    fn ranking_of(&mut self, page: PageNo) -> Option<&mut Soonest> {
        match self.colours[page.index()] {
            _ if !self.cached[page.index()] => None,
            Colour::White => Some(&mut self.cached_whites),
            Colour::Gray => Some(&mut self.cached_grays),
            Colour::Black => None,
        }
    }

    fn paint(&mut self, page: PageNo, colour: Colour, air: Air) {
        if let Some(ranking) = self.ranking_of(page) {
            ranking.remove(page, air);
        }
        self.colours[page.index()] = colour;
        if let Some(ranking) = self.ranking_of(page) {
            ranking.insert(page, air);
        }
    }

    fn start_phase(&mut self, air: Air) {
        for page in std::mem::take(&mut self.grays) {
            if self.colours[page.index()] == Colour::Gray {
                self.paint(page, Colour::White, air);
            }
        }
        let blacks = std::mem::take(&mut self.blacks);
        for &page in &blacks {
            self.paint(page, Colour::Gray, air);
        }
        self.grays = blacks;
        self.black_size = 0;
    }
}

impl Policy for Gray {
    fn on_request(&mut self, page: PageNo, _: bool, air: Air) {
        let is_black = |gray: &Gray| gray.colours[page.index()] == Colour::Black;
        let overflows = !is_black(self) && self.black_size + air.size(page) > self.capacity;
        if overflows || self.black_size == self.capacity {
            self.start_phase(air);
        }
        if !is_black(self) {
            self.paint(page, Colour::Black, air);
            self.blacks.push(page);
            self.black_size += air.size(page);
        }
    }

    fn on_insert(&mut self, page: PageNo, air: Air) {
        self.cached[page.index()] = true;
        if let Some(ranking) = self.ranking_of(page) {
            ranking.insert(page, air);
        }
    }

    fn on_remove(&mut self, page: PageNo, air: Air) {
        if let Some(ranking) = self.ranking_of(page) {
            ranking.remove(page, air);
        }
        self.cached[page.index()] = false;
    }

    fn prefetches(&self, page: PageNo) -> bool {
        self.colours
            .get(page.index())
            .is_some_and(|&colour| colour != Colour::White)
    }

    fn make_room(&mut self, page: PageNo, need: u64, _: Arrival, air: Air) -> Option<Vec<PageNo>> {
        let colour = self.colours[page.index()];
        let worth = Worth::of(page, air);
        // With many requests in flight, a page may have faded by the time it arrives.
        let outranks =
            |gray: Worth| colour == Colour::Black || (colour == Colour::Gray && gray < worth);
        let grays = self
            .cached_grays
            .cheapest_first(air)
            .take_while(|&(gray, _)| outranks(gray));
        if self.cached_whites.is_empty() {
            return take_until_freed(grays.map(|(_, page)| page), need, air);
        }
        let candidates = self.cached_whites.cheapest_first(air).chain(grays);
        take_until_freed(candidates.map(|(_, page)| page), need, air)
    }
}
