//! What `bdclient doctor` says of faults that need no root to stage.

use std::net::UdpSocket;
use std::time::Duration;

use crate::support::{CLIENT, Deployment};

#[test]
fn it_passes_a_good_broadcast_and_names_silence_a_wrong_key_and_a_wrong_secret() {
    let deployment = Deployment::new();
    let expect = |flags: &[&str], code, text| {
        let output = deployment
            .command(CLIENT, &[&["doctor", "--duration", "1s"], flags].concat())
            .output()
            .unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(
            output.status.code() == Some(code) && report.contains(text),
            "{report}"
        );
    };
    // A unicast address keeps it from trying other interfaces.
    let group = deployment.group().replace("239.255.66.1", "127.0.0.2");
    expect(&["--group", &group], 1, "no broadcast reaches this host");
    let _server = deployment.server(&["--rate", "1Mbps"]);
    expect(&[], 0, "format version 1");
    expect(&["--trust", &"ab".repeat(32)], 1, "wrong key");
    std::fs::write(deployment.path("secret"), "sesame").unwrap();
    expect(&["--secret-file", "secret"], 1, "is not encrypted");
}

/// Passes on to `client` the datagrams that `passes` accepts. It ends once the server is silent.
fn filter(client: String, passes: fn(&[u8]) -> bool) -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    socket
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 2000];
        while let Ok(len) = socket.recv(&mut buffer) {
            if passes(&buffer[..len]) {
                socket.send_to(&buffer[..len], &client).unwrap();
            }
        }
    });
    address
}

#[test]
fn it_agrees_with_a_mirror_on_a_link_that_lets_only_some_packets_through() {
    // The fourth byte is the kind: page, shard, root, beacon.
    type Case = (fn(&[u8]) -> bool, &'static str, &'static str);
    let cases: [Case; 9] = [
        (|packet| packet.len() + 28 <= 1280, "1500", "--mtu 1"),
        (|packet| packet.len() + 28 <= 1280, "1280", "will receive"),
        (
            |packet| ![2, 3].contains(&packet[3]),
            "1500",
            "no directory",
        ),
        (|packet| packet[3] != 2, "1500", "no directory"),
        (|packet| packet[3] != 3, "1500", "no directory"),
        (|packet| packet[3] != 1, "1500", "no page"),
        (|packet| packet[3] == 4, "1500", "problem"),
        (|packet| packet[3] != 4, "1500", "will receive"),
        (
            |packet| crc32fast::hash(&packet[..20]) % 10 >= 3,
            "1500",
            "will receive",
        ),
    ];
    let check = |(passes, mtu, text): Case| {
        let deployment = Deployment::new();
        let group = deployment.group().replace("239.255.66.1", "127.0.0.2");
        let _server = deployment.server(&[
            "--group",
            &filter(group.clone(), passes),
            "--mtu",
            mtu,
            "--rate",
            "4Mbps",
        ]);
        let run = |flags: &[&str]| {
            deployment
                .command(CLIENT, &[flags, &["--group", &group]].concat())
                .output()
                .unwrap()
        };
        let doctor = run(&["doctor", "--duration", "1s"]);
        let report = String::from_utf8_lossy(&doctor.stdout);
        assert!(report.contains(text), "no {text:?} in {report}");
        let patience = if doctor.status.success() {
            "100s"
        } else {
            "2s"
        };
        let mirror = run(&["--mirror", "copy", "--once", "--max-wait", patience]);
        assert_eq!(doctor.status.code(), mirror.status.code(), "{report}");
    };
    std::thread::scope(|threads| {
        cases
            .into_iter()
            .for_each(|case| drop(threads.spawn(move || check(case))))
    });
}
