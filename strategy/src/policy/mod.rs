//! Cache policies: which pages a client keeps. One algorithm a file.

mod cap;
mod cf;
mod forecast;
mod gray;
mod lix;
mod lru;
mod osla;
mod pix;
mod pt;
mod recency;
mod savings;
mod soonest;

use bdisk_protocol::PageNo;

use crate::{Air, Arrival, Broadcast};

/// The decisions of a [`Cache`](crate::Cache), which does the counting and calls these.
pub trait Policy: Send {
    /// A page was requested. On a miss, it is offered later; other requests may come between.
    fn on_request(&mut self, _page: PageNo, _hit: bool, _air: Air) {}

    /// A page entered the cache.
    fn on_insert(&mut self, page: PageNo, air: Air);

    /// A page left the cache.
    fn on_remove(&mut self, page: PageNo, air: Air);

    /// Whether a page that nobody waits for is worth considering as it passes.
    ///
    /// This may turn true only at a request for that page, so that a model can skip other airings.
    fn prefetches(&self, _page: PageNo) -> bool {
        false
    }

    /// The share of the coming requests that it expects for the page. Only a request may change that.
    fn request_share(&self, page: PageNo, broadcast: &dyn Broadcast) -> f64 {
        broadcast.probability(page)
    }

    /// Whether its whole gain comes from swapping pages as they air, so that settling costs the next requests much.
    fn relies_on_swapping(&self) -> bool {
        false
    }

    /// Cached pages of total size `need` or more to give up for `page`, or `None` to refuse it.
    ///
    /// This is only a question: the cache may not act on the answer.
    fn make_room(
        &mut self,
        page: PageNo,
        need: u64,
        arrival: Arrival,
        air: Air,
    ) -> Option<Vec<PageNo>>;
}

/// A policy that can be chosen by name.
#[derive(Clone, Copy)]
pub struct PolicyKind {
    /// The value of `--policy`.
    pub name: &'static str,
    /// One line for `--help`.
    pub summary: &'static str,
    keeps_densest: bool,
    build: fn(u64, &dyn Broadcast) -> Box<dyn Policy>,
}

impl PolicyKind {
    /// Every policy.
    pub const ALL: &[PolicyKind] = &[
        PolicyKind {
            name: "gray",
            summary: "keep recent pages, and of the less recent those that air last",
            keeps_densest: false,
            build: |capacity, broadcast| Box::new(gray::Gray::new(capacity, broadcast)),
        },
        PolicyKind {
            name: "lix",
            summary: "evict the page with the fewest recent requests per airing",
            keeps_densest: false,
            build: |_, broadcast| Box::new(lix::Lix::new(broadcast, Divisor::Frequency)),
        },
        PolicyKind {
            name: "l",
            summary: "lix without regard to how often pages air",
            keeps_densest: false,
            build: |_, broadcast| Box::new(lix::Lix::new(broadcast, Divisor::One)),
        },
        PolicyKind {
            name: "lru",
            summary: "evict the least recently used page",
            keeps_densest: false,
            build: |_, _| Box::<lru::Lru>::default(),
        },
        PolicyKind {
            name: "cf",
            summary: "evict the page that airs soonest",
            keeps_densest: false,
            build: |_, _| Box::<cf::Cf>::default(),
        },
        PolicyKind {
            name: "p",
            summary: "evict the least probable page",
            keeps_densest: false,
            build: |_, _| Box::new(pix::Pix::new(Divisor::One)),
        },
        PolicyKind {
            name: "pix",
            summary: "evict the page with the least probability per airing",
            keeps_densest: true,
            build: |_, _| Box::new(pix::Pix::new(Divisor::Frequency)),
        },
        PolicyKind {
            name: "pt",
            summary: "keep the missed page, and those with most probability times wait",
            keeps_densest: true,
            build: |_, broadcast| Box::new(pt::Pt::new(broadcast)),
        },
        PolicyKind {
            name: "osla",
            summary: "keep the pages that save most wait during the next airing",
            keeps_densest: true,
            build: |_, broadcast| Box::new(osla::Osla::new(broadcast)),
        },
        PolicyKind {
            name: "cap",
            summary: "keep the pages fewest clicks from the one being read",
            keeps_densest: false,
            build: |_, broadcast| Box::new(cap::Cap::new(broadcast)),
        },
        PolicyKind {
            name: "forecast",
            summary: "keep the pages that save most wait per byte, learning from own requests",
            keeps_densest: true,
            build: |_, broadcast| Box::new(forecast::Forecast::new(broadcast)),
        },
    ];

    /// The policy called `name`.
    pub fn named(name: &str) -> Option<PolicyKind> {
        PolicyKind::ALL
            .iter()
            .copied()
            .find(|kind| kind.name == name)
    }

    /// Whether it heeds the server's estimates, and so fills the cache with the pages that have most requests per byte.
    pub fn keeps_densest(self) -> bool {
        self.keeps_densest
    }

    /// The policy, for an empty cache of `capacity` that listens to `broadcast`.
    pub fn build(self, capacity: u64, broadcast: &dyn Broadcast) -> Box<dyn Policy> {
        (self.build)(capacity, broadcast)
    }
}

/// What a page's request rate is divided by, besides its size.
#[derive(Clone, Copy)]
enum Divisor {
    Frequency,
    One,
}

impl Divisor {
    fn times_size(self, page: PageNo, air: Air) -> f64 {
        let size = air.size(page) as f64;
        match self {
            Divisor::Frequency => air.broadcast.frequency(page) * size,
            Divisor::One => size,
        }
    }
}

/// By page number: whether the page has any probability.
fn ever_requested(broadcast: &dyn Broadcast) -> Vec<bool> {
    (0..broadcast.page_count() as u32)
        .map(|page| broadcast.probability(PageNo(page)) > 0.0)
        .collect()
}

/// The first of `candidates` that together free `need`, if they suffice.
fn take_until_freed(
    candidates: impl IntoIterator<Item = PageNo>,
    need: u64,
    air: Air,
) -> Option<Vec<PageNo>> {
    let mut victims = Vec::new();
    let mut freed = 0;
    for page in candidates {
        victims.push(page);
        freed += air.size(page);
        if freed >= need {
            return Some(victims);
        }
    }
    None
}
