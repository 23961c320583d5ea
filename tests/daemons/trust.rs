//! Keys and secrets.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::support::{Deployment, SERVER};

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

#[tokio::test]
async fn no_link_or_copy_puts_the_key_or_the_secret_on_air() {
    let deployment = Deployment::new();
    // The site lies inside the state folder, and the secret inside the site.
    let path = |name: &str| deployment.path(name);
    let secret = "a long passphrase, not to be guessed";
    deployment.write("secret", format!("{secret}\n").as_bytes());
    let flags = ["--state-dir", ".", "--secret-file", "site/secret"];
    let made = deployment
        .command(SERVER, &[&flags[..], &["--print-key"]].concat())
        .output();
    assert!(made.unwrap().status.success());
    let key = fs::read(path("key")).unwrap();
    fs::hard_link(path("key"), path("site/hard")).unwrap();
    symlink("../key", path("site/soft")).unwrap();
    symlink("..", path("site/up")).unwrap();
    deployment.write("copy", &key);
    // It straddles two pages.
    deployment.write("backup.tar", &[&[0; 32_730][..], &key, &[0; 99]].concat());
    deployment.write("settings", format!("SECRET={secret};").as_bytes());
    let mut server = deployment.server(&flags);
    let client = deployment.client(&["--secret-file", "site/secret"]);
    server.wait_for("hard holds the signing key or the secret");
    deployment.check_all(&client).await;
    assert_eq!(server.status("").await["files"], deployment.files.len());

    // The next secret is put in place before a restart, and the one in use is kept beside it.
    fs::rename(path("site/secret"), path("site/secret.old")).unwrap();
    deployment.write("secret", b"short");
    deployment.write("secret.copy", b"short\r\n");
    deployment.write("story", b"a short story");
    client.await_file("story", Some(b"a short story")).await;
    assert_eq!(server.status("").await["files"], deployment.files.len() + 1);
}

#[test]
fn a_new_key_is_announced_and_an_old_one_is_not() {
    let deployment = Deployment::new();
    let print = || deployment.command(SERVER, &["--print-key"]).output();
    let (first, second) = (print().unwrap(), print().unwrap());
    let remark = String::from_utf8_lossy(&first.stderr);
    assert!(remark.contains("made a new key in bdserve"), "{remark}");
    assert_eq!((first.stdout, second.stderr), (second.stdout, Vec::new()));
}
