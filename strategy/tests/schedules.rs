//! Schedules against cases worked by hand, and what every cycle must satisfy.

use bdisk_protocol::{PageNo, Timetable};
use bdisk_strategy::schedule::{
    BadDisks, Disks, Item, Mad, Piece, Reach, ScheduleKind, Settings, lru_misses,
    padded_multidisk_cycle,
};
use bdisk_strategy::wait;
use proptest::prelude::*;

fn letter(index: usize) -> char {
    char::from(b'A' + index as u8)
}

fn equal_pages(weights: &[f64]) -> Vec<Item> {
    (0..)
        .zip(weights)
        .map(|(page, &weight)| Item::single(PageNo(page), weight, 1))
        .collect()
}

/// Items from a weight, a piece count and a piece length each.
fn uneven(shapes: &[(f64, usize, u32)]) -> Vec<Item> {
    let mut pages = (0..).map(PageNo);
    let item = |&(probability, count, air_length): &(f64, usize, u32)| Item {
        probability,
        pieces: pages
            .by_ref()
            .take(count)
            .map(|page| Piece { page, air_length })
            .collect(),
        reach: None,
    };
    shapes.iter().map(item).collect()
}

fn mean_wait(items: &[Item], cycle: &[PageNo]) -> f64 {
    let lengths = items
        .iter()
        .flat_map(|item| &item.pieces)
        .map(|piece| piece.air_length);
    wait::expected(
        items,
        &Timetable::new(&[], cycle, lengths.collect()).unwrap(),
    )
}

fn planned(name: &str, items: &[Item]) -> Vec<PageNo> {
    ScheduleKind::named(name)
        .unwrap()
        .cycle(items, &Settings::default())
        .unwrap()
}

#[test]
fn multidisk_generates_the_papers_programs() {
    let text = |disks: &[(u32, u32)]| -> String {
        let slots = padded_multidisk_cycle(disks).unwrap();
        slots
            .iter()
            .map(|slot| slot.map_or('.', |page| letter(page.index())))
            .collect()
    };
    assert_eq!(text(&[(1, 4), (2, 2), (8, 1)]), "ABDEACFGABHIACJK");
    assert_eq!(text(&[(3, 3), (4, 2)]), "ABDEC.FGAB..C.DEABFGC...");
}

#[test]
fn given_disks_take_the_hottest_bytes_first() {
    let settings = Settings {
        disks: Some("75%:1, 25%:3".parse().unwrap()),
    };
    let cycle = ScheduleKind::named("multidisk")
        .unwrap()
        .cycle(&equal_pages(&[1.0, 9.0, 1.0, 1.0]), &settings);
    assert_eq!(
        cycle
            .unwrap()
            .iter()
            .map(|page| letter(page.index()))
            .collect::<String>(),
        "BABCBD"
    );
}

#[test]
fn bad_disks_are_refused_with_the_reason() {
    assert_eq!("10%:4,60%:1".parse::<Disks>(), Err(BadDisks::Total(70.0)));
    assert_eq!(
        "100%:0".parse::<Disks>(),
        Err(BadDisks::Syntax("100%:0".into()))
    );
    assert_eq!(
        "50%:99991,50%:99989".parse::<Disks>(),
        Err(BadDisks::TooFine)
    );
}

#[test]
fn mad_sends_the_largest_squared_age_times_weight() {
    let text = |weights: &[f64], count| -> String {
        Mad::new(&equal_pages(weights))
            .take(count)
            .map(letter)
            .collect()
    };
    assert_eq!(text(&[1.0, 1.0, 1.0], 6), "ABCABC");
    assert_eq!(text(&[4.0, 1.0, 1.0], 13), "AABACABACABAC");
    assert_eq!(
        text(&[9.0 / 14.0, 4.0 / 14.0, 1.0 / 14.0], 12),
        "ABABACABABAC"
    );
}

#[test]
fn bga_gives_each_distance_a_turn() {
    let ids = [21, 0, 2, 1, 11, 12];
    let mut items = equal_pages(&[1.0; 6]);
    for (item, id) in items.iter_mut().zip(ids) {
        let clicks = u32::checked_ilog10(id).map_or(0, |log| log + 1);
        item.reach = Some(Reach { clicks, order: id });
    }
    let aired: Vec<_> = planned("bga", &items)
        .iter()
        .map(|page| ids[page.index()])
        .collect();
    assert_eq!(
        aired,
        [0, 1, 11, 0, 2, 12, 0, 1, 21, 0, 2, 11, 0, 1, 12, 0, 2, 21]
    );
}

#[test]
fn an_lru_cache_hides_the_pages_that_it_holds() {
    let requests = [0, 1, 0, 2, 0, 1, 3, 3, 9].map(PageNo);
    assert_eq!(lru_misses(&[1, 2, 2, 4], 3, requests), [1, 2, 1, 2]);
}

#[test]
fn expected_waits_follow_the_gaps() {
    let table: [(&[u32], _); 3] = [
        (&[0, 1, 2], [1.5; 5]),
        (&[0, 0, 1, 2], [1.75, 1.625, 1.4375, 1.325, 1.25]),
        (&[0, 1, 0, 2], [5.0 / 3.0, 1.5, 1.25, 1.1, 1.0]),
    ];
    for (cycle, waits) in table {
        let cycle: Vec<_> = cycle.iter().copied().map(PageNo).collect();
        for (hot, wait) in [1.0 / 3.0, 0.5, 0.75, 0.9, 1.0].into_iter().zip(waits) {
            let items = equal_pages(&[hot, (1.0 - hot) / 2.0, (1.0 - hot) / 2.0]);
            assert!((mean_wait(&items, &cycle) - wait).abs() < 1e-9);
        }
    }

    // Two pieces, then two other slots: from the four slots the file takes 1.5, 3.5, 3.5 and 2.5.
    let file = uneven(&[(1.0, 2, 1), (0.0, 1, 2)]);
    assert_eq!(mean_wait(&file, &[0, 1, 2].map(PageNo)), 2.75);
}

#[test]
fn planned_cycles_come_close_to_the_bound() {
    let shapes: Vec<_> = (1..=300u32)
        .map(|rank| (1.0 / f64::from(rank), 1, 10 + rank * 37 % 90))
        .collect();
    let items = uneven(&shapes);
    let over_bound = |name| mean_wait(&items, &planned(name, &items)) / wait::bound(&items);
    assert!(
        (1.0..1.03).contains(&over_bound("mad")),
        "{}",
        over_bound("mad")
    );
    assert!(
        (1.0..1.08).contains(&over_bound("multidisk")),
        "{}",
        over_bound("multidisk")
    );
    assert!(
        (1.8..2.2).contains(&over_bound("gr1")),
        "{}",
        over_bound("gr1")
    );
    assert!(over_bound("flat") > 1.5);
}

#[test]
fn a_hot_page_cuts_into_a_large_file() {
    let items = uneven(&[(0.99, 1, 10), (0.01, 200, 50)]);
    let cycle = planned("mad", &items);
    let longest_stretch = cycle
        .split(|&page| page == PageNo(0))
        .map(<[_]>::len)
        .max()
        .unwrap();
    assert!(longest_stretch < 10, "{longest_stretch}");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn every_schedule_airs_every_item_with_its_pieces_in_turn(
        shapes in prop::collection::vec((prop_oneof![Just(0.0), 1e-9..1e-6, 0.0..1.0], 1usize..4, 1u32..5000), 1..12),
        depths in prop::collection::vec(prop::option::of(0u32..4), 12),
    ) {
        let mut items = uneven(&shapes);
        for (item, depth) in items.iter_mut().zip(depths) {
            item.reach = depth.map(|clicks| Reach { clicks, order: 0 });
        }
        for kind in ScheduleKind::ALL {
            let cycle = kind.cycle(&items, &Settings::default()).unwrap();
            for item in &items {
                let own: Vec<_> = item.pieces.iter().map(|piece| piece.page).collect();
                let aired: Vec<_> = cycle.iter().copied().filter(|page| own.contains(page)).collect();
                prop_assert!(!aired.is_empty() && aired.chunks(own.len()).all(|run| run == own), "{}", kind.name);
            }
        }
    }
}
