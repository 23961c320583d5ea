//! Keys and secrets.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::Deployment;

#[tokio::test]
async fn a_secret_lets_in_only_those_who_have_it_and_each_mistake_is_named() {
    let deployment = Deployment::new();
    for (name, secret) in [
        ("secret", "sesame"),
        ("same", "sesame\r\n"),
        ("wrong", "barley"),
    ] {
        fs::write(deployment.path(name), secret).unwrap();
    }
    let server = deployment.server(&["--secret-file", "secret"]);
    deployment
        .check_all(&deployment.client(&["--secret-file", "same"]))
        .await;
    let mut wrong = deployment.client(&["--secret-file", "wrong", "--state-dir", "other"]);
    wrong.wait_for("the secret is wrong");
    assert!(
        wrong
            .metric("bdclient_packets_rejected_total{reason=\"secret\"}")
            .await
            > 0.0
    );
    deployment.client(&[]).wait_for("it is encrypted");
    drop(server);
    let _plain = deployment.server(&[]);
    deployment
        .client(&["--secret-file", "secret"])
        .wait_for("it is not encrypted");
    assert_eq!(
        fs::metadata(deployment.path("bdserve/key"))
            .unwrap()
            .permissions()
            .mode()
            & 0o077,
        0
    );
}

#[tokio::test]
async fn a_server_with_another_key_is_ignored_until_it_is_trusted() {
    let deployment = Deployment::new();
    let (_server, mut client) = (deployment.server(&[]), deployment.client(&[]));
    client.wait_for("is complete");
    deployment.write("../rival/index.html", b"rival");
    let _rival = deployment.server(&[
        "--pages",
        "rival",
        "--state-dir",
        "rival-state",
        "--rate",
        "1Mbps",
    ]);
    let key = client.wait_for("restart with --trust ");
    deployment.check_all(&client).await;
    drop(client);
    deployment
        .client(&["--trust", &key])
        .await_file("", Some(b"rival"))
        .await;
}
