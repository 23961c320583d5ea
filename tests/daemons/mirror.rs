//! The site as plain files.

use std::fs;
use std::process::Output;

use nix::sys::signal::Signal;

use crate::support::{CLIENT, Daemon, Deployment, eventually, files_in, tree};

const ONCE: [&str; 5] = ["--mirror", "copy", "--once", "--cache-size", "0"];

fn once(deployment: &Deployment, more: &[&str]) -> (Option<i32>, String) {
    let Output { status, stderr, .. } = deployment
        .command(CLIENT, &[&ONCE, more].concat())
        .output()
        .unwrap();
    (status.code(), String::from_utf8_lossy(&stderr).into())
}

#[tokio::test]
async fn once_copies_the_site_mends_it_and_removes_only_what_it_wrote() {
    let deployment = Deployment::new();
    let server = deployment.server(&[]);
    let (site, copy) = (deployment.path("site"), deployment.path("copy"));
    // The port is taken, which `--once` does not mind.
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    assert_eq!(
        once(
            &deployment,
            &["--listen", &taken.local_addr().unwrap().to_string()]
        )
        .0,
        Some(0)
    );
    assert!(tree(&copy) == files_in(&site) && !copy.join(".bdisk-partial").exists());

    drop(server);
    fs::write(copy.join("noise/mine"), "mine").unwrap();
    fs::write(copy.join("noise/2.bin"), "edited").unwrap();
    fs::write(copy.join("s.css"), "p { color: pink }").unwrap();
    ["noise", "docs"]
        .iter()
        .for_each(|folder| fs::remove_dir_all(site.join(folder)).unwrap());
    let _server = deployment.server(&[]);
    assert_eq!(once(&deployment, &[]).0, Some(0));
    let mut expected = files_in(&site);
    expected.extend([
        ("noise/mine".into(), b"mine".into()),
        ("noise/2.bin".into(), b"edited".into()),
    ]);
    assert!(tree(&copy) == expected && !copy.join("docs").exists());
}

#[tokio::test]
async fn once_fails_and_says_why_unless_it_holds_what_is_on_air() {
    let deployment = Deployment::new();
    let server = deployment.server(&[]);
    deployment.write("../copy/s.css/in/the way", b"");
    let (code, log) = once(&deployment, &[]);
    assert!(
        code == Some(1) && log.contains("1 of 27 files are missing or old, among them s.css"),
        "{log}"
    );
    fs::remove_file(deployment.path("copy/s.css/in/the way")).unwrap();
    assert_eq!(once(&deployment, &[]).0, Some(0));
    drop(server);
    let (code, log) = once(&deployment, &["--max-wait", "300ms"]);
    assert!(
        code == Some(1) && log.contains("no trusted server was heard"),
        "{log}"
    );
    let mut waiting = Daemon::start(deployment.command(CLIENT, &ONCE));
    waiting.wait_for("listening to");
    assert_eq!(waiting.stop(Signal::SIGTERM).code(), Some(1));
}

#[tokio::test]
async fn a_mirror_that_is_killed_again_and_again_shows_only_whole_files_and_follows_updates() {
    let deployment = Deployment::new();
    let _server = deployment.server(&["--rate", "4Mbps"]);
    let (site, copy) = (deployment.path("site"), deployment.path("copy"));
    let (flags, whole) = (
        ["--mirror", "copy", "--cache-size", "20000"],
        files_in(&site),
    );
    let shown = || {
        let mut files = tree(&copy);
        files.retain(|name, _| !name.starts_with(".bdisk-partial"));
        files
    };
    for milliseconds in (0..200).step_by(20) {
        // The mirror has every file to write again, and is killed soon after the first has appeared.
        for name in shown().keys() {
            fs::remove_file(copy.join(name)).unwrap();
        }
        let client = deployment.client(&flags);
        eventually(async || !shown().is_empty()).await;
        tokio::time::sleep(std::time::Duration::from_millis(milliseconds)).await;
        client.stop(Signal::SIGKILL);
        let shown = shown();
        assert!(!shown.is_empty());
        assert!(shown.iter().all(|(name, content)| whole[name] == *content));
    }
    let _client = deployment.client(&flags);
    eventually(async || tree(&copy) == whole).await;
    deployment.write("large.bin", &[&deployment.files[6].1[..], b"more"].concat());
    fs::remove_dir_all(site.join("noise")).unwrap();
    eventually(async || tree(&copy) == files_in(&site)).await;
}
