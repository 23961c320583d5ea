//! Proposition 1: picking pages up as they pass is enough to hold what gray calls for.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use anyhow::Result;
use bdisk_protocol::{PageNo, Timetable};
use bdisk_strategy::schedule::{Item, Settings};
use bdisk_strategy::{Air, Listing, PageFacts};
use rand::RngExt;

use super::super::claim::Claim;
use super::super::runner::{Findings, Runner};
use crate::papers::model::{Client, SteppingClient};
use crate::papers::seed::Seed;
use crate::papers::{policy, schedule};

/// Gray by its definition, as if any page could be had at once.
struct Ideal {
    capacity: usize,
    black: BTreeSet<PageNo>,
    gray: BTreeSet<PageNo>,
}

impl Ideal {
    /// The rank test of section 3.2.
    fn held(&self, air: Air) -> BTreeSet<PageNo> {
        let mut gray: Vec<PageNo> = self.gray.iter().copied().collect();
        gray.sort_by_key(|&page| Reverse(air.next_start(page)));
        self.black
            .iter()
            .copied()
            .chain(gray)
            .take(self.capacity)
            .collect()
    }

    /// Gives the wait.
    fn request(&mut self, page: PageNo, air: Air) -> u64 {
        let hit = self.held(air).contains(&page);
        if self.black.len() == self.capacity {
            self.gray = std::mem::take(&mut self.black);
        }
        self.gray.remove(&page);
        self.black.insert(page);
        if hit {
            0
        } else {
            air.next_start(page) + 1 - air.now
        }
    }
}

/// Whether a client that hears every airing, and one that skips, both do as the definition says.
fn follows_definition(schedule_name: &str, seed: Seed) -> Result<bool> {
    let rng = &mut seed.rng("gray");
    let pages = rng.random_range(3..=12);
    let item = |page| Item::single(PageNo(page), rng.random_range(1..=20).into(), 1);
    let items: Vec<_> = (0..pages).map(item).collect();
    let cycle = schedule(schedule_name).cycle(&items, &Settings::default())?;
    let listing = Listing {
        timetable: Timetable::new(&[], &cycle, vec![1; items.len()])?,
        pages: vec![PageFacts::default(); items.len()],
    };
    let warm_up: Vec<_> = (0..rng.random_range(1..pages)).map(PageNo).collect();
    let capacity = warm_up.len();
    let mut stepping = SteppingClient::new(
        policy("gray"),
        capacity as u64,
        &warm_up,
        (&listing, &cycle),
    );
    let mut skipping = Client::new(policy("gray"), capacity as u64, &warm_up, stepping.air);
    let mut ideal = Ideal {
        capacity,
        black: warm_up.into_iter().collect(),
        gray: BTreeSet::new(),
    };
    Ok((0..60).all(|_| {
        let page = PageNo(rng.random_range(0..pages));
        let wait = ideal.request(page, stepping.air);
        let same_waits = stepping.request(page) == wait && skipping.request(page) == wait;
        let think = rng.random_range(0..3);
        skipping.think(think);
        for _ in 0..think {
            stepping.hear_airing(None);
        }
        same_waits && stepping.cache.pages().eq(ideal.held(stepping.air))
    }))
}

pub(super) fn never_waits_to_prefetch(runner: &Runner, found: &mut Findings) -> Result<()> {
    let cases = |name| {
        runner.cases("Liberatore, Proposition 1", 1000, |seed| {
            follows_definition(name, seed)
        })
    };
    found.claim(
        Claim::new(
            "L12",
            "Small random cases, run airing by airing",
            "Gray never has to wait in order to prefetch (Proposition 1)",
        )
        .exact()
        .always(
            "flat cases with the waits and contents of the rank test",
            cases("flat")?,
        )
        .always("MAD cases", cases("mad")?),
    );
    Ok(())
}
