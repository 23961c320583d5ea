//! A server and a client on the test's thread.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bdisk_client::{Fetched, InlineClient};
use bdisk_protocol::SitePath;
use bdisk_protocol::directory::Version;
use bdisk_server::InlineServer;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

/// At the default rate.
pub(crate) const BYTES_PER_SECOND: u64 = 32_000;
const IP_HEADER_LEN: u64 = 28;

pub(crate) struct Pair {
    server: Option<InlineServer>,
    pub(crate) client: Option<InlineClient>,
    pub(crate) rng: ChaCha8Rng,
    pub(crate) version: Option<Version>,
    /// Every byte on the link so far.
    pub(crate) sent: u64,
    pub(crate) clock: SystemTime,
    /// Says by `sent` whether a packet is lost.
    pub(crate) is_lost: Box<dyn FnMut(u64) -> bool>,
    folder: tempfile::TempDir,
}

impl Pair {
    pub(crate) fn new() -> Pair {
        Pair {
            server: None,
            client: None,
            rng: ChaCha8Rng::seed_from_u64(1),
            version: None,
            sent: 0,
            clock: UNIX_EPOCH + Duration::from_secs(1_800_000_000),
            is_lost: Box::new(|_| false),
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn noise(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| self.rng.random()).collect()
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path("site").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        fs::File::open(path)
            .unwrap()
            .set_modified(self.clock)
            .unwrap();
    }

    pub(crate) fn write_noise(&mut self, name: &str, len: usize) {
        let noise = self.noise(len);
        self.write(name, noise);
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path("site").join(name)).unwrap()
    }

    /// Puts `text` into a file, under the same or another name.
    pub(crate) fn insert(&self, name: &str, new_name: &str, offset: usize, text: &[u8]) {
        let old = self.read(name);
        fs::remove_file(self.path("site").join(name)).unwrap();
        self.write(new_name, [&old[..offset], text, &old[offset..]].concat());
    }

    fn arguments(&self, call: String) -> Vec<String> {
        call.split_whitespace()
            .map(|word| word.replace('~', self.folder.path().to_str().unwrap()))
            .collect()
    }

    pub(crate) fn start_server(&mut self, flags: &str) {
        self.server = None;
        let call = self.arguments(format!(
            "bdserve --pages ~/site --state-dir ~/server {flags}"
        ));
        self.server = Some(InlineServer::open(call, None).unwrap());
        self.update();
    }

    pub(crate) fn start_client(&mut self, flags: &str) {
        self.client = None;
        let call = self.arguments(format!("bdclient --state-dir ~/client {flags}"));
        self.client = Some(InlineClient::open(call, None).unwrap());
    }

    pub(crate) fn update(&mut self) {
        self.send_until(|pair| pair.server.as_ref().unwrap().may_update());
        self.clock += Duration::from_secs(1);
        let version = self
            .server
            .as_mut()
            .unwrap()
            .update(self.clock, &mut self.rng)
            .unwrap();
        self.version = version.or(self.version);
    }

    pub(crate) fn send(&mut self, bytes: u64) {
        let end = self.sent + bytes;
        self.send_until(|pair| pair.sent >= end);
    }

    /// Gives the air that it took.
    pub(crate) fn send_until(&mut self, mut holds: impl FnMut(&mut Pair) -> bool) -> u64 {
        let start = self.sent;
        while !holds(self) {
            assert!(self.sent - start < 50_000_000, "it never came true");
            for datagram in self.server.as_mut().unwrap().send() {
                self.sent += datagram.len() as u64 + IP_HEADER_LEN;
                if let Some(client) = self.client.as_mut().filter(|_| !(self.is_lost)(self.sent)) {
                    client.hear(&mut datagram.to_vec());
                    client.set_time(Duration::from_millis(1000 * self.sent / BYTES_PER_SECOND));
                }
            }
        }
        self.sent - start
    }

    /// The answer, if it is there at once.
    pub(crate) fn get(&self, name: &str) -> Option<Fetched> {
        let client = self.client.as_ref().unwrap();
        client
            .poll(&mut client.ask(SitePath::new(name).unwrap()))
            .unwrap()
    }

    /// The air that a request waits.
    pub(crate) fn wait_for(&mut self, name: &str) -> u64 {
        let mut fetch = self
            .client
            .as_ref()
            .unwrap()
            .ask(SitePath::new(name).unwrap());
        self.send_until(|pair| {
            pair.client
                .as_ref()
                .unwrap()
                .poll(&mut fetch)
                .unwrap()
                .is_some()
        })
    }

    /// What `--plan --json` says for a new server.
    pub(crate) fn plan(&self, flags: &str) -> serde_json::Value {
        let call = self.arguments(format!(
            "--pages ~/site --state-dir ~/none --plan --json {flags}"
        ));
        let output = std::process::Command::new(env!("CARGO_BIN_EXE_bdserve"))
            .env_clear()
            .args(call)
            .output()
            .unwrap();
        serde_json::from_slice(&output.stdout).unwrap()
    }

    pub(crate) fn is_fresh(&self, name: &str) -> bool {
        self.get(name) == Some(Fetched::Current(self.read(name)))
    }

    /// The air until the client has every file as it is now.
    pub(crate) fn send_until_fresh(&mut self) -> u64 {
        let site = self.path("site");
        let files = walkdir::WalkDir::new(&site)
            .into_iter()
            .flatten()
            .filter(|entry| entry.file_type().is_file());
        let mut names: Vec<String> = files
            .map(|file| {
                file.path()
                    .strip_prefix(&site)
                    .unwrap()
                    .to_str()
                    .unwrap()
                    .into()
            })
            .collect();
        self.send_until(|pair| {
            while pair.client.as_ref().unwrap().version() == pair.version
                && names.pop_if(|name| pair.is_fresh(name)).is_some()
            {}
            names.is_empty()
        })
    }

    #[track_caller]
    pub(crate) fn assert_fresh_within(&mut self, bytes: u64) {
        let air = self.send_until_fresh();
        assert!(
            air < bytes,
            "it took {air} bytes, with {} pages patched",
            self.metric("bdclient_pages_patched")
        );
    }

    /// One of the client's metrics.
    pub(crate) fn metric(&self, series: &str) -> u64 {
        let text = self.client.as_ref().unwrap().metrics();
        text.lines()
            .filter(|line| line.starts_with(series))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .sum()
    }

    /// The names in a folder.
    pub(crate) fn list(&self, folder: &str) -> Vec<String> {
        let mut names: Vec<_> = fs::read_dir(self.path(folder))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}
