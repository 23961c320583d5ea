//! Sticks that come in the wrong order, and exports and imports that meet a fault.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::support::{CLIENT, Daemon, Deployment, SERVER, files_in, tree};

/// No server is running, so a file that is not on disk gives 504.
const DEAF: [&str; 2] = ["--max-wait", "1s"];
const MIRROR: &str = "--mirror copy --cache-size 0";

impl Deployment {
    /// A whole export, and two of changes. Each patches the large file and replaces a small one.
    fn with_three_sticks() -> Deployment {
        let mut deployment = Deployment::new();
        let exports = ["march", "april --since march", "may --since april"];
        for (index, export) in exports.iter().enumerate() {
            deployment.edit();
            let (name, content) = &mut deployment.files[20 + index];
            content.reverse();
            let (name, content) = (name.clone(), content.clone());
            deployment.write(&name, &content);
            deployment.succeeds(SERVER, &format!("--export {export}"));
        }
        deployment
    }

    fn mirror_is_whole(&self) -> bool {
        tree(&self.path("copy")) == files_in(&self.path("site"))
    }

    fn kept_exports(&self) -> usize {
        fs::read_dir(self.path("bdserve/exported")).unwrap().count()
    }
}

/// Fills every second file with zeros, and keeps its length and its links.
fn zero_half(folder: &Path) {
    for (name, content) in files_in(folder).iter().step_by(2) {
        fs::write(folder.join(name), vec![0; content.len()]).unwrap();
    }
}

#[tokio::test]
async fn an_import_mends_damaged_pages_and_a_running_client_has_them_mended_too() {
    let deployment = Deployment::new();
    deployment.succeeds(SERVER, "--export whole");
    deployment.succeeds(CLIENT, "--import whole");
    zero_half(&deployment.path("bdclient/cache"));
    deployment.succeeds(CLIENT, "--import whole");
    let client = deployment.client(&DEAF);
    deployment.check_all(&client).await;
    zero_half(&deployment.path("bdclient/cache"));
    deployment.succeeds(CLIENT, "--import whole");
    drop(client);
    deployment.check_all(&deployment.client(&DEAF)).await;
}

#[test]
fn a_stick_that_comes_too_early_changes_nothing() {
    let deployment = Deployment::with_three_sticks();
    deployment.succeeds(CLIENT, "--import march --mirror copy");
    let held = || ["copy", "bdclient/cache"].map(|name| tree(&deployment.path(name)));
    let before = held();
    deployment.refuses(CLIENT, "--import may --mirror copy", "--since first");
    assert!(held() == before);
    deployment.succeeds(CLIENT, "--import april --mirror copy");
    deployment.succeeds(CLIENT, "--import may --mirror copy");
    assert!(deployment.mirror_is_whole());
}

#[tokio::test]
async fn sticks_in_any_order_and_then_in_their_own_bring_a_receiver_to_the_newest() {
    let deployment = Deployment::with_three_sticks();
    for order in [
        "march may april",
        "april march may",
        "april may march",
        "may march april",
        "may april march",
    ] {
        let sticks = || order.split(' ').chain(["april"]);
        let client = deployment.client(&DEAF);
        for stick in sticks() {
            deployment.call(CLIENT, &format!("--import {stick}"));
            deployment.call(
                CLIENT,
                &format!("--import {stick} --state-dir other {MIRROR}"),
            );
        }
        deployment.succeeds(CLIENT, "--import may");
        deployment.succeeds(CLIENT, &format!("--import may --state-dir other {MIRROR}"));
        deployment.check_all(&client).await;
        assert!(deployment.mirror_is_whole(), "{order}");
        drop(client);
        for folder in ["bdclient", "other", "copy"] {
            fs::remove_dir_all(deployment.path(folder)).unwrap();
        }
    }
}

#[tokio::test]
async fn older_sticks_fill_a_receiver_that_has_lost_what_the_changes_build_on() {
    let deployment = Deployment::with_three_sticks();
    for flags in [
        "--state-dir bdclient",
        &format!("--state-dir other {MIRROR}"),
    ] {
        for stick in ["march", "april", "may"] {
            deployment.succeeds(CLIENT, &format!("--import {stick} {flags}"));
        }
        for folder in ["bdclient/cache", "bdclient/spool", "copy"] {
            if flags.contains("other") == (folder == "copy") {
                fs::remove_dir_all(deployment.path(folder)).unwrap();
            }
        }
        deployment.refuses(CLIENT, &format!("--import may {flags}"), "--since first");
        deployment.refuses(CLIENT, &format!("--import april {flags}"), "--since first");
        for stick in ["march", "april"] {
            let import = format!("--import {stick} {flags}");
            deployment.refuses(CLIENT, &import, "import the later exports again");
        }
        deployment.succeeds(CLIENT, &format!("--import may {flags}"));
    }
    assert!(deployment.mirror_is_whole());
    assert!(!deployment.path("other/shelf").exists());
    deployment.check_all(&deployment.client(&DEAF)).await;
}

/// Makes every write to a file fail from now on, or work again.
fn limit_file_size(daemon: &Daemon, limit: &str) {
    let flag = format!("--fsize={limit}:");
    let mut command = std::process::Command::new("prlimit");
    let status = command
        .args(["--pid", &daemon.id().to_string(), &flag])
        .status();
    assert!(status.unwrap().success());
}

#[tokio::test]
async fn an_import_into_a_client_that_cannot_write_fails_and_works_once_it_can() {
    let deployment = Deployment::new();
    deployment.succeeds(SERVER, "--export whole");
    // A write beyond the limit must fail, and not end the process.
    let flags = [
        &["-c", "trap '' XFSZ; exec \"$@\"", "sh", CLIENT],
        &DEAF[..],
    ]
    .concat();
    let mut client = Daemon::start(deployment.command("/bin/sh", &flags));
    client.wait_for("serving the site at ");
    limit_file_size(&client, "0");
    let mut import = Daemon::start(deployment.command(CLIENT, &["--import", "whole"]));
    let fault = import.wait_for("bdclient: --import");
    assert!(
        fault.contains("File too large") && !fault.contains("requested files"),
        "{fault}"
    );
    limit_file_size(&client, "unlimited");
    deployment.succeeds(CLIENT, "--import whole");
    drop(client);
    deployment.check_all(&deployment.client(&DEAF)).await;
}

#[test]
fn failed_exports_leave_nothing_and_push_out_no_good_one() {
    let mut deployment = Deployment::with_three_sticks();
    deployment.edit();
    // No part can take this name.
    fs::create_dir_all(deployment.path("stick/june.2/taken")).unwrap();
    deployment.write("film", &deployment.files[6].1.repeat(8));
    for _ in 0..4 {
        deployment.refuses(SERVER, "--export stick/june --split 1MB", "cannot write");
    }
    assert_eq!(deployment.kept_exports(), 3);
    assert!(tree(&deployment.path("stick")).is_empty());
    // The base of an export stays, however often it is used.
    for _ in 0..5 {
        deployment.succeeds(SERVER, "--export june --since may");
    }
}

#[test]
fn an_export_removes_the_drafts_of_interrupted_ones_and_no_other_file() {
    let deployment = Deployment::new();
    fs::create_dir(deployment.path("stick")).unwrap();
    for (name, content) in [
        (".bdisk-draft-a1B2c3", "any part"),
        (
            ".exporta1B2c3",
            "bdisk export 1\nas an earlier release left it",
        ),
        (".exportconfig", "the operator's"),
        (".bdisk-draft-in-use", "another export's"),
    ] {
        fs::write(deployment.path("stick").join(name), content).unwrap();
    }
    let in_use = File::open(deployment.path("stick/.bdisk-draft-in-use")).unwrap();
    in_use.lock().unwrap();
    deployment.succeeds(SERVER, "--export stick/site");
    let left: Vec<_> = tree(&deployment.path("stick")).into_keys().collect();
    assert_eq!(
        left,
        [".bdisk-draft-in-use", ".exportconfig", "site"].map(Path::new)
    );
}

#[test]
fn an_export_in_the_place_of_its_base_is_whole() {
    let mut deployment = Deployment::new();
    deployment.succeeds(SERVER, "--export stick");
    for base in ["stick", "./stick", "copy-of-stick"] {
        fs::copy(deployment.path("stick"), deployment.path("copy-of-stick")).unwrap();
        deployment.edit();
        deployment.succeeds(SERVER, &format!("--export stick --since {base}"));
        deployment.succeeds(CLIENT, &format!("--import stick {MIRROR}"));
        assert!(deployment.mirror_is_whole());
        for folder in ["bdclient", "copy"] {
            fs::remove_dir_all(deployment.path(folder)).unwrap();
        }
    }
}

#[test]
fn an_export_packs_damaged_pages_again_with_or_without_a_running_server() {
    let deployment = Deployment::new();
    deployment.succeeds(SERVER, "--export first");
    zero_half(&deployment.path("bdserve/pages"));
    deployment.succeeds(SERVER, "--export alone");
    // At this rate, the server would not find the damage by itself for hours.
    let _server = deployment.server(&["--rate", "1kbps"]);
    zero_half(&deployment.path("bdserve/pages"));
    deployment.succeeds(SERVER, "--export beside");
    for stick in ["alone", "beside"] {
        deployment.succeeds(
            CLIENT,
            &format!("--import {stick} --state-dir {stick}.state"),
        );
    }
}

#[test]
fn an_export_beside_a_server_does_not_wait_for_a_file_that_keeps_changing() {
    let deployment = Deployment::new();
    deployment.write("log", b"whole\n");
    let _server = deployment.server(&[]);
    let is_exported = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let path = deployment.path("site/log");
            let mut log = File::options().append(true).open(path).unwrap();
            let started = Instant::now();
            while !is_exported.load(Ordering::Relaxed) {
                assert!(started.elapsed().as_secs() < 60, "the export still waits");
                log.write_all(b"more\n").unwrap();
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        deployment.write("notice", b"new");
        let (is_done, log) = deployment.call(SERVER, "--export stick");
        is_exported.store(true, Ordering::Relaxed);
        writer.join().unwrap();
        assert!(is_done, "{log}");
    });
    deployment.succeeds(CLIENT, "--import stick --mirror copy");
    assert_eq!(fs::read(deployment.path("copy/notice")).unwrap(), b"new");
    assert!(
        fs::read(deployment.path("copy/log"))
            .unwrap()
            .starts_with(b"whole\n")
    );
}

#[tokio::test]
async fn an_export_does_not_wait_for_a_slow_link_to_air_the_last_update() {
    let deployment = Deployment::new();
    let mut server = deployment.server(&["--rate", "8kbps"]);
    // This update stays on air for many minutes before the next may follow.
    deployment.write(
        "film",
        &Vec::from_iter(deployment.files[6].1.iter().map(|byte| !byte)),
    );
    server.wait_for("is on air, with");
    deployment.write("notice", b"new");
    let mut export =
        Daemon::start(deployment.command(SERVER, &["--export", "stick", "--rate", "8kbps"]));
    export.wait_for("wrote ");
    deployment.succeeds(CLIENT, "--import stick --mirror copy");
    assert_eq!(fs::read(deployment.path("copy/notice")).unwrap(), b"new");
}

#[test]
fn an_import_repairs_a_running_mirror_whose_damage_has_kept_size_and_date() {
    let deployment = Deployment::new();
    deployment.succeeds(SERVER, "--export stick");
    let _client = deployment.client(&[&DEAF[..], &["--mirror", "copy"]].concat());
    deployment.succeeds(CLIENT, "--import stick");
    let mut file = fs::File::options()
        .write(true)
        .open(deployment.path("copy/large.bin"))
        .unwrap();
    let date = file.metadata().unwrap().modified().unwrap();
    std::io::Write::write_all(&mut file, b"rotten").unwrap();
    file.set_modified(date).unwrap();
    deployment.succeeds(CLIENT, "--import stick");
    assert!(tree(&deployment.path("copy")) == tree(&deployment.path("site")));
}

#[test]
fn a_failed_import_fails_at_every_log_level() {
    let deployment = Deployment::new();
    for level in ["info", "warn", "error"] {
        let import = format!("--import site/large.bin --log-level {level}");
        deployment.refuses(CLIENT, &import, "bdclient: --import");
    }
}

#[test]
fn changes_never_take_the_place_of_a_whole_export() {
    let mut deployment = Deployment::with_three_sticks();
    deployment.edit();
    deployment.succeeds(SERVER, "--export march --since may");
    deployment.succeeds(CLIENT, &format!("--import march {MIRROR}"));
    assert!(deployment.mirror_is_whole());
    // Changes may take the place of other changes, whether those are patches or whole pages.
    deployment.write("notice", b"new");
    for _ in 0..2 {
        deployment.succeeds(SERVER, "--export april --since march");
        assert!(deployment.len("april") < deployment.len("march") / 2);
    }
}

#[test]
fn a_shorter_export_removes_the_parts_that_it_no_longer_has_and_no_other_file() {
    let deployment = Deployment::new();
    deployment.write("film", &deployment.files[6].1.repeat(8));
    fs::create_dir(deployment.path("stick")).unwrap();
    fs::write(deployment.path("secret"), "correct horse battery staple").unwrap();
    fs::write(deployment.path("stick/site.1999"), "the operator's").unwrap();
    for flags in ["", " --secret-file secret"] {
        deployment.succeeds(SERVER, &format!("--export stick/site.52{flags}"));
        deployment.succeeds(SERVER, &format!("--export stick/site --split 1MB{flags}"));
        assert!(deployment.path("stick/site.2").exists());
        deployment.succeeds(SERVER, &format!("--export stick/site{flags}"));
        let left: Vec<_> = tree(&deployment.path("stick")).into_keys().collect();
        assert_eq!(left, ["site", "site.1999", "site.52"].map(Path::new));
    }
}

#[test]
fn an_import_waits_for_another_to_end() {
    let deployment = Deployment::new();
    deployment.succeeds(SERVER, "--export stick");
    fs::create_dir(deployment.path("bdclient")).unwrap();
    let other = File::create(deployment.path("bdclient/lock")).unwrap();
    other.lock().unwrap();
    let mut import = Daemon::start(deployment.command(CLIENT, &["--import", "stick"]));
    import.wait_for("is in use");
    other.unlock().unwrap();
    import.wait_for("the import is complete");
}

#[test]
fn an_export_beside_a_frozen_server_warns_that_it_waits() {
    let deployment = Deployment::new();
    let server = deployment.server(&[]);
    server.signal(Signal::SIGSTOP);
    deployment.write("notice", b"new");
    let flags = ["--export", "stick", "--log-level", "warn"];
    Daemon::start(deployment.command(SERVER, &flags)).wait_for("has not answered");
}
