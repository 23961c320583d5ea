//! Links that lose more than was planned for, and clients that nobody looks after.

use std::fs;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::pair::{BYTES_PER_SECOND, Pair};

fn site(files: usize, len: usize) -> Pair {
    let mut pair = Pair::new();
    (0..files).for_each(|index| pair.write_noise(&index.to_string(), len));
    pair
}

#[test]
fn a_reserve_of_symbols_lets_a_lossy_client_finish_in_one_airing() {
    let second_airings = |loss: f64| {
        let (mut pair, mut rng) = (site(8, 100_000), ChaCha8Rng::seed_from_u64(2));
        pair.is_lost = Box::new(move |_| rng.random_bool(loss));
        pair.start_server("--schedule flat");
        pair.start_client("--cache-size 0");
        pair.send(3_000_000);
        let mut wait = |index: u64| {
            pair.send(2_000_000 + index * 7919 % 13 * 70_000);
            pair.wait_for(&(index % 8).to_string())
        };
        (0..24).map(&mut wait).filter(|&air| air > 920_000).count()
    };
    assert_eq!([0.0, 0.1].map(second_airings), [0, 0]);
}

#[test]
fn an_outage_once_a_cycle_starves_no_file() {
    for rate in [256_000.0, 2_000_000.0] {
        let mut pair = site(200, 900);
        let flags = format!("--page-size 1KiB --schedule flat --rate {rate}bps");
        pair.start_server(&flags);
        let cycle =
            (pair.plan(&flags)["cycle_seconds"].as_f64().unwrap() * rate / 8.0).round() as u64;
        pair.is_lost =
            Box::new(move |sent| (sent + cycle / 2) % cycle < (0.15 * rate / 8.0) as u64);
        pair.start_client("--mirror ~/mirror");
        let mut cycles = 0;
        while !pair.client.as_mut().unwrap().check_mirror() {
            cycles += 1;
            assert!(cycles < 70, "starved at {rate}");
            pair.send(cycle);
        }
        assert!(rate > 256_000.0 || cycles <= 4, "{cycles}");
    }
}

#[test]
fn an_idle_client_follows_the_planned_policy_and_stops_writing() {
    for policy in ["forecast", "pt", "osla"] {
        let mut pair = site(30, 9000);
        let weights: String = (0..30)
            .map(|index| format!("/{index},{}\n", if index == 29 { 900 } else { 10 + index }))
            .collect();
        fs::write(pair.path("weights.csv"), weights).unwrap();
        pair.start_server(&format!("--page-size 10kB --popularity ~/weights.csv --client-cache 50kB --client-policy {policy}"));
        pair.start_client("--cache-size 50kB");
        pair.wait_for("3");
        pair.send(300 * BYTES_PER_SECOND);
        let stored = pair.metric("bdclient_pages_stored");
        pair.send(100 * BYTES_PER_SECOND);
        assert_eq!(pair.metric("bdclient_pages_stored"), stored, "{policy}");
        assert!(pair.is_fresh("29"), "{policy}");
    }
}

#[test]
fn a_client_goes_on_swapping_through_a_pause_that_its_readers_have_made_before() {
    let swaps_after_ten_minutes = |first_pause: u64| {
        let mut pair = site(12, 900);
        pair.start_server("--page-size 1KiB --rate 8kbps --client-cache 3kB --client-policy pt");
        pair.start_client("--cache-size 3kB");
        pair.wait_for("3");
        pair.send(first_pause * 1000);
        pair.wait_for("4");
        pair.send(600_000);
        let stored = pair.metric("bdclient_pages_stored");
        pair.send(60_000);
        pair.metric("bdclient_pages_stored") > stored
    };
    assert_eq!([10, 900].map(swaps_after_ten_minutes), [false, true]);
}

#[test]
fn a_cold_client_has_the_front_page_long_before_a_large_directory() {
    let (mut pair, flags) = (Pair::new(), "--rate 4kbps");
    (0..4000).for_each(|index| pair.write(&index.to_string(), "x"));
    pair.write("index.html", "<link rel=stylesheet href=7>text");
    let plan = pair.plan(flags);
    assert!(plan["catalogue_share"].as_f64().unwrap() < 0.02);
    let round = plan["lookup_period_seconds"].as_f64().unwrap() * 500.0;
    pair.start_server(flags);
    for start in 0..4 {
        pair.client = None;
        pair.send(round as u64 / 5);
        let _ = fs::remove_dir_all(pair.path("client"));
        pair.start_client("");
        let air = pair.wait_for("index.html") + pair.wait_for("7");
        assert!((air as f64) < round / 2.0, "{start}: {air} of {round}");
    }
}

#[test]
fn page_views_lift_what_the_pages_embed() {
    let mut pair = site(20, 20_000);
    pair.write_noise("site.css", 20_000);
    pair.write("index.html", "<link rel=stylesheet href=site.css>text");
    fs::write(pair.path("views.csv"), "Page,Views\n/,9000\n/3,2\n").unwrap();
    let plan = pair.plan("--page-size 20kB --popularity ~/views.csv");
    let period = |name| {
        plan["pages"]
            .as_array()
            .unwrap()
            .iter()
            .find(|page| page["example"] == name)
            .unwrap()["period_seconds"]
            .as_f64()
            .unwrap()
    };
    assert!(5.0 * period("site.css") < period("3"));
}

#[test]
fn the_best_compression_is_smaller_patches_like_the_default_and_can_be_undone() {
    let mut pair = Pair::new();
    let words: Vec<String> = (0..400)
        .map(|_| (0..6).map(|_| pair.rng.random_range('a'..='z')).collect())
        .collect();
    for index in 0..4 {
        let text: Vec<&str> = (0..8000)
            .map(|_| &*words[pair.rng.random_range(0..20) * pair.rng.random_range(0..20)])
            .collect();
        pair.write(&format!("{index}.txt"), text.join(" "));
    }
    let [default, best] = ["", "--compress best"].map(|flags| pair.plan(flags));
    let gain =
        1.0 - best["packed_bytes"].as_f64().unwrap() / default["packed_bytes"].as_f64().unwrap();
    assert!(
        gain > 0.05 && (default["compress_gain"].as_f64().unwrap() - gain).abs() < 0.02,
        "{gain} {default}"
    );
    let codecs = |pair: &Pair| {
        pair.list("client/cache")
            .iter()
            .map(|name| fs::read(pair.path("client/cache").join(name)).unwrap()[1])
            .max()
    };
    pair.start_client("");
    for (flags, codec) in [("", 1), ("--compress best", 2), ("", 1)] {
        pair.start_server(flags);
        pair.send_until_fresh();
        pair.insert("1.txt", "1.txt", 9, b"an edit");
        pair.update();
        pair.assert_fresh_within(4000);
        pair.send(500_000);
        assert_eq!(codecs(&pair), Some(codec));
    }
    assert_eq!(pair.list("client/spool"), [""; 0]);
}
