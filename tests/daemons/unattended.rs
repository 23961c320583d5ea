//! What happens around a server that nobody looks after: rotated logs, late mounts, many folders.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::{CLIENT, Daemon, Deployment, SERVER, eventually};

fn write_log(deployment: &Deployment, names: &[&str]) {
    let line =
        |name| format!("h - - [01/Jan/2020:00:00:00 +0000] \"GET /{name} HTTP/1.1\" 200 1\n");
    let lines: String = names.iter().map(|name| line(name).repeat(2)).collect();
    fs::write(deployment.path("log"), lines).unwrap();
}

#[tokio::test]
async fn a_log_that_is_shorter_empty_or_gone_takes_no_file_off_the_air() {
    let deployment = Deployment::new();
    let flags = ["--popularity", "log", "--min-requests", "2"];
    let files = async |server: &Daemon| server.status("").await["files"].as_u64().unwrap();
    write_log(&deployment, &["index.html", "s.css", "latin.txt"]);
    let (mut server, client) = (deployment.server(&flags), deployment.client(&[]));
    assert_eq!(files(&server).await, 3);

    write_log(&deployment, &["empty"]);
    server.signal(Signal::SIGHUP);
    client.await_file("empty", Some(b"")).await;
    assert_eq!(files(&server).await, 4);
    server.wait_for("restart with --repack");

    // A site generator removes a file, and writes it again later.
    write_log(&deployment, &[]);
    fs::remove_file(deployment.path("site/s.css")).unwrap();
    client.await_file("s.css", None).await;
    deployment.write("s.css", b"back");
    client.await_file("s.css", Some(b"back")).await;

    drop(server);
    fs::remove_file(deployment.path("log")).unwrap();
    let server = deployment.server(&flags);
    assert_eq!(files(&server).await, 4);
    write_log(&deployment, &["large.bin"]);
    eventually(async || files(&server).await == 5).await;

    drop(server);
    let server = deployment.server(&[&flags[..], &["--repack"]].concat());
    assert_eq!(files(&server).await, 1);
}

#[tokio::test]
async fn a_limit_that_is_new_applies_to_files_on_air_and_an_upgrade_drops_none() {
    let deployment = Deployment::new();
    let flags = ["--popularity", "log", "--min-requests", "2"];
    write_log(&deployment, &["index.html", "s.css"]);
    drop(deployment.server(&[]));
    assert_eq!(deployment.server(&flags).status("").await["files"], 2);
    // The first release kept no such record.
    let _ = fs::remove_file(deployment.path("bdserve/admitted"));
    write_log(&deployment, &["index.html"]);
    assert_eq!(deployment.server(&flags).status("").await["files"], 2);
}

#[tokio::test]
async fn a_service_waits_for_its_site_and_its_interface_and_says_so() {
    let deployment = Deployment::new();
    let service = |program, flags: &[&str]| {
        let mut command = deployment.command(program, flags);
        command.env("NOTIFY_SOCKET", deployment.path("no-manager"));
        let mut daemon = Daemon::start(command);
        daemon.metrics = daemon.wait_for("metrics at ");
        daemon
    };
    let shows = async |daemon: &Daemon, key: &str, text: &str| {
        let holds = |fault: &str| fault.contains(text);
        eventually(async || daemon.status("").await[key].as_str().is_some_and(holds)).await;
    };
    let server = service(SERVER, &["--pages", "mount/site"]);
    shows(&server, "update_fault", "cannot read --pages").await;
    fs::create_dir_all(deployment.path("mount/site")).unwrap();
    shows(&server, "update_fault", "holds no file").await;
    deployment.write("../mount/site/index.html", b"mounted");
    let client = deployment.client(&[]);
    client.await_file("", Some(b"mounted")).await;
    assert!(server.status("").await["update_fault"].is_null());
    drop((server, client));
    for program in [SERVER, CLIENT] {
        let mut daemon = service(program, &["--interface", "late0"]);
        daemon.wait_for("late0");
        shows(&daemon, "link_fault", "late0").await;
    }
}

#[tokio::test]
async fn only_the_folders_of_the_site_are_watched() {
    let deployment = Deployment::new();
    for number in 0..50 {
        deployment.write(&format!(".git/objects/{number}/x"), b"");
    }
    let (server, client) = (
        deployment.server(&["--rescan", "1h"]),
        deployment.client(&[]),
    );
    deployment.write("new/.cache/deep/x", b"");
    for content in [b"1", b"2"] {
        deployment.write("new/folder/file", content);
        client.await_file("new/folder/file", Some(content)).await;
    }
    fs::rename(deployment.path("site/new"), deployment.path("site/moved")).unwrap();
    for content in [b"3", b"4"] {
        deployment.write("moved/folder/file", content);
        client.await_file("moved/folder/file", Some(content)).await;
    }
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", server.id())).unwrap();
    let watches: usize = descriptors
        .filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok())
        .map(|about| about.matches("inotify wd:").count())
        .sum();
    // The root, docs, a b+c, noise, moved and moved/folder.
    assert_eq!(watches, 6);
}
