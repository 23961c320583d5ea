//! Files, pipes and serial lines as links.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Stdio;

use nix::pty::OpenptyResult;
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::sys::termios::{BaudRate, cfgetospeed, tcgetattr};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::{CLIENT, Daemon, Deployment, SERVER, eventually, files_in, tree};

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
        tree(&deployment.path("copy")) == files_in(&deployment.path("site"))
    );
    (is_done, fs::read_to_string(deployment.path("log")).unwrap())
}

fn server_on(deployment: &Deployment, flags: &[&str]) -> Daemon {
    let mut server = Daemon::start(deployment.command(SERVER, flags));
    server.metrics = server.wait_for("metrics at ");
    server
}

async fn await_fault(daemon: &Daemon, text: &str) {
    eventually(async || {
        daemon.status("").await["link_fault"]
            .to_string()
            .contains(text)
    })
    .await;
}

fn make_pipe(path: &Path) {
    nix::unistd::mkfifo(path, Mode::S_IRWXU).unwrap();
}

/// A new pseudo-terminal behind `link`, as a software modem makes it.
fn plug_in(link: &Path) -> OpenptyResult {
    use nix::fcntl::{FcntlArg, FdFlag, fcntl};
    let line = nix::pty::openpty(None, None).unwrap();
    // A daemon that inherited the line would keep it from hanging up.
    for end in [&line.master, &line.slave] {
        fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
    }
    symlink(nix::unistd::ttyname(&line.slave).unwrap(), link).unwrap();
    line
}

#[test]
fn the_site_comes_through_a_pipe_that_flips_drops_and_inserts_bytes() {
    let (deployment, mut rng) = (Deployment::new(), ChaCha8Rng::seed_from_u64(1));
    for framing in ["kiss", "ts"] {
        let mut stream = record(
            &deployment,
            &["--framing", framing, "--mtu", "282"],
            2_000_000,
        );
        if framing == "kiss" {
            let frames = stream.split(|&byte| byte == 0xc0);
            assert_eq!(
                frames
                    .map(|frame| frame.iter().skip(1).filter(|&&byte| byte != 0xdb).count())
                    .max(),
                Some(254)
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
    make_pipe(&deployment.path("pipe"));
    let server = server_on(&deployment, &["--output", "pipe"]);
    await_fault(&server, "is closed").await;
    let idle = File::open(deployment.path("pipe")).unwrap();
    await_fault(&server, "is blocked").await;
    drop(idle);
    await_fault(&server, "is closed").await;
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

#[tokio::test]
async fn a_pipe_that_vanishes_is_awaited_even_after_a_restart() {
    let deployment = Deployment::new();
    let pipe = deployment.path("pipe");
    make_pipe(&pipe);
    let server = server_on(&deployment, &["--output", "pipe"]);
    await_fault(&server, "is closed").await;
    fs::remove_file(&pipe).unwrap();
    eventually(async || {
        assert!(!pipe.exists(), "a file has taken the pipe's place");
        server.status("").await["link_fault"]
            .to_string()
            .contains("is gone")
    })
    .await;

    server.stop(Signal::SIGTERM);
    let server = server_on(&deployment, &["--output", "./pipe"]);
    assert!(!pipe.exists());
    await_fault(&server, "is gone").await;
    fs::write(&pipe, "").unwrap();
    await_fault(&server, "is now a regular file").await;
    assert_eq!(fs::read(&pipe).unwrap(), b"");

    fs::remove_file(&pipe).unwrap();
    make_pipe(&pipe);
    let client = deployment.client(&["--input", "pipe"]);
    deployment.check_all(&client).await;
}

#[tokio::test]
async fn a_file_made_in_place_of_a_pipe_is_recorded_to_from_then_on() {
    let deployment = Deployment::new();
    let output = deployment.path("output");
    make_pipe(&output);
    server_on(&deployment, &["--output", "output"]).stop(Signal::SIGTERM);
    fs::remove_file(&output).unwrap();
    fs::write(&output, "").unwrap();
    // The second run makes the file itself.
    for _ in 0..2 {
        let server = server_on(&deployment, &["--output", "output"]);
        eventually(async || fs::metadata(&output).unwrap().len() > 0).await;
        server.stop(Signal::SIGTERM);
        fs::remove_file(&output).unwrap();
    }
}

#[test]
fn no_file_is_made_behind_a_dangling_link_or_for_a_serial_line() {
    let deployment = Deployment::new();
    symlink("modem", deployment.path("link")).unwrap();
    let calls: [(&[&str], &str); 2] = [
        (&["--output", "link"], "a link to modem"),
        (&["--output", "modem", "--baud", "9600"], "No such file"),
    ];
    for (flags, cause) in calls {
        let mut server = Daemon::start(deployment.command(SERVER, flags));
        let complaint = server.wait_for("--output ");
        assert!(complaint.contains(cause), "{complaint}");
        assert!(!deployment.path("modem").exists());
    }
}

#[tokio::test]
async fn both_ends_move_to_a_pipe_that_takes_the_place_of_what_they_had_open() {
    let deployment = Deployment::new();
    let [output, input, pipe] = ["output", "input", "pipe"].map(|name| deployment.path(name));
    make_pipe(&input);
    let _server = server_on(&deployment, &["--output", "output"]);
    let client = deployment.client(&["--input", "input"]);
    make_pipe(&pipe);
    for path in [output, input] {
        fs::remove_file(&path).unwrap();
        symlink(&pipe, &path).unwrap();
    }
    deployment.check_all(&client).await;
}

#[tokio::test]
async fn a_serial_line_gets_its_speed_each_time_it_is_plugged_in() {
    for (program, flag) in [(SERVER, "--output"), (CLIENT, "--input")] {
        let deployment = Deployment::new();
        let link = deployment.path("modem");
        let mut line = plug_in(&link);
        let mut command = deployment.command(program, &[flag, "modem"]);
        command.envs([("BDSERVE_BAUD", "57600"), ("BDCLIENT_BAUD", "57600")]);
        let mut daemon = Daemon::start(command);
        daemon.metrics = daemon.wait_for("metrics at ");
        for _ in 0..2 {
            let speed = || cfgetospeed(&tcgetattr(&line.slave).unwrap());
            eventually(async || speed() == BaudRate::B57600).await;
            fs::remove_file(&link).unwrap();
            drop(line);
            await_fault(&daemon, "modem").await;
            line = plug_in(&link);
        }
    }
}

#[test]
fn each_write_of_a_transport_stream_holds_whole_packets() {
    let deployment = Deployment::new();
    // A datagram socket keeps the bounds of each write, which a pipe would hide.
    let (near, far) = UnixDatagram::pair().unwrap();
    let flags = ["--output", "-", "--framing", "ts", "--rate", "100Mbps"];
    let mut command = deployment.command(SERVER, &flags);
    command.stdout(OwnedFd::from(near));
    let _server = Daemon::start(command);
    let mut bytes = [0; 1 << 16];
    for _ in 0..200 {
        let len = far.recv(&mut bytes).unwrap();
        assert!(len % 188 == 0 && bytes[0] == 0x47, "{len} bytes");
    }
}
