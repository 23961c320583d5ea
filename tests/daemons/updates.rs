//! Changing the site while it is on air.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;

use crate::support::{CLIENT, Daemon, Deployment, SERVER, eventually, files_in};

#[tokio::test]
async fn edits_renames_additions_and_removals_reach_a_client() {
    let deployment = Deployment::new();
    let (_server, client) = (deployment.server(&[]), deployment.client(&[]));
    deployment.check_all(&client).await;
    deployment.write("s.css", b"in place");
    deployment.write(".latin.txt.swp", b"by rename");
    fs::rename(
        deployment.path("site/.latin.txt.swp"),
        deployment.path("site/latin.txt"),
    )
    .unwrap();
    deployment.write("new/folder/file", b"added");
    fs::remove_file(deployment.path("site/empty")).unwrap();
    client.await_file("s.css", Some(b"in place")).await;
    client.await_file("latin.txt", Some(b"by rename")).await;
    client.await_file("new/folder/file", Some(b"added")).await;
    client.await_file("empty", None).await;
}

#[tokio::test]
async fn a_file_that_is_open_for_writing_is_not_published_half_done() {
    let deployment = Deployment::new();
    let (_server, client) = (deployment.server(&[]), deployment.client(&[]));
    let mut file = fs::File::create(deployment.path("site/s.css")).unwrap();
    file.write_all(b"first half").unwrap();
    deployment.write("marker", b"later");
    client.await_file("marker", Some(b"later")).await;
    assert_eq!(
        client
            .get("s.css")
            .send()
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap(),
        deployment.files[1].1
    );
    file.write_all(b", second half").unwrap();
    drop(file);
    client
        .await_file("s.css", Some(b"first half, second half"))
        .await;
}

#[tokio::test]
async fn a_swapped_root_is_followed_and_a_missing_one_leaves_the_site_on_air() {
    let deployment = Deployment::new();
    symlink("site", deployment.path("current")).unwrap();
    let mut server = deployment.server(&["--pages", "current"]);
    let swap = |target| {
        symlink(target, deployment.path("link"))
            .and_then(|()| fs::rename(deployment.path("link"), deployment.path("current")))
            .unwrap()
    };
    swap("next");
    server.wait_for("on air until it is back");
    let client = deployment.client(&[]);
    deployment.check_all(&client).await;
    deployment.write("../next/index.html", b"second");
    client.await_file("", Some(b"second")).await;
    deployment.write("../next/index.html", b"third");
    client.await_file("", Some(b"third")).await;
    assert!(
        server
            .metric("bdserve_updates_total{result=\"failed\"}")
            .await
            >= 1.0
    );
}

#[tokio::test]
async fn sighup_and_the_rescan_find_what_no_watch_sees_and_new_figures_change_the_program() {
    let deployment = Deployment::new();
    fs::write(deployment.path("outside"), "one").unwrap();
    fs::hard_link(deployment.path("outside"), deployment.path("site/linked")).unwrap();
    let weigh = |file: &str| {
        fs::write(
            deployment.path("weights.csv"),
            format!("path,weight\n/{file},1000\n/s.css,1\n"),
        )
        .unwrap()
    };
    weigh("noise/19.bin");
    let (server, client) = (
        deployment.server(&["--popularity", "weights.csv", "--rescan", "1h"]),
        deployment.client(&[]),
    );
    fs::write(deployment.path("outside"), "two").unwrap();
    server.signal(Signal::SIGHUP);
    client.await_file("linked", Some(b"two")).await;
    let period = async || {
        server.status("files=20.bin").await["file_periods"][0]["period_seconds"]
            .as_f64()
            .unwrap()
    };
    let before = period().await;
    weigh("noise/20.bin");
    eventually(async || period().await < before / 2.0).await;
    drop(server);
    let _server = deployment.server(&["--rescan", "1s"]);
    fs::write(deployment.path("outside"), "three").unwrap();
    client.await_file("linked", Some(b"three")).await;
}

#[tokio::test]
async fn the_old_version_is_served_until_the_new_one_has_come_and_across_a_restart() {
    let deployment = Deployment::new();
    let (server, mut client) = (deployment.server(&[]), deployment.client(&[]));
    client.wait_for("is complete");
    deployment.check_all(&client).await;
    drop(server);
    let (name, old) = &deployment.files[6];
    deployment.write(
        name,
        &old.iter()
            .rev()
            .copied()
            .cycle()
            .take(4_000_000)
            .collect::<Vec<_>>(),
    );
    let server = deployment.server(&["--rate", "1Mbps"]);
    client.wait_for(&format!(
        "directory {} is complete",
        server.metric("bdserve_directory_version").await
    ));
    drop(server);
    eventually(async || {
        fs::metadata(deployment.path("bdclient/former")).is_ok_and(|file| file.len() > 100)
    })
    .await;
    let check = async |client: &crate::support::Daemon| {
        let response = client.get(name).send().await.unwrap();
        assert_eq!(response.headers()["x-cache"], "STALE");
        assert!(response.bytes().await.unwrap() == old);
    };
    check(&client).await;
    let newest = || fs::read(deployment.path("bdclient/newest")).unwrap();
    eventually(async || {
        fs::read(deployment.path("bdclient/directory"))
            .unwrap()
            .windows(64)
            .any(|window| newest().ends_with(window))
    })
    .await;
    drop(client);
    check(&deployment.client(&[])).await;
}

#[tokio::test]
async fn neither_sighup_nor_an_export_nor_a_restart_takes_a_half_built_site() {
    let deployment = Deployment::new();
    let mut server = deployment.server(&[]);
    let (first, rest) = deployment.files.split_at(3);
    fs::remove_dir_all(deployment.path("site/noise")).unwrap();
    for (name, _) in first.iter().chain(&rest[..4]) {
        fs::remove_file(deployment.path("site").join(name)).unwrap();
    }
    server.signal(Signal::SIGHUP);
    server.wait_for("stays on air as it was");
    drop(server);
    let server = deployment.server(&[]);
    for (name, content) in first {
        deployment.write(name, content);
    }
    server.signal(Signal::SIGHUP);
    let mut export = Daemon::start(deployment.command(SERVER, &["--export", "stick"]));
    export.wait_for("waiting for the running server");
    deployment.check_all(&deployment.client(&[])).await;
    deployment.write("added", b"by the rebuild");
    for (name, content) in rest {
        deployment.write(name, content);
    }
    export.wait_for("wrote ");
    deployment.succeeds(CLIENT, "--import stick --state-dir stuck --mirror carried");
    assert!(files_in(&deployment.path("carried")) == files_in(&deployment.path("site")));
}
