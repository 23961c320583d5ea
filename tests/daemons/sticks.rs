//! Exports and imports.

use std::fs;

use crate::support::{CLIENT, Deployment, SERVER, files_in, tree};

impl Deployment {
    /// Whether the call succeeds, and its log.
    pub(crate) fn call(&self, program: &str, flags: &str) -> (bool, String) {
        let output = self
            .command(program, &flags.split(' ').collect::<Vec<_>>())
            .output()
            .unwrap();
        (
            output.status.success(),
            String::from_utf8_lossy(&output.stderr).into(),
        )
    }

    #[track_caller]
    pub(crate) fn succeeds(&self, program: &str, flags: &str) {
        let (is_done, log) = self.call(program, flags);
        assert!(is_done, "{log}");
    }

    #[track_caller]
    pub(crate) fn refuses(&self, program: &str, flags: &str, cause: &str) {
        let (is_done, log) = self.call(program, flags);
        assert!(!is_done && log.contains(cause), "{log}");
    }

    /// Inserts a few bytes into the large file.
    pub(crate) fn edit(&mut self) {
        self.files[6].1.splice(999..999, *b"an edit");
        self.write("large.bin", &self.files[6].1);
    }

    pub(crate) fn len(&self, name: &str) -> u64 {
        fs::metadata(self.path(name)).unwrap().len()
    }
}

#[tokio::test]
async fn exports_follow_one_another_as_patches_into_a_cache_and_into_a_mirror() {
    let mut deployment = Deployment::new();
    let receivers = [
        "--state-dir bdclient",
        "--state-dir other --cache-size 0 --mirror copy",
    ];
    for (name, since) in [("a", ""), ("b", " --since a"), ("c", " --since b")] {
        deployment.edit();
        deployment.succeeds(SERVER, &format!("--export {name}{since}"));
        assert!(since.is_empty() || deployment.len(name) < deployment.len("a") / 20);
        receivers
            .iter()
            .for_each(|flags| deployment.succeeds(CLIENT, &format!("--import {name} {flags}")));
        assert!(tree(&deployment.path("copy")) == files_in(&deployment.path("site")));
    }
    deployment.succeeds(CLIENT, "--import c");
    deployment.refuses(CLIENT, "--import a", "older than");
    deployment
        .check_all(&deployment.client(&["--max-wait", "1s"]))
        .await;
    deployment.refuses(CLIENT, "--import b --state-dir new", "--since first");
    fs::remove_dir_all(deployment.path("bdserve/exported")).unwrap();
    assert!(
        deployment
            .call(SERVER, "--export d --since b")
            .1
            .contains("only changes")
    );
    deployment.succeeds(SERVER, "--export d --since a");
    assert!(deployment.len("d") < deployment.len("a") / 20);
    ["a", "d"].iter().for_each(|name| {
        deployment.succeeds(CLIENT, &format!("--import {name} --state-dir third"))
    });
}

#[tokio::test]
async fn running_daemons_export_and_import_and_the_broadcast_goes_on_from_there() {
    let mut deployment = Deployment::new();
    let (server, deaf) = (
        deployment.server(&[]),
        ["--group", "239.255.66.9:9", "--mirror", "copy"],
    );
    let client = deployment.client(&deaf);
    for flags in ["--export a", "--export b --since a"] {
        deployment.edit();
        deployment.succeeds(SERVER, flags);
        deployment.succeeds(CLIENT, &format!("--import {}", &flags[9..10]));
        assert!(tree(&deployment.path("copy")) == files_in(&deployment.path("site")));
        deployment.check_all(&client).await;
    }
    assert_eq!(
        client.status("").await["directory_version"],
        server.status("").await["directory_version"]
    );
    deployment.refuses(
        CLIENT,
        "--import b --mirror elsewhere",
        "does not keep --mirror",
    );
    deployment.refuses(SERVER, "--export c --pages copy", "other sources");
    deployment.refuses(
        SERVER,
        "--export c --secret-file site/s.css",
        "another secret",
    );
    drop(client);
    let client = deployment.client(&["--trust", server.status("").await["key"].as_str().unwrap()]);
    deployment.write("new", b"by air");
    client.await_file("new", Some(b"by air")).await;
}

#[test]
fn an_import_says_what_is_lacking_and_keeps_to_trust_and_secrets() {
    let deployment = Deployment::new();
    ["right", "wrong"].iter().for_each(|name| {
        fs::write(deployment.path(name), format!("the {name} passphrase")).unwrap()
    });
    deployment.succeeds(SERVER, "--export sealed --secret-file right");
    deployment.refuses(CLIENT, "--import sealed", "it is encrypted");
    deployment.refuses(
        CLIENT,
        "--import sealed --secret-file wrong",
        "secret is wrong",
    );
    deployment.refuses(
        CLIENT,
        "--import sealed --secret-file right --cache-size 100kB",
        "--cache-size is",
    );
    deployment.succeeds(CLIENT, "--import sealed --secret-file right");
    deployment.succeeds(SERVER, "--export foreign --state-dir stranger");
    deployment.refuses(CLIENT, "--import foreign", "not trusted");
    deployment.refuses(CLIENT, "--import right", "not an export");
    deployment.refuses(CLIENT, "--input foreign", "give it to --import");
    let mut noise = vec![0; 3_000_000];
    rand::Rng::fill_bytes(
        &mut <rand::rngs::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(1),
        &mut noise,
    );
    deployment.write("film", &noise);
    deployment.succeeds(SERVER, "--export parts --split 1MB");
    assert_eq!(
        [deployment.len("parts"), deployment.len("parts.3")],
        [1_000_000; 2]
    );
    fs::rename(deployment.path("parts.4"), deployment.path("aside")).unwrap();
    deployment.refuses(CLIENT, "--import parts", "pages are lacking");
    fs::rename(deployment.path("aside"), deployment.path("parts.4")).unwrap();
    deployment.succeeds(CLIENT, "--import parts");
}

/// `tests/golden/export-1` is a whole export, one of changes, and the site and the server's state after both. It never changes.
#[test]
fn the_golden_exports_are_still_imported() {
    let deployment = Deployment::new();
    fs::remove_dir_all(deployment.path("site")).unwrap();
    deployment.take_golden("export-1");
    for name in ["whole", "changes"] {
        deployment.succeeds(CLIENT, &format!("--import {name} --mirror copy"));
    }
    assert_eq!(
        tree(&deployment.path("copy")),
        files_in(&deployment.path("site"))
    );
    let as_a_server = fs::File::create(deployment.path("bdserve/lock")).unwrap();
    as_a_server.lock().unwrap();
    deployment.refuses(SERVER, "--export next", "other sources");
    as_a_server.unlock().unwrap();
    deployment.succeeds(SERVER, "--export next --since changes");
    deployment.succeeds(CLIENT, "--import next --mirror copy");
}
