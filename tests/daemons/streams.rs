//! Files, pipes and serial lines as links.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Stdio;

use nix::sys::stat::Mode;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::{CLIENT, Daemon, Deployment, SERVER, eventually, tree};

/// So many bytes of the broadcast.
fn record(deployment: &Deployment, flags: &[&str], len: usize) -> Vec<u8> {
    let mut command = deployment.command(SERVER, &["--output", "-", "--schedule", "flat"]);
    let mut server = command
        .args(flags)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut bytes = vec![0; len];
    server
        .stdout
        .take()
        .unwrap()
        .read_exact(&mut bytes)
        .unwrap();
    let end = server.wait_with_output().unwrap();
    assert!(
        end.status.code() == Some(1)
            && String::from_utf8_lossy(&end.stderr).contains("--output - is closed")
    );
    bytes
}

fn mirror(deployment: &Deployment, input: &str, stdin: &[u8]) -> (bool, String) {
    let _ = ["bdclient", "copy"].map(|folder| fs::remove_dir_all(deployment.path(folder)));
    let mut command = deployment.command(CLIENT, &["--input", input, "--mirror", "copy", "--once"]);
    let mut client = command
        .stdin(Stdio::piped())
        .stderr(File::create(deployment.path("log")).unwrap())
        .spawn()
        .unwrap();
    // It leaves when it has all.
    let _ = client.stdin.take().unwrap().write_all(stdin);
    let is_done = client.wait().unwrap().success();
    assert_eq!(
        is_done,
        tree(&deployment.path("copy")) == tree(&deployment.path("site"))
    );
    (is_done, fs::read_to_string(deployment.path("log")).unwrap())
}

#[test]
fn the_site_comes_through_a_pipe_that_flips_drops_and_inserts_bytes() {
    let (deployment, mut rng) = (Deployment::new(), ChaCha8Rng::seed_from_u64(1));
    for framing in ["kiss", "ts"] {
        let mut stream = record(
            &deployment,
            &["--framing", framing, "--mtu", "283"],
            2_000_000,
        );
        if framing == "kiss" {
            let frames = stream.split(|&byte| byte == 0xc0);
            assert_eq!(
                frames
                    .map(|frame| frame.iter().skip(1).filter(|&&byte| byte != 0xdb).count())
                    .max(),
                Some(255)
            );
        }
        for at in (0..stream.len() - 999).step_by(3000).rev() {
            let (at, noise) = (at + rng.random_range(0..900), rng.random::<[u8; 2]>());
            stream.splice(
                at..at + rng.random_range(0..3),
                noise[..rng.random_range(0..3)].to_vec(),
            );
        }
        let (is_done, log) = mirror(&deployment, "-", &stream);
        assert!(is_done, "{framing}: {log}");
    }
}

#[test]
fn a_recording_of_little_more_than_a_cycle_suffices_and_a_shorter_one_fails() {
    let deployment = Deployment::new();
    let flags = ["--framing", "ts", "--pid", "77"];
    let plan = deployment
        .command(SERVER, &["--plan", "--json", "--schedule", "flat"])
        .args(flags)
        .output()
        .unwrap();
    let plan: serde_json::Value = serde_json::from_slice(&plan.stdout).unwrap();
    let cycle = (plan["cycle_seconds"].as_f64().unwrap() * 2e6) as usize;
    let stream = record(&deployment, &flags, 2 * cycle);
    for (len, holds) in [(cycle * 105 / 100, true), (cycle * 80 / 100, false)] {
        fs::write(deployment.path("recording"), &stream[100_001..][..len]).unwrap();
        let (is_done, log) = mirror(&deployment, "recording", b"");
        assert!(
            is_done == holds && log.contains("before the input ended") != holds,
            "{log}"
        );
    }
}

#[tokio::test]
async fn a_pipe_that_is_closed_or_blocked_is_reported_and_taken_up_again() {
    let deployment = Deployment::new();
    nix::unistd::mkfifo(&deployment.path("pipe"), Mode::S_IRWXU).unwrap();
    let mut server = Daemon::start(deployment.command(SERVER, &["--output", "pipe"]));
    server.metrics = server.wait_for("metrics at ");
    let says = async |fault: &str| {
        eventually(async || {
            server.status("").await["link_fault"]
                .to_string()
                .contains(fault)
        })
        .await
    };
    says("is closed").await;
    let idle = File::open(deployment.path("pipe")).unwrap();
    says("is blocked").await;
    drop(idle);
    says("is closed").await;
    deployment
        .check_all(&deployment.client(&["--input", "pipe"]))
        .await;
}

#[tokio::test]
async fn a_serial_line_passes_every_byte_whatever_it_was_set_to() {
    let deployment = Deployment::new();
    let [near, far] = [(); 2].map(|()| nix::pty::openpty(None, None).unwrap());
    let [output, input] = [&near, &far].map(|line| {
        nix::unistd::ttyname(&line.slave)
            .unwrap()
            .to_str()
            .unwrap()
            .to_owned()
    });
    let client = deployment.client(&["--input", &input]);
    let _server = Daemon::start(deployment.command(SERVER, &["--output", &output]));
    std::thread::spawn(move || {
        std::io::copy(&mut File::from(near.master), &mut File::from(far.master))
    });
    deployment.check_all(&client).await;
}
