//! What survives when a daemon stops.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::support::{
    CLIENT, Deployment, SERVER, copy_folder, eventually, files_in, folder_bytes, tree,
};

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
    client
        .await_file("s.css", Some(&deployment.files[1].1))
        .await;
    deployment.check_all(&client).await;
}

#[tokio::test]
async fn a_damaged_page_is_received_again() {
    let deployment = Deployment::new();
    let (_server, mut client) = (deployment.server(&[]), deployment.client(&[]));
    client.wait_for("is complete");
    deployment.check_all(&client).await;
    drop(client);
    for page in fs::read_dir(deployment.path("bdclient/cache"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let mut bytes = fs::read(&page).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(page, bytes).unwrap();
    }
    let mut client = deployment.client(&[]);
    deployment.check_all(&client).await;
    client.wait_for("damaged");
}

#[tokio::test]
async fn a_response_waits_for_a_piece_that_was_lost_and_breaks_off_if_it_never_comes() {
    let deployment = Deployment::new();
    let (server, client) = (
        deployment.server(&[]),
        deployment.client(&["--max-wait", "2s"]),
    );
    let cache = deployment.path("bdclient/cache");
    eventually(async || folder_bytes(&cache) == folder_bytes(&deployment.path("bdserve/pages")))
        .await;
    server.stop(Signal::SIGKILL);
    let large = &deployment.files[6].1;
    let (last_piece, _) = tree(&cache)
        .into_iter()
        .find(|(_, page)| page.ends_with(&large[large.len() - 100..]))
        .unwrap();
    fs::remove_file(cache.join(last_piece)).unwrap();
    let response = client.get("large.bin").send().await.unwrap();
    assert!(response.status() != 200 || response.bytes().await.is_err());
    let _server = deployment.server(&[]);
    client.await_file("large.bin", Some(large)).await;
}

#[tokio::test]
async fn the_server_packs_a_damaged_page_again_without_a_restart() {
    let deployment = Deployment::new();
    let mut server = deployment.server(&[]);
    for page in files_in(&deployment.path("bdserve/pages")).into_keys() {
        fs::write(deployment.path("bdserve/pages").join(page), "rubbish").unwrap();
    }
    server.wait_for("packing that page again");
    deployment.check_all(&deployment.client(&[])).await;
}

#[tokio::test]
async fn a_copied_cache_is_used_and_a_state_folder_serves_one_process() {
    let deployment = Deployment::new();
    let (server, client) = (deployment.server(&[]), deployment.client(&[]));
    deployment.check_all(&client).await;
    eventually(async || deployment.path("bdclient/newest").exists()).await;
    for (program, name) in [(SERVER, "bdserve"), (CLIENT, "bdclient")] {
        let second = deployment.command(program, &[]).output().unwrap();
        assert!(
            String::from_utf8_lossy(&second.stderr)
                .contains(&format!("using the state folder {name}"))
        );
    }
    drop((server, client));
    copy_folder(&deployment.path("bdclient"), &deployment.path("other"));
    deployment
        .check_all(&deployment.client(&["--state-dir", "other", "--max-wait", "0"]))
        .await;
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

/// `tests/golden/update-1` is a client with a mirror, stopped while it awaited a new `long.txt`.
#[tokio::test]
async fn an_update_and_a_mirror_in_format_1_open_whole() {
    let (deployment, golden) = (
        Deployment::new(),
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden"),
    );
    copy_folder(
        &golden.join("update-1/bdclient"),
        &deployment.path("bdclient"),
    );
    copy_folder(&golden.join("state-1/site"), &deployment.path("copy"));
    // The ledger names its mirror by the hash of its path, after the first line.
    let mirror = deployment.path("copy").canonicalize().unwrap();
    let mut ledger = fs::read(deployment.path("bdclient/mirror")).unwrap();
    ledger[15..47].copy_from_slice(
        bdisk_protocol::ObjectId::of(mirror.as_os_str().as_encoded_bytes()).as_bytes(),
    );
    fs::write(deployment.path("bdclient/mirror"), ledger).unwrap();
    let client = deployment.client(&[
        "--group",
        "239.255.66.2:17468",
        "--mirror",
        "copy",
        "--max-wait",
        "0",
    ]);
    let response = client.get("long.txt").send().await.unwrap();
    assert_eq!(response.headers()["x-cache"], "STALE");
    assert_eq!(
        response.bytes().await.unwrap(),
        fs::read(mirror.join("long.txt")).unwrap()
    );
    eventually(async || client.metric("bdclient_mirror_missing_files").await == 1.0).await;
    // The ledger has been written anew by now, with the files that it still owns.
    let kept = fs::read(deployment.path("bdclient/mirror")).unwrap();
    assert!(kept.windows(8).any(|name| name == b"long.txt"));
}
