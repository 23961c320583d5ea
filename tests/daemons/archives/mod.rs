//! ZIMs, zips and tars as sources.

mod packages;
mod tars;
mod zips;

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use crate::packers::Target::{Blob, Redirect};
use crate::packers::{gzip, tar, zim, zip};
use crate::support::{Daemon, Deployment, SERVER, eventually, tree};

const HTML: &str = "text/html";

fn wiki(text: &str) -> Vec<u8> {
    zim(&[
        (
            "C/Main",
            "Welcome",
            Blob(
                HTML,
                b"<a href=AC>1</a><a href=Alias>2</a><a href=Gone>3</a>",
            ),
        ),
        ("C/AC", "", Blob(HTML, text.as_bytes())),
        ("C/AC/DC", "", Blob("text/plain;charset=UTF-8", b"band")),
        ("C/What'd_I_Say?", "", Blob(HTML, b"song")),
        ("C/a//b", "", Blob(HTML, b"slashes")),
        ("C/../up", "", Blob(HTML, b"dots")),
        ("C/100%", "", Blob(HTML, b"all")),
        ("C/Alias", "", Redirect("C/What'd_I_Say?")),
        ("C/Loop", "", Redirect("C/Loop")),
        ("M/Title", "", Blob("text/plain", b"<A> wiki")),
        ("M/Illustration_48x48@1", "", Blob("image/png", b"icon")),
        (
            "X/fulltext/xapian",
            "",
            Blob("application/octet-stream+xapian", b"index"),
        ),
    ])
}

async fn answer(client: &Daemon, path: &str) -> (u16, String) {
    let response = client.get(path).send().await.unwrap();
    let (status, headers) = (response.status().as_u16(), response.headers().clone());
    let first = headers
        .get("location")
        .unwrap_or(&headers["content-type"])
        .to_str()
        .unwrap();
    (
        status,
        if status == 200 {
            format!("{first} {}", response.text().await.unwrap())
        } else {
            first.into()
        },
    )
}

/// A call of the server that mounts each archive under its name, and nothing at the root.
fn mounting(deployment: &Deployment, archives: &[(&str, Vec<u8>)]) -> Command {
    let mut command = deployment.command(SERVER, &[]);
    command.env_remove("BDSERVE_PAGES");
    for (name, bytes) in archives {
        fs::write(deployment.path(name), bytes).unwrap();
        command.args(["--mount", &format!("/{name}={name}")]);
    }
    command
}

/// Airs the archives, and checks that a mirror gets exactly `expected` from each.
fn assert_each_unpacks_to(archives: &[(&str, Vec<u8>)], expected: &[(&str, &[u8])]) {
    let expected: BTreeMap<_, _> = expected
        .iter()
        .map(|&(name, content)| (name.to_owned(), content.to_vec()))
        .collect();
    for ((name, _), files) in archives.iter().zip(unpacked(archives)) {
        assert!(
            files.keys().eq(expected.keys()),
            "{name}: {:?}",
            files.keys()
        );
        assert!(files == expected, "{name} has other content");
    }
}

/// Airs the archives, and gives the files that a mirror gets from each.
fn unpacked(archives: &[(&str, Vec<u8>)]) -> Vec<BTreeMap<String, Vec<u8>>> {
    let deployment = Deployment::new();
    let mut server = Daemon::start(mounting(&deployment, archives));
    server.wait_for("sending to group");
    let mut client = deployment.client(&["--mirror", "copy"]);
    client.wait_for("up to date");
    let files_of = |name: &str| {
        tree(&deployment.path("copy").join(name))
            .into_iter()
            .map(|(path, content)| (path.to_str().unwrap().to_owned(), content))
            .collect()
    };
    archives.iter().map(|(name, _)| files_of(name)).collect()
}

/// Whether `--plan` succeeds with the archive, and what it logs.
fn planned(archive: Vec<u8>) -> (bool, String) {
    let deployment = Deployment::new();
    let mut command = mounting(&deployment, &[("archive", archive)]);
    let output = command.arg("--plan").output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr).into_owned();
    (output.status.success(), log)
}

#[tokio::test]
async fn a_zim_keeps_its_keys_types_and_redirects_and_is_replaced_only_by_a_whole_one() {
    let deployment = Deployment::new();
    fs::write(deployment.path("wiki.zim"), wiki("current")).unwrap();
    let server = deployment.server(&["--pages", "wiki.zim"]);
    let mut client = deployment.client(&["--mirror", "copy/in"]);
    for (path, status, text) in [
        ("", 302, "/Main"),
        ("Alias", 302, "/What'd_I_Say%3F"),
        ("What'd_I_Say%3F", 200, "text/html song"),
        ("AC", 200, "text/html current"),
        ("AC/DC", 200, "text/plain;charset=UTF-8 band"),
        ("a//b", 200, "text/html slashes"),
        ("..%2Fup", 200, "text/html dots"),
        ("100%25", 200, "text/html all"),
    ] {
        assert_eq!(answer(&client, path).await, (status, text.into()), "{path}");
    }
    for path in ["Loop", "fulltext/xapian", "Title", "a/b", "ac"] {
        assert_eq!(answer(&client, path).await.0, 404, "{path}");
    }
    client.wait_for("up to date");
    let mirrored = tree(&deployment.path("copy"));
    assert!(
        mirrored.len() == 9 && mirrored.keys().all(|name| name.starts_with("in")),
        "{mirrored:?}"
    );
    let (next, mut flipped) = (wiki("next month"), wiki("next month"));
    flipped[next.len() - 150] ^= 1;
    for (broken, cause) in [
        (&next[..next.len() / 2], "cut short"),
        (&flipped, "damaged"),
    ] {
        fs::write(deployment.path("wiki.zim"), broken).unwrap();
        eventually(async || {
            server.status("").await["update_fault"]
                .to_string()
                .contains(cause)
        })
        .await;
        assert_eq!(answer(&client, "AC").await.1, "text/html current");
    }
    fs::write(deployment.path("wiki.zim"), next).unwrap();
    client.await_file("AC", Some(b"next month")).await;
}

#[tokio::test]
async fn a_zip_and_a_tar_serve_what_their_folder_does() {
    let deployment = Deployment::new();
    let wrapped: Vec<_> = (deployment.files.iter())
        .map(|(name, content)| (format!("course-1/{name}"), content.clone()))
        .collect();
    for archive in [
        zip(&deployment.files),
        tar(&deployment.files),
        gzip(&tar(&wrapped)),
    ] {
        fs::write(deployment.path("archive"), archive).unwrap();
        let (_server, client) = (
            deployment.server(&["--pages", "archive"]),
            deployment.client(&[]),
        );
        deployment.check_all(&client).await;
        drop(client);
        fs::remove_dir_all(deployment.path("bdclient")).unwrap();
    }
}

#[tokio::test]
async fn mounts_share_a_broadcast_and_get_a_front_page() {
    let (deployment, book) = (Deployment::new(), wiki("text"));
    fs::write(deployment.path("wiki.zimaa"), &book[..100]).unwrap();
    fs::write(deployment.path("wiki.zimab"), &book[100..]).unwrap();
    deployment.write(
        "index.html",
        b"<title>Notices</title><meta name=description content='From the office'>",
    );
    deployment.write("inner.zim", &book);
    let mut command = deployment.command(
        SERVER,
        &["--mount", "/wiki=wiki.zim", "--mount", "/a/notices=site"],
    );
    command.env_remove("BDSERVE_PAGES");
    let (_server, client) = (Daemon::start(command), deployment.client(&[]));
    let (_, front) = answer(&client, "").await;
    for part in [
        "href=\"./wiki/\"",
        "&lt;A&gt; wiki",
        "data:image/png;base64,aWNvbg==",
        "href=\"./a/notices/\"",
        "Notices",
        "From the office",
    ] {
        assert!(front.contains(part), "{part} in {front}");
    }
    assert_eq!(answer(&client, "wiki").await, (301, "/wiki/".into()));
    assert_eq!(answer(&client, "wiki/").await, (302, "/wiki/Main".into()));
    client.await_file("a/notices/inner.zim", Some(&book)).await;
}

#[test]
fn links_in_a_zim_are_checked_and_weighed() {
    let deployment = Deployment::new();
    fs::write(deployment.path("wiki.zim"), wiki("text")).unwrap();
    let output = deployment
        .command(SERVER, &["--pages", "wiki.zim", "--check", "--json"])
        .output()
        .unwrap();
    let findings: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        findings["missing"],
        serde_json::json!([{ "file": "Main", "target": "/Gone" }])
    );
    fs::write(deployment.path("views.csv"), "path,weight\n/AC/DC,1000\n").unwrap();
    for (flags, hottest) in [(&[][..], "Main"), (&["--popularity", "views.csv"], "AC/DC")] {
        let output = deployment
            .command(SERVER, &["--pages", "wiki.zim", "--plan", "--json"])
            .args(flags)
            .output()
            .unwrap();
        assert_eq!(
            serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()["pages"][0]["example"],
            hottest
        );
    }
}

#[test]
fn a_broken_archive_is_refused_with_its_cause() {
    let deployment = Deployment::new();
    let (zipped, tarred) = (zip(&deployment.files), tar(&deployment.files));
    let mut flipped = zipped.clone();
    flipped[zipped.len() / 2] ^= 1;
    let endless = zstd::encode_all(&vec![0; 16 << 20][..], 1)
        .unwrap()
        .repeat(64);
    let half_copied = [&tarred[..tarred.len() / 2], &vec![0; tarred.len() / 2]].concat();
    for (bytes, cause) in [
        (&zipped[..zipped.len() / 2], "cut short"),
        (&tarred[..tarred.len() / 2], "cut short"),
        (&wiki("text")[..50], "cut short"),
        (&half_copied, "still being copied"),
        (&flipped, "checksum"),
        (&endless, "inflates to more than"),
        (b"some text", "does not start as a ZIM, a zip or a tar"),
    ] {
        fs::write(deployment.path("archive"), bytes).unwrap();
        let output = deployment
            .command(SERVER, &["--pages", "archive", "--plan"])
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && said.contains(cause) && said.contains("--pages archive"),
            "{cause}: {said}"
        );
    }
}
