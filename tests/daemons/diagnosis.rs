//! What a running client's `/status.json` says of faults that need no root to stage.

use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{Daemon, Deployment, PATIENCE, SERVER, copy_folder, eventually};

/// Changes a datagram on its way, and says whether it arrives.
type Fault = fn(&mut [u8]) -> bool;

/// A server and a client, with a relay between them whose fault can be mended.
struct FaultyLink {
    client: Daemon,
    fault: Arc<Mutex<Fault>>,
    _server: Daemon,
    _deployment: Deployment,
}

impl FaultyLink {
    fn start(fault: Fault) -> FaultyLink {
        let deployment = Deployment::new();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let entry = socket.local_addr().unwrap().to_string();
        let exit = deployment.group().replace("239.255.66.1", "127.0.0.2");
        let link = FaultyLink {
            _server: deployment.server(&["--group", &entry, "--rate", "1Mbps"]),
            client: deployment.client(&["--group", &exit]),
            fault: Arc::new(Mutex::new(fault)),
            _deployment: deployment,
        };
        let fault = link.fault.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 2000];
            while let Ok(len) = socket.recv(&mut buffer) {
                let passes = *fault.lock().unwrap();
                if passes(&mut buffer[..len]) {
                    socket.send_to(&buffer[..len], &exit).unwrap();
                }
            }
        });
        link
    }

    fn mend(&self) {
        *self.fault.lock().unwrap() = |_| true;
    }
}

/// Waits until the only finding has this `code`, and `advice` in its remedy.
async fn await_finding(client: &Daemon, code: &str, advice: &str) {
    let started = std::time::Instant::now();
    loop {
        let diagnosis = client.status("").await["diagnosis"].take();
        if let [finding] = &diagnosis.as_array().unwrap()[..]
            && finding["code"] == code
            && finding["remedy"].as_str().unwrap().contains(advice)
        {
            return;
        }
        assert!(started.elapsed() < PATIENCE, "no {code} in {diagnosis}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn await_health(client: &Daemon) {
    eventually(async || {
        let status = client.status("").await;
        status["signal"] == true && status["key"] != Value::Null && status["diagnosis"] == json!([])
    })
    .await;
}

#[tokio::test]
async fn a_faulty_link_is_named_until_it_is_mended() {
    // The third byte is the format version, and the fourth the kind: page, shard, root, beacon.
    let other_version: Fault = |packet| {
        packet[2] = 9;
        true
    };
    let damage: Fault = |packet| {
        packet[30] ^= 1;
        true
    };
    let cases: [(Fault, &str, &str); 7] = [
        (|_| false, "nothing_heard", "--group"),
        (other_version, "format_version", "same release"),
        (damage, "damaged_packets", "rewrites"),
        (
            |packet| packet.len() + 28 <= 1280,
            "large_packets_blocked",
            "--mtu",
        ),
        (|packet| packet[3] != 1, "large_packets_blocked", "--mtu"),
        (|packet| packet[3] != 2, "directory_blocked", "filter"),
        (
            |packet| crc32fast::hash(&packet[..20]) % 100 >= 61,
            "heavy_loss",
            "--expect-loss",
        ),
    ];
    // All the links run at once, since each takes its client some seconds to judge.
    let links = cases.map(|(fault, ..)| FaultyLink::start(fault));
    for (link, (_, code, advice)) in links.iter().zip(cases) {
        await_finding(&link.client, code, advice).await;
        link.mend();
    }
    for link in &links {
        await_health(&link.client).await;
    }
}

#[tokio::test]
async fn a_wrong_key_and_a_wrong_missing_or_needless_secret_are_named() {
    let plain = Deployment::new();
    let sealed = Deployment::new();
    std::fs::write(plain.path("secret"), "sesame").unwrap();
    std::fs::write(sealed.path("secret"), "sesame").unwrap();
    std::fs::write(sealed.path("other"), "barley").unwrap();
    let _plain_server = plain.server(&["--rate", "1Mbps"]);
    let _sealed_server = sealed.server(&["--rate", "1Mbps", "--secret-file", "secret"]);
    let wrong_key = plain.client(&["--state-dir", "a", "--trust", &"ab".repeat(32)]);
    let needless = plain.client(&["--state-dir", "b", "--secret-file", "secret"]);
    let wrong_secret = sealed.client(&["--state-dir", "a", "--secret-file", "other"]);
    let missing = sealed.client(&["--state-dir", "b"]);
    await_finding(&wrong_key, "wrong_key", &plain.public_key()).await;
    await_finding(&needless, "needless_secret", "both ends").await;
    await_finding(&wrong_secret, "wrong_secret", "--secret-file").await;
    await_finding(&missing, "missing_secret", "--secret-file").await;
}

#[tokio::test]
async fn a_foreign_broadcast_is_blamed_only_while_the_right_one_is_absent() {
    let deployment = Deployment::new();
    let _foreign = deployment.server(&["--state-dir", "foreign", "--rate", "2Mbps"]);
    let client = deployment.client(&["--trust", &deployment.public_key()]);
    await_finding(&client, "wrong_key", "--trust").await;
    let _own = deployment.server(&["--rate", "500kbps"]);
    await_health(&client).await;
}

#[tokio::test]
async fn a_server_that_went_back_to_an_older_directory_is_named() {
    let deployment = Deployment::new();
    deployment.server(&[]).stop(Signal::SIGTERM);
    copy_folder(&deployment.path("bdserve"), &deployment.path("old"));
    // The server's next directory comes from far in the future.
    let version = deployment.path("bdserve/version");
    let saved = std::fs::read_to_string(&version).unwrap();
    let first_line = saved.lines().next().unwrap();
    std::fs::write(version, format!("{first_line}\n9000000000000\n")).unwrap();
    deployment.write("new.txt", b"new");
    let server = deployment.server(&["--rate", "1Mbps"]);
    let client = deployment.client(&[]);
    await_health(&client).await;
    drop(server);
    let _old = deployment.server(&["--rate", "1Mbps", "--state-dir", "old"]);
    await_finding(&client, "older_directory", "clock").await;
}

#[tokio::test]
async fn an_input_is_diagnosed_too_and_a_recording_still_after_its_end() {
    let deployment = Deployment::new();
    let recorder = Daemon::start(deployment.command(SERVER, &["--output", "recording"]));
    let recording = deployment.path("recording");
    eventually(async || recording.metadata().is_ok_and(|file| file.len() > 50_000)).await;
    drop(recorder);
    nix::unistd::mkfifo(&deployment.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let _writer = std::fs::File::options()
        .read(true)
        .write(true)
        .open(deployment.path("pipe"));
    let wrong_key = deployment.client(&["--input", "recording", "--trust", &"ab".repeat(32)]);
    let silent = deployment.client(&["--input", "pipe", "--state-dir", "other"]);
    await_finding(&silent, "nothing_heard", "--baud").await;
    eventually(async || wrong_key.status("").await["link_fault"] != Value::Null).await;
    await_finding(&wrong_key, "wrong_key", &deployment.public_key()).await;
}
