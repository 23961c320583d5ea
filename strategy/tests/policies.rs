//! Policies against cases worked by hand, and what every cache must satisfy.

use std::collections::BTreeSet;

use bdisk_protocol::{AirTime, PageNo, Timetable};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::{Air, Arrival, Broadcast, Cache, ClickTree, FreeRoom, Listing, PageFacts};
use proptest::prelude::*;

fn listing(cycle: &[u32], sizes: &[u32]) -> Listing {
    let cycle: Vec<_> = cycle.iter().copied().map(PageNo).collect();
    let facts = |&size: &u32| PageFacts {
        size: size.into(),
        probability: 1.0 / sizes.len() as f64,
        parent: None,
        siblings: 0,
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

fn weighted(mut broadcast: Listing, weights: &[f64]) -> Listing {
    let total: f64 = weights.iter().sum();
    for (facts, weight) in broadcast.pages.iter_mut().zip(weights) {
        facts.probability = weight / total;
    }
    broadcast
}

/// A flat cycle of equal pages with these parents.
fn linked(parents: &[Option<u32>]) -> Listing {
    let pages: Vec<u32> = (0..parents.len() as u32).collect();
    let mut broadcast = listing(&pages, &vec![1; parents.len()]);
    for (facts, parent) in broadcast.pages.iter_mut().zip(parents) {
        facts.parent = parent.map(PageNo);
    }
    broadcast
}

fn blocking_run(policy: &str) -> (Vec<u64>, Vec<String>) {
    run_on_six_pages(policy, &[1.0; 6], &[0, 2, 4], &[3, 2, 0, 4, 1, 3, 0, 2])
}

/// A blocking client with a full cache, on a flat cycle: each wait, and the cache after it.
fn run_on_six_pages(
    policy: &str,
    weights: &[f64],
    held: &[u32],
    requests: &[u32],
) -> (Vec<u64>, Vec<String>) {
    let broadcast = weighted(listing(&[0, 1, 2, 3, 4, 5], &[1; 6]), weights);
    let mut cache = cache(policy, held.len() as u64, FreeRoom::LeaveEmpty, &broadcast);
    for page in held.iter().copied().map(PageNo) {
        cache.offer(page, Arrival::Demand, at(&broadcast, 0));
        cache.request(page, at(&broadcast, 0));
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
    requests.iter().copied().map(request).unzip()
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
fn cf_evicts_the_page_that_airs_soonest() {
    assert_eq!(blocking_run("cf").0, [4, 0, 0, 1, 3, 0, 5, 2]);
}

#[test]
fn pt_decides_for_the_end_of_a_miss_and_osla_for_the_next_airing() {
    let trained = [3.0, 1.0, 0.0, 2.0, 0.0, 0.0];
    let waits = |policy| run_on_six_pages(policy, &trained, &[0, 1], &[4, 0, 3, 1, 0, 3]).0;
    assert_eq!(waits("pt"), [5, 2, 0, 1, 0, 2]);
    assert_eq!(waits("osla"), [5, 0, 0, 3, 0, 2]);
}

#[test]
fn pt_decides_for_the_present_once_requests_overlap() {
    let broadcast = listing(&[0, 1, 2, 3, 4, 5], &[1; 6]);
    let takes_page_1 = |requests: &[u32]| {
        let mut cache = cache("pt", 1, FreeRoom::LeaveEmpty, &broadcast);
        cache.offer(PageNo(3), Arrival::Demand, at(&broadcast, 0));
        for &page in requests {
            cache.request(PageNo(page), at(&broadcast, 0));
        }
        cache.would_prefetch(PageNo(1), at(&broadcast, 2))
    };
    // Page 3 is about to air now, but will just have aired when page 4 comes.
    assert!(!takes_page_1(&[4]));
    assert!(takes_page_1(&[4, 5]));
}

#[test]
fn pix_gives_up_a_likelier_page_that_airs_more_often() {
    let broadcast = weighted(listing(&[0, 1, 0, 2, 0, 3], &[1; 4]), &[4.0, 2.0, 2.0, 0.0]);
    let victim = |policy| {
        let mut cache = cache(policy, 3, FreeRoom::LeaveEmpty, &broadcast);
        (0..4)
            .map(|page| load(&mut cache, page, at(&broadcast, 0)))
            .last()
    };
    assert_eq!(victim("pix"), Some(Some(vec![PageNo(0)])));
    assert_eq!(victim("p"), Some(Some(vec![PageNo(2)])));
}

#[test]
fn distances_are_those_of_the_papers_decimal_identifiers() {
    let ids = [0, 1, 2, 11, 12, 15, 21, 123, 1234];
    let page = |id: u32| ids.iter().position(|&own| own == id).unwrap() as u32;
    let tree = ClickTree::new(&linked(&ids.map(|id| (id > 0).then(|| page(id / 10)))));
    let distance =
        |(from, to)| tree.distance(&tree.viewpoint(PageNo(page(from))), PageNo(page(to)));
    let pairs = [
        (0, 21),
        (11, 12),
        (11, 1),
        (11, 21),
        (11, 0),
        (123, 2),
        (1234, 15),
    ];
    assert_eq!(pairs.map(distance), [2, 2, 1, 3, 1, 2, 3]);
}

#[test]
fn a_page_may_have_hundreds_of_links_and_an_unlinked_page_is_furthest() {
    // Page 0 is unlinked, 1 is the start page, and 2 links to all the rest.
    let parents: Vec<_> = [None, None, Some(1)]
        .into_iter()
        .chain([Some(2); 500])
        .collect();
    let tree = ClickTree::new(&linked(&parents));
    let distance = |to| tree.distance(&tree.viewpoint(PageNo(400)), PageNo(to));
    assert_eq!([400, 2, 1, 3, 502].map(distance), [0, 1, 1, 2, 2]);
    assert!(distance(0) > 503);
}

#[test]
fn cap_keeps_the_pages_nearest_to_the_reader() {
    let broadcast = linked(&[None, Some(0), Some(0), Some(1), Some(1), Some(2)]);
    let air = at(&broadcast, 0);
    let mut cache = cache("cap", 2, FreeRoom::LeaveEmpty, &broadcast);
    let pass = |cache: &mut Cache, page| cache.offer(PageNo(page), Arrival::Prefetch, air);
    pass(&mut cache, 4);
    pass(&mut cache, 3);
    assert_eq!(pass(&mut cache, 5), None);
    assert_eq!(pass(&mut cache, 2), Some(vec![PageNo(4)]));
    cache.request(PageNo(2), air);
    assert_eq!(pass(&mut cache, 5), Some(vec![PageNo(3)]));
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
        // Parents may loop, or name a page that does not exist.
        beliefs in prop::collection::vec((0u32..4, prop::option::of(0u32..10)), 8),
        requests in prop::collection::vec(prop::collection::vec(0u32..8, 0..3), 100),
    ) {
        let cycle: Vec<u32> = (0..8).chain(repeats).collect();
        let mut broadcast = listing(&cycle, &sizes);
        for (facts, (weight, parent)) in broadcast.pages.iter_mut().zip(beliefs) {
            (facts.probability, facts.parent) = (weight.into(), parent.map(PageNo));
        }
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
