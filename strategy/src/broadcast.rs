//! What a cache policy may know about the broadcast.

use bdisk_protocol::{AirTime, PageNo, Timetable};

/// A broadcast as a receiver knows it. Page numbers run from 0 to `page_count`.
pub trait Broadcast {
    /// One more than the highest page number.
    fn page_count(&self) -> usize;

    /// The room that a page takes in a cache; at least 1.
    fn size(&self, page: PageNo) -> u64;

    /// The air that one airing takes.
    fn air_length(&self, page: PageNo) -> u64;

    /// When the page next starts, at `now` or later.
    fn next_start(&self, page: PageNo, now: AirTime) -> AirTime;

    /// Airings per unit of air time.
    fn frequency(&self, page: PageNo) -> f64;

    /// The estimated share of requests that need the page.
    fn probability(&self, page: PageNo) -> f64;

    /// The page before this one on a shortest click path from the start page. It exists, but
    /// parents may form a loop.
    fn parent(&self, page: PageNo) -> Option<PageNo>;

    /// How many pages the file that this page is a piece of has, or else 1.
    fn pieces(&self, _page: PageNo) -> u32 {
        1
    }
}

/// A broadcast at one instant.
#[derive(Clone, Copy)]
pub struct Air<'a> {
    /// The broadcast.
    pub broadcast: &'a dyn Broadcast,
    /// The instant.
    pub now: AirTime,
}

impl Air<'_> {
    /// The room that a page takes in a cache.
    pub fn size(self, page: PageNo) -> u64 {
        self.broadcast.size(page)
    }

    /// When the page next starts.
    pub fn next_start(self, page: PageNo) -> AirTime {
        self.broadcast.next_start(page, self.now)
    }
}

/// What is known of one page besides its airings.
#[derive(Clone, Copy, Debug, Default)]
pub struct PageFacts {
    /// The room that it takes in a cache.
    pub size: u64,
    /// The estimated share of requests that need it.
    pub probability: f64,
    /// The page before it on a shortest click path from the start page.
    pub parent: Option<PageNo>,
    /// How many other pages hold pieces of the same file.
    pub siblings: u32,
}

/// A cyclic broadcast, given in full.
#[derive(Clone, Debug)]
pub struct Listing {
    /// When each page airs.
    pub timetable: Timetable,
    /// The pages, by number.
    pub pages: Vec<PageFacts>,
}

impl Listing {
    fn facts(&self, page: PageNo) -> PageFacts {
        self.pages.get(page.index()).copied().unwrap_or_default()
    }
}

impl Broadcast for Listing {
    fn page_count(&self) -> usize {
        self.pages.len()
    }

    fn size(&self, page: PageNo) -> u64 {
        self.facts(page).size.max(1)
    }

    fn air_length(&self, page: PageNo) -> u64 {
        self.timetable.air_length(page)
    }

    fn next_start(&self, page: PageNo, now: AirTime) -> AirTime {
        self.timetable
            .next_start(page, now)
            .unwrap_or(AirTime(u64::MAX))
    }

    fn frequency(&self, page: PageNo) -> f64 {
        self.timetable.frequency(page)
    }

    fn probability(&self, page: PageNo) -> f64 {
        self.facts(page).probability
    }

    fn parent(&self, page: PageNo) -> Option<PageNo> {
        let parent = self.facts(page).parent;
        parent.filter(|parent| parent.index() < self.pages.len())
    }

    fn pieces(&self, page: PageNo) -> u32 {
        self.facts(page).siblings.saturating_add(1)
    }
}
