//! `bdlab sim`, run as a user would, and held against what `bdserve --plan` predicts.

use std::fs;
use std::process::Command;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

const FILES: usize = 120;
const REQUESTS: u64 = 4000;

/// A folder with a site of noise, and a log whose requests follow Zipf's law.
struct Lab(TempDir);

impl Lab {
    fn new() -> Lab {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), ChaCha8Rng::seed_from_u64(1));
        fs::create_dir(folder.path().join("site")).unwrap();
        let name = |file: usize| format!("{file}.{}", if file % 3 == 1 { "html" } else { "png" });
        for file in 1..=FILES {
            let noise: Vec<u8> = (0..rng.random_range(2000..20_000))
                .map(|_| rng.random())
                .collect();
            fs::write(folder.path().join("site").join(name(file)), noise).unwrap();
        }
        let mut log = String::from("time,visitor,path\n");
        for index in 0..REQUESTS {
            let file = (FILES as f64 + 1.0).powf(rng.random()) as usize;
            log += &format!(
                "{},v{},/{}\n",
                1_000_000_000 + 3 * index,
                index / 8,
                name(file)
            );
        }
        fs::write(folder.path().join("log.csv"), log).unwrap();
        Lab(folder)
    }

    fn json(&self, program: &str, flags: &str) -> Value {
        let flags = format!("{flags} --pages site --popularity log.csv --json");
        let output = Command::new(program)
            .current_dir(&self.0)
            .env_clear()
            .args(flags.split(' '))
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        serde_json::from_slice(&output.stdout).unwrap()
    }

    fn sim(&self, flags: &str) -> Value {
        self.json(
            env!("CARGO_BIN_EXE_bdlab"),
            &format!("sim --trace log.csv {flags}"),
        )
    }

    fn plan(&self, flags: &str) -> Value {
        self.json(
            env!("CARGO_BIN_EXE_bdserve"),
            &format!("--plan --state-dir none {flags}"),
        )
    }
}

fn mean(run: &Value) -> f64 {
    run["mean_wait_seconds"].as_f64().unwrap()
}

#[test]
fn a_cacheless_client_waits_what_the_plan_expects() {
    let lab = Lab::new();
    for schedule in ["flat", "mad", "multidisk"] {
        let run = lab.sim(&format!("--cache-size 0 --schedule {schedule}"));
        let expected = lab.plan(&format!("--schedule {schedule}"))["expected_wait_seconds"]
            .as_f64()
            .unwrap();
        assert_eq!(
            (&run["requests"], &run["hits"]),
            (&REQUESTS.into(), &0.into())
        );
        assert!(
            (mean(&run) / expected - 1.0).abs() < 0.08,
            "{schedule}: {} against {expected}",
            mean(&run)
        );
    }
}

#[test]
fn a_seed_repeats_and_a_reserve_makes_up_for_even_loss() {
    let lab = Lab::new();
    let lossy = "--cache-size 0 --loss 20% --seed 4";
    assert_eq!(lab.sim(lossy), lab.sim(lossy));
    let clear = mean(&lab.sim("--cache-size 0"));
    let (single, bursts) = (
        mean(&lab.sim(lossy)),
        mean(&lab.sim(&format!("{lossy} --burst 30"))),
    );
    assert!(
        single < 1.1 * clear && single < bursts && clear < bursts,
        "{clear} {single} {bursts}"
    );
}

#[test]
fn planning_with_the_cache_beats_either_alone_and_shows_its_price() {
    let lab = Lab::new();
    let apart = lab.sim("--cache-size 20% --policy forecast,lru,gray,lix");
    let waits: Vec<f64> = apart["runs"].as_array().unwrap().iter().map(mean).collect();
    assert!(
        waits[1..].iter().all(|&other| waits[0] < other),
        "{waits:?}"
    );
    assert!(
        mean(&lab.sim("--cache-size 20% --policy forecast --client-cache same")) < 0.9 * waits[0]
    );
    let (plain, joint) = (
        lab.plan("--schedule mad"),
        lab.plan("--client-cache 260kB --client-policy forecast"),
    );
    let waits = [
        &joint["warm_wait_seconds"],
        &plain["expected_wait_seconds"],
        &joint["expected_wait_seconds"],
    ];
    assert!(
        waits.map(|wait| wait.as_f64().unwrap()).is_sorted(),
        "{waits:?}"
    );
}

#[test]
fn a_blocking_client_with_room_for_the_site_waits_one_cycle_in_all() {
    let lab = Lab::new();
    let run = lab.sim("--blocking --schedule flat --max-gap 0");
    let cycle = lab.plan("--schedule flat")["cycle_seconds"]
        .as_f64()
        .unwrap();
    assert!(
        (0.8..1.2).contains(&(mean(&run) * REQUESTS as f64 / cycle)),
        "{run}"
    );
}

#[test]
fn lists_give_a_table_and_plots() {
    let lab = Lab::new();
    let report = lab.sim("--rate 128kbps,256kbps --cache-size 1%,50kB --clients 3 --out report");
    let runs = report["runs"].as_array().unwrap();
    assert_eq!(
        (
            runs.len(),
            &runs[1]["cache_bytes"],
            &runs[2]["rate_bits_per_second"]
        ),
        (4, &50_000.into(), &256_000.into())
    );
    assert!(mean(&runs[0]) > 1.7 * mean(&runs[2]));
    assert!(report["mean_view_wait_seconds"].as_f64().unwrap() > mean(&report));
    let read = |name: &str| fs::read_to_string(lab.0.path().join("report").join(name)).unwrap();
    assert_eq!(read("waits.csv").lines().count(), 5);
    assert!(
        read("cache.svg").contains("mad+gray, 128kbps")
            && read("distribution.svg").contains("50.0 kB")
    );
}

#[test]
fn on_a_fast_clean_link_no_airing_fails() {
    let lab = Lab::new();
    let link = "--schedule flat --rate 250Mbps --expect-loss 0%";
    let cycle = lab.plan(link)["cycle_seconds"].as_f64().unwrap();
    let run = lab.sim(&format!("{link} --cache-size 0 --max-gap 10ms"));
    // One that comes in mid-airing waits for a cycle and the rest of that airing.
    assert!(
        run["max_wait_seconds"].as_f64().unwrap() < 1.3 * cycle,
        "{run} {cycle}"
    );
}

#[test]
fn updates_cost_little_wait_and_stale_answers_are_counted() {
    let lab = Lab::new();
    let (still, edited) = (
        lab.sim("--cache-size 1MB --rate 32kbps"),
        lab.sim("--cache-size 1MB --rate 32kbps --update-every 10m --update-files 60"),
    );
    let stale = |run: &serde_json::Value| run["stale_requests"].as_u64().unwrap();
    assert!(
        stale(&still) == 0 && stale(&edited) > 0 && mean(&edited) < 2.0 * mean(&still),
        "{edited}"
    );
    assert!(
        (0.01..60.0).contains(&edited["mean_stale_seconds"].as_f64().unwrap()),
        "{edited}"
    );
}
