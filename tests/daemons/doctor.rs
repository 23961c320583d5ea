//! What `bdclient doctor` says of faults that need no root to stage.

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
