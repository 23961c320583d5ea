//! Sources that are absent, and what a folder holds that cannot go on air.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use nix::sys::signal::Signal;

use crate::support::{CLIENT, Daemon, Deployment, SERVER, eventually, files_in, tree};

const MOUNTED: [&str; 2] = ["--mount", "/videos=drive"];

impl Deployment {
    /// Beside the site lies `drive`, with a folder that has no index and a file of several pages.
    fn with_drive() -> Deployment {
        let deployment = Deployment::new();
        deployment.write("../drive/talks/one.txt", b"one");
        deployment.write("../drive/film", &deployment.files[6].1[..100_000]);
        deployment
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    /// What a new receiver gets of `/videos`.
    fn videos_on_air(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        self.succeeds(CLIENT, "--mirror new --once --state-dir new.state");
        let videos = tree(&self.path("new/videos"));
        for folder in ["new", "new.state"] {
            fs::remove_dir_all(self.path(folder)).unwrap();
        }
        videos
    }
}

async fn await_absent(server: &Daemon, count: f64) {
    server.signal(Signal::SIGHUP);
    eventually(async || server.metric("bdserve_absent_drives").await == count).await;
}

#[tokio::test]
async fn the_files_of_an_absent_drive_stay_on_air_through_updates_and_restarts() {
    let deployment = Deployment::with_drive();
    let videos = files_in(&deployment.path("drive"));
    let mut server = deployment.server(&MOUNTED);
    let client = deployment.client(&["--mirror", "copy"]);
    // Unmounting leaves another folder, which is empty.
    deployment.rename("drive", "away");
    fs::create_dir(deployment.path("drive")).unwrap();
    deployment.write("notice", b"the rest goes on");
    client.await_file("notice", Some(b"the rest goes on")).await;
    assert!(deployment.videos_on_air() == videos);
    assert!(server.wait_for("--mount /videos=drive").contains("2 files"));
    let status = server.status("").await;
    let fault = status["source_fault"].as_str().unwrap();
    assert_eq!(
        status["update_fault"],
        format!("the update failed in part: {fault}")
    );

    drop(server);
    fs::remove_dir(deployment.path("drive")).unwrap();
    fs::remove_file(deployment.path("bdserve/contents")).unwrap();
    let server = deployment.server(&[&MOUNTED[..], &["--page-size", "20KiB"]].concat());
    assert!(deployment.videos_on_air() == videos);
    deployment.succeeds(SERVER, "--export stick --mount /videos=drive");
    deployment.succeeds(CLIENT, "--import stick --state-dir stuck --mirror carried");
    assert!(tree(&deployment.path("carried/videos")) == videos);

    fs::remove_file(deployment.path("away/film")).unwrap();
    deployment.rename("away", "drive");
    await_absent(&server, 0.0).await;
    eventually(async || tree(&deployment.path("copy/videos")).len() == 1).await;
    fs::remove_dir_all(deployment.path("drive/talks")).unwrap();
    eventually(async || !deployment.path("copy/videos").exists()).await;
}

#[tokio::test]
async fn a_link_to_an_absent_drive_keeps_its_files_until_it_is_removed() {
    let deployment = Deployment::with_drive();
    let videos = files_in(&deployment.path("drive"));
    symlink("../drive", deployment.path("site/videos")).unwrap();
    let server = deployment.server(&[]);
    deployment.rename("drive", "away");
    await_absent(&server, 1.0).await;
    assert!(deployment.videos_on_air() == videos);
    fs::remove_file(deployment.path("site/videos")).unwrap();
    await_absent(&server, 0.0).await;
    assert!(deployment.videos_on_air().is_empty());
}

#[test]
fn an_absent_archive_stays_on_air_and_a_source_that_never_was_there_is_a_wrong_call() {
    let deployment = Deployment::with_drive();
    let mut archive = tar::Builder::new(fs::File::create(deployment.path("videos.tar")).unwrap());
    archive
        .append_dir_all("", deployment.path("drive"))
        .unwrap();
    archive.finish().unwrap();
    let flags = ["--mount", "/videos=videos.tar"];
    drop(deployment.server(&flags));
    deployment.rename("videos.tar", "away.tar");
    deployment.refuses(SERVER, "--mount /videos=mistyped.tar", "cannot read");
    let _server = deployment.server(&flags);
    assert!(deployment.videos_on_air() == files_in(&deployment.path("drive")));
}

#[test]
fn a_dangling_link_and_a_lost_page_are_each_given_their_cause_once() {
    let deployment = Deployment::with_drive();
    symlink("nowhere", deployment.path("site/dangling")).unwrap();
    let export = "--export stick --mount /videos=drive";
    let (_, log) = deployment.call(SERVER, export);
    assert_eq!(log.matches("No such file").count(), 1, "{log}");
    deployment.rename("drive", "away");
    fs::remove_dir_all(deployment.path("bdserve/pages")).unwrap();
    let (_, log) = deployment.call(SERVER, export);
    assert_eq!(log.matches("its drive is absent").count(), 1, "{log}");
}

#[test]
fn the_bare_folder_of_an_absent_drive_is_not_also_counted_as_empty() {
    let deployment = Deployment::with_drive();
    symlink("../drive", deployment.path("site/videos")).unwrap();
    deployment.succeeds(SERVER, "--export stick");
    deployment.rename("drive", "away");
    fs::create_dir(deployment.path("drive")).unwrap();
    let (_, log) = deployment.call(SERVER, "--export stick");
    assert!(
        log.contains("2 files stay") && !log.contains("do not get"),
        "{log}"
    );
}

#[test]
fn what_a_mirror_will_lack_is_named_once_with_a_count_and_an_example() {
    let deployment = Deployment::new();
    for name in [
        "app/.settings",
        ".git/config",
        "app/run.sh",
        "only-hidden/.keep",
    ] {
        deployment.write(name, b"x");
    }
    fs::create_dir_all(deployment.path("site/app/logs/old")).unwrap();
    let script = deployment.path("site/app/run.sh");
    fs::set_permissions(script, fs::Permissions::from_mode(0o755)).unwrap();
    let mut archive = tar::Builder::new(fs::File::create(deployment.path("site.tar")).unwrap());
    archive.append_dir_all("", deployment.path("site")).unwrap();
    archive.finish().unwrap();
    for source in ["site", "site.tar"] {
        let (is_done, log) = deployment.call(SERVER, &format!("--export stick --pages {source}"));
        assert!(is_done, "{log}");
        for remark in [
            "3 names that start with a dot, such as .git",
            "2 empty folders, such as app/logs/old",
            "the execute bit of 1 file, such as app/run.sh",
        ] {
            assert_eq!(log.matches(remark).count(), 1, "{log}");
        }
    }
}

/// A mirror asks whether its file system ignores case by looking for its own folder in capitals.
/// Here that folder exists, and a link stands for a name that the file system would fold.
#[test]
fn a_mirror_that_cannot_tell_two_names_apart_fails_and_blames_its_file_system() {
    let deployment = Deployment::new();
    deployment.write("wiki/AIDS", b"the article");
    deployment.succeeds(SERVER, "--export first");
    deployment.succeeds(CLIENT, "--import first --mirror copy");
    fs::create_dir(deployment.path("copy/.BDISK-PARTIAL")).unwrap();
    fs::hard_link(
        deployment.path("copy/wiki/AIDS"),
        deployment.path("copy/wiki/Aids"),
    )
    .unwrap();
    deployment.write("wiki/Aids", b"a redirect");
    deployment.succeeds(SERVER, "--export second");
    let (is_done, log) = deployment.call(CLIENT, "--import second --mirror copy");
    assert!(
        !is_done && log.contains("file system cannot tell this name from"),
        "{log}"
    );
    assert_eq!(
        fs::read(deployment.path("copy/wiki/AIDS")).unwrap(),
        b"the article"
    );
}
