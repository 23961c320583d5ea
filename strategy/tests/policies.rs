//! Policies against cases worked by hand, and what every cache must satisfy.

use std::collections::BTreeSet;

use bdisk_protocol::{AirTime, PageNo, Timetable};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::{Air, Arrival, Broadcast, Cache, FreeRoom, Listing, PageFacts};
use proptest::prelude::*;

fn listing(cycle: &[u32], sizes: &[u32]) -> Listing {
    let cycle: Vec<_> = cycle.iter().copied().map(PageNo).collect();
    let facts = |&size: &u32| PageFacts {
        size: size.into(),
        probability: 1.0 / sizes.len() as f64,
        parent: None,
    };
    Listing {
        timetable: Timetable::new(&[], &cycle, sizes.to_vec()).unwrap(),
        pages: sizes.iter().map(facts).collect(),
    }
}

fn cache(policy: &str, capacity: u64, free_room: FreeRoom, broadcast: &Listing) -> Cache {
    Cache::new(
        PolicyKind::named(policy)
            .unwrap()
            .build(capacity, broadcast),
        capacity,
        free_room,
        broadcast,
    )
}

fn at(broadcast: &Listing, now: u64) -> Air<'_> {
    Air {
        broadcast,
        now: AirTime(now),
    }
}

fn load(cache: &mut Cache, page: u32, air: Air) -> Option<Vec<PageNo>> {
    cache.request(PageNo(page), air);
    cache.offer(PageNo(page), Arrival::Demand, air)
}

/// A blocking client with pages 0, 2 and 4 of a flat cycle of six: each wait, and the cache after it.
fn blocking_run(policy: &str) -> (Vec<u64>, Vec<String>) {
    let broadcast = listing(&[0, 1, 2, 3, 4, 5], &[1; 6]);
    let mut cache = cache(policy, 3, FreeRoom::LeaveEmpty, &broadcast);
    for page in [0, 2, 4] {
        load(&mut cache, page, at(&broadcast, 0));
    }
    let mut now = 0;
    let request = |page| {
        let asked = now;
        let mut done = cache.request(PageNo(page), at(&broadcast, now));
        while !done {
            let passing = (now % 6) as u32;
            now += 1;
            done = passing == page;
            cache.offer(
                PageNo(passing),
                if done {
                    Arrival::Demand
                } else {
                    Arrival::Prefetch
                },
                at(&broadcast, now),
            );
        }
        (
            now - asked,
            cache
                .pages()
                .map(|page| page.to_string())
                .collect::<String>(),
        )
    };
    [3, 2, 0, 4, 1, 3, 0, 2].into_iter().map(request).unzip()
}

#[test]
fn gray_keeps_the_black_pages_and_the_gray_ones_that_air_last() {
    let (waits, contents) = blocking_run("gray");
    assert_eq!(waits, [4, 0, 0, 1, 3, 2, 3, 2]);
    assert_eq!(
        contents,
        ["023", "023", "023", "234", "014", "134", "034", "012"]
    );
}

#[test]
fn lru_evicts_the_least_recent_and_lix_on_one_disk_is_lru() {
    assert_eq!(blocking_run("lru").0, [4, 0, 3, 4, 3, 2, 3, 2]);
    assert_eq!(blocking_run("lix"), blocking_run("lru"));
}

#[test]
fn gray_ranks_by_time_per_byte() {
    // Page 0 airs in 1 and takes 1; page 1 airs later, in 2, but takes 8.
    let broadcast = listing(&[2, 0, 1], &[1, 8, 1]);
    let mut cache = cache("gray", 9, FreeRoom::LeaveEmpty, &broadcast);
    load(&mut cache, 0, at(&broadcast, 0));
    load(&mut cache, 1, at(&broadcast, 0));
    assert_eq!(
        load(&mut cache, 2, at(&broadcast, 0)),
        Some(vec![PageNo(1)])
    );
}

#[test]
fn lix_gives_up_a_newer_page_of_a_faster_disk() {
    let broadcast = listing(&[0, 1, 0, 2, 0, 3, 0, 4], &[1; 5]);
    let victim = |policy| {
        let mut cache = cache(policy, 2, FreeRoom::LeaveEmpty, &broadcast);
        load(&mut cache, 1, at(&broadcast, 2));
        load(&mut cache, 0, at(&broadcast, 5));
        load(&mut cache, 2, at(&broadcast, 12))
    };
    // Scores: page 1 has 0.25 / 10 and page 0 has 0.25 / 7, which airs four times as often.
    assert_eq!(victim("lix"), Some(vec![PageNo(0)]));
    assert_eq!(victim("l"), Some(vec![PageNo(1)]));
}

#[test]
fn passing_pages_fill_free_room_and_are_the_first_to_go() {
    let broadcast = listing(&[0, 1, 2, 3], &[1; 4]);
    let air = at(&broadcast, 0);
    let mut cache = cache("lru", 2, FreeRoom::Fill, &broadcast);
    load(&mut cache, 0, air);
    assert_eq!(cache.offer(PageNo(1), Arrival::Prefetch, air), Some(vec![]));
    assert_eq!(cache.offer(PageNo(2), Arrival::Prefetch, air), None);
    assert_eq!(load(&mut cache, 3, air), Some(vec![PageNo(1)]));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_policy_exceeds_its_capacity_with_many_requests_in_flight(
        sizes in prop::collection::vec(1u32..40, 8),
        repeats in prop::collection::vec(0u32..8, 0..8),
        capacity in 0u64..150,
        requests in prop::collection::vec(prop::collection::vec(0u32..8, 0..3), 100),
    ) {
        let cycle: Vec<u32> = (0..8).chain(repeats).collect();
        let broadcast = listing(&cycle, &sizes);
        for kind in PolicyKind::ALL {
            let mut cache = cache(kind.name, capacity, FreeRoom::Fill, &broadcast);
            let (mut held, mut waiting, mut now) = (BTreeSet::new(), BTreeSet::new(), 0);
            for (asked, passing) in requests.iter().zip(cycle.iter().copied().map(PageNo).cycle()) {
                for page in asked.iter().copied().map(PageNo) {
                    let hit = cache.request(page, at(&broadcast, now));
                    prop_assert_eq!(hit, held.contains(&page));
                    waiting.extend((!hit).then_some(page));
                }
                now += broadcast.size(passing);
                let air = at(&broadcast, now);
                let arrival = if waiting.remove(&passing) { Arrival::Demand } else { Arrival::Prefetch };
                let foreseen = cache.would_prefetch(passing, air);
                let evicted = cache.offer(passing, arrival, air);
                prop_assert!(arrival == Arrival::Demand || foreseen == evicted.is_some(), "{}", kind.name);
                if let Some(evicted) = evicted {
                    prop_assert!(evicted.iter().all(|page| held.remove(page)) && held.insert(passing));
                }
                prop_assert!(cache.pages().eq(held.iter().copied()), "{}", kind.name);
                prop_assert_eq!(cache.used(), held.iter().map(|&page| broadcast.size(page)).sum::<u64>());
                prop_assert!(cache.used() <= capacity, "{}", kind.name);
            }
        }
    }
}
