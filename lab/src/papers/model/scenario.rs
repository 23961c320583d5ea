//! One setting of the model with equal pages, in which a tick is one airing.

use bdisk_protocol::{AirTime, PageNo, Timetable};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::{Item, ScheduleKind, Settings, lru_misses};
use bdisk_strategy::{Air, Broadcast, Listing, PageFacts};
use rand::seq::SliceRandom;

use super::regions::shares;
use super::{Client, Layout, Regions, Run};
use crate::papers::seed::Seed;
use crate::papers::{policy, schedule};

/// Where the pages lie in a flat cycle.
#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Placement {
    /// Scattered at random
    Uniform,
    /// Side by side, the hottest region first
    Ordered,
    /// Side by side, the hottest region last
    Reversed,
}

/// What the server weighs pages by.
#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Plan {
    /// One more than the page's misses, when the requests pass through an LRU cache
    Misses,
    /// The page's true probability
    Probability,
}

#[derive(Clone)]
pub(crate) struct Scenario {
    pub(crate) regions: Regions,
    pub(crate) requests: usize,
    /// Requests played before those, from an empty cache. With none, the first requests fill the
    /// cache in no time.
    pub(crate) discard: usize,
    pub(crate) think: u64,
    pub(crate) cache: u32,
    pub(crate) policy: PolicyKind,
    /// The size of the sample from which the client learns probabilities, if it is not told them.
    pub(crate) training: Option<usize>,
    pub(crate) schedule: ScheduleKind,
    pub(crate) placement: Placement,
    pub(crate) plan: Plan,
    /// For `multidisk`, in place of the disks that it would choose.
    pub(crate) layout: Option<Layout>,
}

/// Liberatore's Table 1.
impl Default for Scenario {
    fn default() -> Scenario {
        Scenario {
            regions: Regions {
                pages: 5000,
                access_range: 1000,
                region_size: 50,
                theta: 0.95,
                shift: None,
            },
            requests: 100_000,
            discard: 0,
            think: 0,
            cache: 500,
            policy: policy("gray"),
            training: None,
            schedule: schedule("flat"),
            placement: Placement::Uniform,
            plan: Plan::Misses,
            layout: None,
        }
    }
}

impl Scenario {
    pub(crate) fn run(&self, seed: Seed) -> anyhow::Result<Run> {
        let trace = self.trace(seed);
        Ok(self.play(self.policy, &trace, &self.listing(&trace, seed)?))
    }

    pub(crate) fn trace(&self, seed: Seed) -> Vec<PageNo> {
        (self.regions).requests(self.discard + self.requests, &mut seed.rng("requests"))
    }

    /// The pages as the server weighs them, by page number.
    pub(crate) fn items(&self, trace: &[PageNo]) -> Vec<Item> {
        let weights = match self.plan {
            Plan::Probability => self.regions.probabilities(),
            Plan::Misses => {
                let sizes = vec![1; self.regions.pages as usize];
                let misses = |requests: &[PageNo]| {
                    lru_misses(&sizes, self.cache.into(), requests.iter().copied())
                };
                // The warm-up is not measured, so its misses need no air.
                let unmeasured = misses(&trace[..self.warm_up_length(trace)]);
                let counts = misses(trace).into_iter().zip(unmeasured);
                shares(
                    counts
                        .map(|(all, early)| (1 + all - early) as f64)
                        .collect(),
                )
            }
        };
        let item = |(page, weight)| Item::single(PageNo(page), weight, 1);
        (0..).zip(weights).map(item).collect()
    }

    pub(crate) fn listing(&self, trace: &[PageNo], seed: Seed) -> anyhow::Result<Listing> {
        let facts = |probability| PageFacts {
            size: 1,
            probability,
            parent: None,
            siblings: 0,
        };
        let air_lengths = vec![1; self.empty_slot().index() + 1];
        Ok(Listing {
            timetable: Timetable::new(&[], &self.cycle(trace, seed)?, air_lengths)?,
            pages: self.beliefs(seed).into_iter().map(facts).collect(),
        })
    }

    pub(crate) fn play(
        &self,
        policy: PolicyKind,
        trace: &[PageNo],
        broadcast: &dyn Broadcast,
    ) -> Run {
        let (warm_up, played) = trace.split_at(self.warm_up_length(trace));
        let now = AirTime(0);
        let mut client = Client::new(policy, self.cache.into(), warm_up, Air { broadcast, now });
        let request = |&page: &PageNo| {
            let wait = client.request(page);
            client.think(self.think);
            (page, wait)
        };
        let mut waits: Vec<_> = played.iter().map(request).collect();
        Run(waits.split_off(self.discard))
    }

    /// The shortest prefix that fills the cache, but no more than half of the trace.
    fn warm_up_length(&self, trace: &[PageNo]) -> usize {
        let mut seen = vec![false; self.regions.pages as usize];
        let mut room = if self.discard > 0 { 0 } else { self.cache };
        let fits = |page: &&PageNo| {
            let had_room = room > 0;
            let is_new = !std::mem::replace(&mut seen[page.index()], true);
            room -= u32::from(had_room && is_new);
            had_room
        };
        trace[..trace.len() / 2].iter().take_while(fits).count()
    }

    /// An empty slot airs a page that nobody knows of.
    fn empty_slot(&self) -> PageNo {
        PageNo(self.regions.pages)
    }

    fn cycle(&self, trace: &[PageNo], seed: Seed) -> anyhow::Result<Vec<PageNo>> {
        if let Some(layout) = &self.layout
            && self.schedule.name == "multidisk"
        {
            let pages = layout.place_pages(self.regions.access_range, &mut seed.rng("noise"));
            let page =
                |place: Option<PageNo>| place.map_or(self.empty_slot(), |at| pages[at.index()]);
            return Ok(layout.program()?.into_iter().map(page).collect());
        }
        let mut items = self.items(trace);
        match self.placement {
            Placement::Uniform => items.shuffle(&mut seed.rng("placement")),
            Placement::Ordered => {}
            Placement::Reversed => items.reverse(),
        }
        Ok(self.schedule.cycle(&items, &Settings::default())?)
    }

    /// The probabilities that the policy works with.
    fn beliefs(&self, seed: Seed) -> Vec<f64> {
        let Some(count) = self.training else {
            return self.regions.probabilities();
        };
        let mut counts = vec![0.0; self.regions.pages as usize];
        for page in self.regions.requests(count, &mut seed.rng("training")) {
            counts[page.index()] += 1.0;
        }
        shares(counts)
    }
}
