//! Wrong calls, and `--plan`.

use std::fs;
use std::net::TcpListener;

use crate::support::{CLIENT, Deployment, SERVER};

#[test]
fn a_failure_names_its_cause_and_has_the_right_exit_code() {
    let deployment = Deployment::new();
    fs::create_dir(deployment.path("void")).unwrap();
    fs::write(deployment.path("poem.txt"), "no log\nat all\n").unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = listener.local_addr().unwrap().to_string();
    let _busy = deployment.client(&["--state-dir", "busy"]);
    let cases: [(&str, &[&str], i32, &str); 21] = [
        (SERVER, &["--rate", "256"], 2, "256kbps"),
        (SERVER, &["--schedule", "best"], 2, "multidisk"),
        (SERVER, &["--pages", "nowhere"], 2, "nowhere"),
        (SERVER, &["--pages", "void"], 2, "holds no file"),
        (SERVER, &["--interface", "eth99"], 2, "eth99"),
        (SERVER, &["--group", "239.255.66.1"], 2, "port"),
        (
            SERVER,
            &["--disks", "50%:2,50%:1"],
            2,
            "--schedule multidisk",
        ),
        (SERVER, &["--min-requests", "1"], 2, "--popularity"),
        (SERVER, &["--popularity", "poem.txt"], 1, "poem.txt"),
        (SERVER, &["--metrics", &taken], 1, &taken),
        (SERVER, &["--baud", "9600"], 2, "--output"),
        (SERVER, &["--output", "-", "--baud", "9601"], 2, "115200"),
        (
            SERVER,
            &["--output", "poem.txt", "--baud", "9600"],
            2,
            "no serial device",
        ),
        (CLIENT, &["--baud", "9600"], 2, "--input"),
        (
            CLIENT,
            &["--input", "poem.txt", "--baud", "9600"],
            2,
            "no serial device",
        ),
        (CLIENT, &["--cache-size", "lots"], 2, "--cache-size"),
        (CLIENT, &["--trust", "abc"], 2, "--print-key"),
        (CLIENT, &["--interface", "eth99"], 2, "eth99"),
        (CLIENT, &["--listen", &taken], 1, "--listen"),
        (CLIENT, &["--state-dir", "busy"], 1, "busy"),
        (CLIENT, &["--access-log", "nowhere/log"], 1, "nowhere/log"),
    ];
    for (program, flags, code, cause) in cases {
        let output = deployment.command(program, flags).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{flags:?}: {message}");
        assert!(
            message.contains(cause) && output.stdout.is_empty(),
            "{flags:?}: {message}"
        );
    }
}

#[tokio::test]
async fn the_plan_changes_no_state_and_is_what_goes_on_air() {
    let deployment = Deployment::new();
    let plan = |flags: &[&str]| -> serde_json::Value {
        let output = deployment
            .command(SERVER, &[&["--plan", "--json"], flags].concat())
            .output()
            .unwrap();
        serde_json::from_slice(&output.stdout).unwrap()
    };
    let (mad, flat) = (plan(&[]), plan(&["--schedule", "flat"]));
    assert!(!deployment.path("bdserve").exists());
    assert_eq!(mad["files"], deployment.files.len());
    assert_eq!(
        mad["site_bytes"],
        deployment
            .files
            .iter()
            .map(|(_, content)| content.len())
            .sum::<usize>()
    );
    let waits = [
        &mad["bound_seconds"],
        &mad["expected_wait_seconds"],
        &flat["expected_wait_seconds"],
    ];
    assert!(
        waits
            .map(|wait| wait.as_f64().unwrap())
            .is_sorted_by(|a, b| a < b),
        "{waits:?}"
    );
    let period = |page: &serde_json::Value| {
        page["period_seconds"].as_f64().unwrap() / flat["cycle_seconds"].as_f64().unwrap()
    };
    assert!(
        flat["pages"]
            .as_array()
            .unwrap()
            .iter()
            .all(|page| (period(page) - 1.0).abs() < 1e-9)
    );

    let server = deployment.server(&[]);
    assert_eq!(plan(&[])["pages"], mad["pages"]);
    let ratio = server.metric("bdserve_expected_wait_seconds").await
        / mad["expected_wait_seconds"].as_f64().unwrap();
    assert!((ratio - 1.0).abs() < 1e-3);
}
