//! What survives when a daemon stops.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::support::{Deployment, SERVER, folder_bytes};

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

#[tokio::test]
async fn both_stop_cleanly_and_the_client_serves_its_cache_with_the_server_off() {
    let deployment = Deployment::new();
    let (server, mut client) = (deployment.server(&[]), deployment.client(&[]));
    client.wait_for("is complete");
    deployment.check_all(&client).await;
    assert!(server.stop(Signal::SIGTERM).success() && client.stop(Signal::SIGINT).success());
    let client = deployment.client(&[]);
    deployment.check_all(&client).await;
    assert_eq!(
        client
            .metric("bdclient_requests_total{result=\"miss\"}")
            .await,
        0.0
    );
    drop(client);
    let _smaller = deployment.client(&["--cache-size", "40000"]);
    assert!((1..=40_000).contains(&folder_bytes(&deployment.path("bdclient/cache"))));
}

#[tokio::test]
async fn a_client_follows_a_server_that_comes_back_with_an_edit() {
    let mut deployment = Deployment::new();
    let (server, client) = (deployment.server(&[]), deployment.client(&[]));
    deployment.check_all(&client).await;
    server.stop(Signal::SIGKILL);
    deployment.files[1].1 = b"p { color: plum }".to_vec();
    deployment.write(&deployment.files[1].0, &deployment.files[1].1);
    let server = deployment.server(&[]);
    let mut client = client;
    client.wait_for(&format!(
        "directory {} is complete",
        server.metric("bdserve_directory_version").await
    ));
    deployment.check_all(&client).await;
}

#[tokio::test]
async fn a_damaged_page_is_received_again() {
    let deployment = Deployment::new();
    let (_server, mut client) = (deployment.server(&[]), deployment.client(&[]));
    client.wait_for("is complete");
    deployment.check_all(&client).await;
    drop(client);
    // A large file's later pieces are read only once its response has begun, so they stay whole here.
    for page in fs::read_dir(deployment.path("bdclient/cache"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let mut bytes = fs::read(&page).unwrap();
        if !bytes.windows(9).any(|window| window == b"large.bin") {
            *bytes.last_mut().unwrap() ^= 1;
            fs::write(page, bytes).unwrap();
        }
    }
    let mut client = deployment.client(&[]);
    deployment.check_all(&client).await;
    client.wait_for("damaged");
}

/// The folders in `tests/golden/state-1` were written by the first release, and never change.
#[tokio::test]
async fn state_in_format_1_opens_whole() {
    let (deployment, golden) = (
        Deployment::new(),
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/state-1"),
    );
    copy_folder(&golden, &deployment.path("old"));
    let flags = [
        "--pages",
        "old/site",
        "--state-dir",
        "old/bdserve",
        "--page-size",
        "1KiB",
    ];
    let run = |more: &[&str]| {
        deployment
            .command(SERVER, &[&flags, more].concat())
            .output()
            .unwrap()
    };
    let trusted = fs::read_to_string(golden.join("bdclient/trusted")).unwrap();
    assert!(trusted.ends_with(&String::from_utf8(run(&["--print-key"]).stdout).unwrap()));
    let planned = run(&["--plan", "--json"]);
    assert_eq!(String::from_utf8_lossy(&planned.stderr), "");
    let plan: serde_json::Value = serde_json::from_slice(&planned.stdout).unwrap();
    let pages = plan["pages"].as_array().unwrap();
    assert!(pages.iter().all(|page| {
        golden
            .join("bdserve/pages")
            .join(page["id"].as_str().unwrap())
            .exists()
    }));

    let group = trusted.lines().nth(1).unwrap().split(' ').next().unwrap();
    let client = deployment.client(&[
        "--state-dir",
        "old/bdclient",
        "--group",
        group,
        "--max-wait",
        "0",
    ]);
    for name in ["index.html", "long.txt"] {
        assert_eq!(
            client
                .get(name)
                .send()
                .await
                .unwrap()
                .bytes()
                .await
                .unwrap(),
            fs::read(golden.join("site").join(name)).unwrap()
        );
    }
}
