//! Real daemons on loopback, each with its own ports and state folder.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

pub(crate) const SERVER: &str = env!("CARGO_BIN_EXE_bdserve");
pub(crate) const CLIENT: &str = env!("CARGO_BIN_EXE_bdclient");
/// Only a hung test gets this far.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// A site, and the folders and group for its daemons.
pub(crate) struct Deployment {
    folder: tempfile::TempDir,
    /// Holds the port, so that no other test is given it.
    reservation: UdpSocket,
    pub(crate) files: Vec<(String, Vec<u8>)>,
}

impl Deployment {
    /// Text, noise, an empty file, awkward names, and a file of seven pages.
    pub(crate) fn new() -> Deployment {
        let mut rng = ChaCha8Rng::seed_from_u64(7);
        let mut noise = |len| (0..len).map(|_| rng.random()).collect::<Vec<u8>>();
        let mut files = vec![
            (
                "index.html".into(),
                b"<link rel=stylesheet href=s.css><a href=docs>docs</a>".to_vec(),
            ),
            ("s.css".into(), b"p { color: teal }".to_vec()),
            (
                "docs/index.html".into(),
                "<p>caf\u{e9}</p>".repeat(900).into_bytes(),
            ),
            ("latin.txt".into(), b"caf\xe9".to_vec()),
            ("a b+c/\u{fc}.txt".into(), b"0123456789".to_vec()),
            ("empty".into(), Vec::new()),
            ("large.bin".into(), noise(200_000)),
        ];
        files.extend((1..=20).map(|index| (format!("noise/{index}.bin"), noise(index * 900))));
        let deployment = Deployment {
            folder: tempfile::tempdir().unwrap(),
            reservation: UdpSocket::bind("127.0.0.1:0").unwrap(),
            files,
        };
        deployment
            .files
            .iter()
            .for_each(|(name, content)| deployment.write(name, content));
        deployment
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: &[u8]) {
        let path = self.path("site").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Copies a folder of `tests/golden` over the deployment's own.
    pub(crate) fn take_golden(&self, sample: &str) {
        let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden");
        copy_folder(&golden.join(sample), self.folder.path());
    }

    pub(crate) fn group(&self) -> String {
        format!(
            "239.255.66.1:{}",
            self.reservation.local_addr().unwrap().port()
        )
    }

    /// A call in the deployment's folder. Defaults come by environment, so `flags` override them.
    pub(crate) fn command(&self, program: &str, flags: &[&str]) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.folder.path())
            .env_clear()
            .args(flags);
        for prefix in ["BDSERVE", "BDCLIENT"] {
            let defaults = [
                ("INTERFACE", "lo"),
                ("GROUP", &self.group()),
                ("METRICS", "127.0.0.1:0"),
                ("STATE_DIR", &prefix.to_lowercase()),
            ];
            command
                .envs(defaults.map(|(name, value)| (format!("{prefix}_{name}"), value.to_owned())));
        }
        command.envs([
            ("BDSERVE_PAGES", "site"),
            ("BDSERVE_RATE", "16Mbps"),
            ("BDSERVE_PAGE_SIZE", "32KiB"),
            ("BDCLIENT_LISTEN", "127.0.0.1:0"),
        ]);
        command
    }

    pub(crate) fn server(&self, flags: &[&str]) -> Daemon {
        let mut server = Daemon::start(self.command(SERVER, flags));
        server.metrics = server.wait_for("metrics at ");
        server.wait_for("sending to group");
        server
    }

    pub(crate) fn client(&self, flags: &[&str]) -> Daemon {
        let mut client = Daemon::start(self.command(CLIENT, flags));
        client.site = client.wait_for("serving the site at ");
        client.metrics = client.wait_for("metrics at ");
        client
    }

    pub(crate) fn public_key(&self) -> String {
        let printed = self.command(SERVER, &["--print-key"]).output().unwrap();
        String::from_utf8(printed.stdout).unwrap().trim().into()
    }

    /// Asks for every file at once, and compares.
    pub(crate) async fn check_all(&self, client: &Daemon) {
        let mut requests = tokio::task::JoinSet::new();
        for (name, content) in self.files.clone() {
            let response = client.get(&name).send();
            requests.spawn(async move {
                let response = response.await.unwrap();
                assert_eq!(response.status(), 200, "{name}");
                assert!(response.bytes().await.unwrap() == content, "{name} differs");
            });
        }
        requests.join_all().await;
    }
}

/// A process that is killed when the test ends.
pub(crate) struct Daemon {
    child: Child,
    lines: mpsc::Receiver<String>,
    log: Vec<String>,
    pub(crate) site: String,
    pub(crate) metrics: String,
    http: reqwest::Client,
}

impl Daemon {
    pub(crate) fn start(mut command: Command) -> Daemon {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (sender, lines) = mpsc::channel();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        std::thread::spawn(move || {
            stderr
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(PATIENCE);
        Daemon {
            child,
            lines,
            log: Vec::new(),
            site: String::new(),
            metrics: String::new(),
            http: http.build().unwrap(),
        }
    }

    /// The rest of the first log line that holds `text`.
    pub(crate) fn wait_for(&mut self, text: &str) -> String {
        loop {
            if let Some((_, rest)) = self.log.iter().find_map(|line| line.split_once(text)) {
                return rest.into();
            }
            let line = self.lines.recv_timeout(PATIENCE);
            self.log
                .push(line.unwrap_or_else(|_| panic!("no {text:?} in {:#?}", self.log)));
        }
    }

    pub(crate) fn get(&self, path: &str) -> reqwest::RequestBuilder {
        self.request(reqwest::Method::GET, path)
    }

    pub(crate) async fn text(&self, path: &str) -> String {
        text(self.get(path)).await
    }

    pub(crate) fn request(&self, method: reqwest::Method, path: &str) -> reqwest::RequestBuilder {
        self.http.request(method, format!("{}{path}", self.site))
    }

    pub(crate) async fn metric(&self, series: &str) -> f64 {
        let text = text(self.http.get(&self.metrics)).await;
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value
            .unwrap_or_else(|| panic!("no {series} in {text}"))
            .parse()
            .unwrap()
    }

    /// Asks again and again until the file is served so. `None` stands for 404.
    pub(crate) async fn await_file(&self, path: &str, content: Option<&[u8]>) {
        eventually(async || {
            let response = self.get(path).send().await.unwrap();
            let is_there = response.status() == 200;
            Some(&response.bytes().await.unwrap()[..]).filter(|_| is_there) == content
        })
        .await;
    }

    pub(crate) async fn status(&self, query: &str) -> serde_json::Value {
        let url = self
            .metrics
            .replace("/metrics", &format!("/status.json?{query}"));
        serde_json::from_slice(
            &self
                .http
                .get(url)
                .send()
                .await
                .unwrap()
                .bytes()
                .await
                .unwrap(),
        )
        .unwrap()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub(crate) fn stop(mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.child.wait().unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The sizes of the files in a folder. One that vanishes meanwhile counts as nothing.
pub(crate) fn folder_bytes(folder: &Path) -> u64 {
    fs::read_dir(folder)
        .unwrap()
        .filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len()))
        .sum()
}

pub(crate) async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let started = std::time::Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "it never came true");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// The files below a folder, by name. There must be some, or comparing them or looping over them would prove nothing.
pub(crate) fn files_in(folder: &Path) -> std::collections::BTreeMap<PathBuf, Vec<u8>> {
    let files = tree(folder);
    assert!(!files.is_empty(), "{} has no files", folder.display());
    files
}

/// The files below a folder, by name. A folder that is missing has none.
pub(crate) fn tree(folder: &Path) -> std::collections::BTreeMap<PathBuf, Vec<u8>> {
    let entries = walkdir::WalkDir::new(folder).into_iter().flatten();
    entries
        .filter_map(|entry| {
            Some((
                entry.path().strip_prefix(folder).ok()?.into(),
                fs::read(entry.path()).ok()?,
            ))
        })
        .collect()
}

pub(crate) fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

pub(crate) async fn text(request: reqwest::RequestBuilder) -> String {
    request.send().await.unwrap().text().await.unwrap()
}
