//! What a request or an airing costs each policy, and how that grows with ten times the pages and cache.
//!
//! Run it with `cargo bench -p bdisk-strategy`. It fails if a policy that must not scan its cache
//! gets more than three times slower.

use std::process::ExitCode;
use std::time::Instant;

use bdisk_protocol::{AirTime, PageNo, Timetable};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::{Item, ScheduleKind, Settings};
use bdisk_strategy::{Air, Arrival, Broadcast, Cache, FreeRoom, Listing, PageFacts};
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

const PAGE_COUNTS: [u32; 2] = [2_000, 20_000];
const AIRINGS: usize = 400_000;
const ROUNDS: usize = 3;
const MUST_NOT_SCAN: [&str; 4] = ["gray", "lru", "cf", "lix"];
const MAX_GROWTH: f64 = 3.0;
/// CAP ranks its cache anew when the reader has moved, so it gets fewer requests to keep the run short.
const AIRINGS_PER_CLICK: usize = 100;

/// A gateway's view: uneven pages on a MAD program, and Zipf requests that do not wait for one another.
struct Workload {
    listing: Listing,
    cycle: Vec<PageNo>,
    requests: Vec<PageNo>,
    capacity: u64,
}

impl Workload {
    fn new(page_count: u32) -> Workload {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let sizes: Vec<u32> = (0..page_count)
            .map(|_| rng.random_range(1_000..64_000))
            .collect();
        let weights: Vec<f64> = (1..=page_count)
            .map(|rank| f64::from(rank).powf(-0.8))
            .collect();
        let item = |page: PageNo| Item::single(page, weights[page.index()], sizes[page.index()]);
        let items: Vec<Item> = (0..page_count).map(PageNo).map(item).collect();
        let mad = ScheduleKind::named("mad").expect("it is in the list");
        let cycle = mad
            .cycle(&items, &Settings::default())
            .expect("it is short enough");
        let facts = |page: u32| PageFacts {
            size: sizes[page as usize].into(),
            probability: weights[page as usize],
            parent: (page > 0).then_some(PageNo(page / 10)),
            ..PageFacts::default()
        };
        let draws = WeightedIndex::new(&weights)
            .expect("they are positive")
            .sample_iter(rng);
        Workload {
            listing: Listing {
                timetable: Timetable::new(&[], &cycle, sizes.clone()).expect("it is a schedule's"),
                pages: (0..page_count).map(facts).collect(),
            },
            cycle,
            requests: draws
                .take(AIRINGS)
                .map(|page| PageNo(page as u32))
                .collect(),
            capacity: sizes.iter().copied().map(u64::from).sum::<u64>() / 10,
        }
    }

    /// Nanoseconds per request or airing.
    fn cost(&self, kind: PolicyKind) -> f64 {
        let broadcast = &self.listing;
        let policy = kind.build(self.capacity, broadcast);
        let mut cache = Cache::new(policy, self.capacity, FreeRoom::Fill, broadcast);
        let mut awaited = vec![false; broadcast.page_count()];
        let mut air = Air {
            broadcast,
            now: AirTime(0),
        };
        let spacing = if kind.name == "cap" {
            AIRINGS_PER_CLICK
        } else {
            1
        };
        let started = Instant::now();
        for (index, (&asked, &aired)) in self
            .requests
            .iter()
            .zip(self.cycle.iter().cycle())
            .enumerate()
        {
            if index.is_multiple_of(spacing) {
                awaited[asked.index()] = !cache.request(asked, air);
            }
            air.now = air.now + broadcast.air_length(aired);
            let wanted = std::mem::take(&mut awaited[aired.index()]);
            let arrival = if wanted {
                Arrival::Demand
            } else {
                Arrival::Prefetch
            };
            std::hint::black_box(cache.offer(aired, arrival, air));
        }
        started.elapsed().as_nanos() as f64 / (AIRINGS + AIRINGS / spacing) as f64
    }
}

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this too, without the flag and without optimisation.
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let workloads = PAGE_COUNTS.map(Workload::new);
    let [few, many] = PAGE_COUNTS;
    println!("ns per request or airing\npolicy   {few:>7} pages {many:>7} pages  growth");
    let mut passed = true;
    for &kind in PolicyKind::ALL {
        // The least of a few rounds is the one that other work on the machine disturbed least.
        let mut least = [f64::INFINITY; 2];
        for _ in 0..ROUNDS {
            for (least, workload) in least.iter_mut().zip(&workloads) {
                *least = least.min(workload.cost(kind));
            }
        }
        let [small, large] = least;
        println!(
            "{:<8} {small:>13.0} {large:>13.0} {:>7.2}",
            kind.name,
            large / small
        );
        passed &= !MUST_NOT_SCAN.contains(&kind.name) || large / small <= MAX_GROWTH;
    }
    if passed {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
