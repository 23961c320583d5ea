//! `bdlab model`, `optimum` and `reproduce`, called as a user calls them.

use std::process::{Command, Output};

use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;
use serde_json::Value;

const SMALL: &str =
    "model --pages 200 --access-range 40 --region-size 10 --requests 2000 --seeds 2";

fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bdlab"));
    command.env_clear().args(arguments.split_whitespace());
    command
}

fn parse(output: Output) -> Value {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    serde_json::from_slice(&output.stdout).unwrap()
}

fn json(arguments: &str) -> Value {
    parse(command(arguments).arg("--json").output().unwrap())
}

fn waits(arguments: &str) -> Vec<f64> {
    let result = json(arguments);
    let points = result["points"].as_array().unwrap();
    points
        .iter()
        .map(|point| point["mean_wait"].as_f64().unwrap())
        .collect()
}

fn value_of(comparison: &Value, policy: &str) -> f64 {
    let policies = comparison["policies"].as_array().unwrap();
    let row = policies.iter().find(|row| row["policy"] == policy);
    row.unwrap()["value"].as_f64().unwrap()
}

fn assert_refused(arguments: &str, reason: &str) {
    let output = command(arguments).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(2), "{arguments}: {message}");
    assert!(
        message.contains(reason) && output.stdout.is_empty(),
        "{arguments}: {message}"
    );
}

#[test]
fn without_a_cache_a_flat_program_waits_half_a_cycle() {
    let result = json("model --workload random --pages 100 --cache 0 --requests 5000");
    assert!(
        (result["mean_wait"].as_f64().unwrap() - 50.5).abs() < 1.0,
        "{result}"
    );
    assert!(
        (0.01..1.5).contains(&result["mean_wait_margin"].as_f64().unwrap()),
        "{result}"
    );
    assert_eq!(result["hit_rate"], 0.0);
}

#[test]
fn a_seed_repeats_a_run() {
    let run = |seed| json(&format!("{SMALL} --cache 10 --seed {seed}"));
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

#[test]
fn a_cache_for_all_that_is_read_always_hits() {
    let result = json(&format!("{SMALL} --cache 100"));
    assert_eq!(result["hit_rate"], 1.0);
    assert_eq!(result["mean_wait"], 0.0);
}

#[test]
fn every_policy_gains_from_a_cache_on_every_schedule_and_workload() {
    let policies: Vec<_> = PolicyKind::ALL.iter().map(|kind| kind.name).collect();
    let schedules: Vec<_> = ScheduleKind::ALL.iter().map(|kind| kind.name).collect();
    let all = format!(
        "--policy {} --schedule {} --cache 0,12",
        policies.join(","),
        schedules.join(",")
    );
    for workload in [
        "--pages 40 --access-range 20 --region-size 5 --plan probability",
        "--workload links --height 2 --children 7",
    ] {
        let waits = waits(&format!("model {workload} {all} --requests 150 --seeds 1"));
        assert_eq!(waits.len(), 2 * policies.len() * schedules.len());
        assert!(waits.chunks(2).all(|pair| pair[1] < pair[0]), "{waits:?}");
    }
}

#[test]
fn faster_disks_help_until_noise_misplaces_the_pages() {
    let waits = waits(&format!(
        "{SMALL} --disks 40/160 --cache 0 --delta 0,3 --noise 0,100%"
    ));
    let [flat, _, fast, noisy] = waits[..] else {
        panic!("{waits:?}")
    };
    assert!(fast < 0.6 * flat && noisy > 1.5 * fast, "{waits:?}");
}

#[test]
fn stale_or_scarce_probabilities_cost_pt_its_lead() {
    let pt = format!("{SMALL} --policy pt --cache 20");
    let informed = waits(&pt)[0];
    assert!(waits(&format!("{pt} --train 5"))[0] > 1.3 * informed);
    assert!(waits(&format!("{pt} --shift-every 200 --shift-pages 8"))[0] > 2.0 * informed);
}

#[test]
fn a_sweep_writes_a_table_and_a_plot() {
    let out = tempfile::tempdir().unwrap();
    let mut sweep = command(&format!(
        "{SMALL} --policy gray,lru --cache 5,10,30 --json --out"
    ));
    let result = parse(sweep.arg(out.path()).output().unwrap());
    assert_eq!(result["points"][5]["policy"], "lru");
    assert_eq!(result["points"][5]["cache"], 30);
    let read = |name| std::fs::read_to_string(out.path().join(name)).unwrap();
    let table = read("model.csv");
    let rows: Vec<&str> = table.lines().collect();
    assert_eq!(
        rows[0],
        "policy,cache,mean_wait,mean_wait_margin,hit_rate,hit_rate_margin"
    );
    assert!(rows.len() == 7 && rows[6].starts_with("lru,30,"), "{table}");
    assert!(read("model.svg").contains("policy gray"));
}

#[test]
fn flags_that_make_no_sense_are_refused_with_the_reason() {
    for (arguments, reason) in [
        (
            "model --pages 100",
            "--access-range 1000 is more than the 100 pages",
        ),
        ("model --policy fifo", "gray"),
        ("model --theta nan", "from -5 to 5"),
        ("model --requests 0", "--requests"),
        ("model --noise 30%", "--disks"),
        (
            "model --disks 1000/1000 --pages 5000",
            "--disks hold 2000 pages",
        ),
        (
            "model --disks 1000/1000 --schedule flat",
            "needs --schedule multidisk",
        ),
        ("model --disks 900/90/10 --delta 1000", "--delta 1000"),
        ("model --height 3", "--workload links"),
        (
            "model --workload links --think 3",
            "takes none of the flags",
        ),
        ("model --workload links --height 9", "over 1000000 pages"),
        (
            "model --workload random --shift-every 5 --shift-pages 5",
            "outside the access range",
        ),
        (
            "optimum trellis --program AC --rates 1,1,1 --cache 1",
            "never sends B",
        ),
        (
            "optimum trellis --program AB --rates 1 --cache 1",
            "--rates lists 1",
        ),
        (
            "optimum offline --sizes 1,3 --cache 2 --sequence 1",
            "item 2 is larger",
        ),
        (
            "optimum offline --sizes 1,1 --cache 1 --sequence 1,3",
            "numbered 1 to 2",
        ),
        (
            "optimum markov --sizes 1,1 --cache 1 --chain 0.5,0.2",
            "adds up to 0.700",
        ),
        (
            "optimum markov --sizes 1,1 --cache 1 --chain 1,0/0.5,0.5",
            "item 2 can never come",
        ),
        ("reproduce knuth --out results", "liberatore"),
    ] {
        assert_refused(arguments, reason);
    }
}

#[test]
fn each_optimum_is_set_beside_the_policies() {
    let trellis = json(
        "optimum trellis --program B.............A.A..A..A.B --rates 2,1 --cache 1 --slots 22",
    );
    assert_eq!(trellis["optimum"], 286.0);
    assert_eq!(value_of(&trellis, "osla"), 218.0);

    let offline =
        json("optimum offline --sizes 1,1,1,1 --costs 1,1,5,10 --cache 2 --sequence 1,4,3,2,1,4");
    assert_eq!(offline["optimum"], 18.0);
    assert_eq!(
        (value_of(&offline, "lfd"), value_of(&offline, "lru")),
        (27.0, 28.0)
    );
    assert_eq!(offline["policies"][0]["gap"], 0.5);

    let markov = json(
        "optimum markov --sizes 1,1,1 --costs 1,1,10 --cache 2 --chain 0.5,0.3,0.2 --requests 20000",
    );
    assert!((markov["optimum"].as_f64().unwrap() - 0.375).abs() < 1e-5);
    assert!((value_of(&markov, "pix") - 0.375).abs() < 0.02 && value_of(&markov, "lru") > 1.0);
}

#[test]
fn an_instance_too_large_is_refused_with_its_state_count() {
    let ones = |count| vec!["1"; count].join(",");
    let alphabet: String = ('A'..='Z').collect();
    assert_refused(
        &format!(
            "optimum trellis --program {alphabet} --rates {} --cache 13",
            ones(26)
        ),
        "10400600 states",
    );
    let sequence: Vec<_> = (1..=40).map(|item| item.to_string()).collect();
    let offline = format!(
        "optimum offline --sizes {} --cache 20 --sequence {}",
        ones(40),
        sequence.join(",")
    );
    assert_refused(&offline, "618679078298 states");
    assert_eq!(
        value_of(&json(&format!("{offline} --no-optimum")), "beam 10"),
        40.0
    );
    let chain = ["0.025"; 40].join(",");
    assert_refused(
        &format!(
            "optimum markov --sizes {} --cache 20 --chain {chain}",
            ones(40)
        ),
        "24747163131920 states",
    );
}

#[test]
fn reproduce_fails_at_once_if_it_cannot_write() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let output = command("reproduce --out")
        .arg(file.path())
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot make the folder"));
}
