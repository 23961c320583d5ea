//! A server and a client, and a record of every version that they could rightly serve.

mod faults;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bdisk_client::{Fetch, Fetched, InlineClient};
use bdisk_protocol::directory::Version;
use bdisk_protocol::{Secret, SitePath};
use bdisk_server::{FileAccess, InlineServer};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::disk::SoundDisk;
use crate::link::Link;

/// `d` is sometimes a file and sometimes a folder.
pub(crate) const NAMES: [&str; 6] = ["index.html", "a", "b", "d", "d/x", "e/f/g"];
const POLICIES: [&str; 6] = ["gray", "lru", "lix", "forecast", "pt", "cap"];
const MOST_PACKETS_TO_SETTLE: usize = 200_000;
/// So that the client notices an outage of a hundred packets.
const PACKET_TIME: Duration = Duration::from_millis(50);

static SECRET: LazyLock<Secret> = LazyLock::new(|| Secret::derive(b"test"));

type Site = BTreeMap<String, Vec<u8>>;

pub(crate) struct World {
    seed: u64,
    pub(crate) rng: ChaCha8Rng,
    pub(crate) link: Link,
    server: Option<InlineServer>,
    client: Option<InlineClient>,
    server_flags: String,
    client_flags: String,
    secret: Option<Secret>,
    clock: SystemTime,
    /// Since the client started.
    air_time: Duration,
    site: Site,
    versions: BTreeMap<Version, Site>,
    /// Each with the oldest version that may answer it.
    open: Vec<(&'static str, Version, Fetch)>,
    recorded: Vec<Vec<u8>>,
    /// The newest version that the client has used, across restarts.
    newest_used: Version,
    /// How many were current, stale and absent; then the pages that patches made.
    pub(crate) answers: [u64; 4],
    folder: tempfile::TempDir,
}

fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder)
        .sort_by_file_name()
        .into_iter()
        .flatten();
    entries
        .filter(|entry| entry.file_type().is_file())
        .map(|entry| entry.into_path())
        .collect()
}

impl World {
    pub(crate) fn new(seed: u64) -> World {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // In memory, the daemons' syncs cost nothing.
        let folder = tempfile::tempdir_in("/dev/shm")
            .or_else(|_| tempfile::tempdir())
            .unwrap();
        let secret = rng.random_bool(0.2).then(|| SECRET.clone());
        let mut pick = |choices: &[&'static str]| choices[rng.random_range(0..choices.len())];
        let mut world = World {
            server_flags: format!(
                "--pages ~/site --state-dir ~/server --page-size 1KiB --mtu 600 --rate {} --schedule {} {} {}",
                pick(&["64kbps", "64kbps", "1gbps"]),
                pick(&["mad", "flat", "multidisk"]),
                pick(&["", "--popularity ~/log --min-requests 1"]),
                if secret.is_some() {
                    "--secret-file given"
                } else {
                    ""
                },
            ),
            client_flags: format!(
                "--state-dir ~/client --policy {} --cache-size {} {}",
                pick(&POLICIES),
                pick(&["0", "3000", "1MB", "1MB"]),
                pick(&["", "--mirror ~/mirror"]),
            ),
            link: Link::random(&mut rng),
            server: None,
            client: None,
            clock: UNIX_EPOCH + Duration::from_secs(1_800_000_000),
            air_time: Duration::ZERO,
            site: Site::new(),
            versions: BTreeMap::new(),
            open: Vec::new(),
            recorded: Vec::new(),
            newest_used: Version(0),
            answers: [0; 4],
            seed,
            rng,
            secret,
            folder,
        };
        fs::create_dir(world.path("server")).unwrap();
        fs::write(
            world.path("server/key"),
            format!("bdisk key 1\n{seed:064x}\n"),
        )
        .unwrap();
        world.write(NAMES[0], 500);
        (0..4).for_each(|_| world.edit());
        world.restart_server();
        world.restart_client();
        world
    }

    pub(crate) fn write(&mut self, name: &str, len: usize) {
        for rival in ["d", "d/x"].into_iter().filter(|_| name.starts_with('d')) {
            self.remove(rival);
        }
        // Half of the edits leave the first pieces of a large file as they were.
        let mut content = self
            .site
            .remove(name)
            .filter(|_| self.rng.random())
            .unwrap_or_default();
        content.truncate(len * 3 / 4);
        content.resize_with(len, || self.rng.random());
        self.put(name, content);
    }

    /// A file gets the content of some file, with a few bytes put in, so that a patch pays.
    pub(crate) fn revise_and_update(&mut self) {
        let [from, to] = [(); 2].map(|()| {
            self.site
                .keys()
                .nth(self.rng.random_range(0..self.site.len()))
                .unwrap()
                .clone()
        });
        let mut content = self.site[&from].clone();
        let place = self.rng.random_range(0..=content.len());
        content.splice(place..place, self.rng.random::<[u8; 9]>());
        let name = if self.rng.random_bool(0.7) { from } else { to };
        self.put(&name, content);
        self.update();
    }

    fn put(&mut self, name: &str, content: Vec<u8>) {
        let path = self.path("site").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, &content).unwrap();
        self.clock += Duration::from_secs(1);
        File::open(path).unwrap().set_modified(self.clock).unwrap();
        self.site.insert(name.into(), content);
        self.log_request(name);
    }

    fn log_request(&self, name: &str) {
        let mut log = File::options()
            .create(true)
            .append(true)
            .open(self.path("log"))
            .unwrap();
        writeln!(
            log,
            "h - - [01/Jan/2020:00:00:00 +0000] \"GET /{name} HTTP/1.1\" 200 1"
        )
        .unwrap();
    }

    pub(crate) fn edit_and_update(&mut self) {
        self.edit();
        self.update();
    }

    pub(crate) fn update(&mut self) {
        let updated = self.update_through(&SoundDisk);
        updated.unwrap_or_else(|error| panic!("seed {}: {error}", self.seed));
    }

    /// Lets the edition on air run for as long as it must, and no longer.
    fn update_through(&mut self, disk: &dyn FileAccess) -> anyhow::Result<()> {
        while !self.server.as_ref().unwrap().may_update() {
            self.transmit(1);
        }
        if let Some(version) =
            self.server
                .as_mut()
                .unwrap()
                .update_through(disk, self.clock, &mut self.rng)?
        {
            assert!(
                self.versions.keys().all(|&older| older < version),
                "seed {}",
                self.seed
            );
            self.versions.insert(version, self.site.clone());
        }
        Ok(())
    }

    /// It comes back with its clock set back, or with nothing but its key.
    pub(crate) fn restart_server(&mut self) {
        self.server = None;
        if self.rng.random() {
            self.clock -= Duration::from_secs(3600);
        } else {
            let newest = self.versions.keys().last().map_or(0, |version| version.0);
            self.clock = self
                .clock
                .max(UNIX_EPOCH + Duration::from_millis(newest + 1));
            files_below(&self.path("server"))
                .iter()
                .filter(|file| !file.ends_with("key"))
                .for_each(|file| fs::remove_file(file).unwrap());
            self.site.keys().for_each(|name| self.log_request(name));
        }
        self.server = Some(
            InlineServer::open(self.arguments(&self.server_flags), self.secret.clone()).unwrap(),
        );
        self.update();
    }

    pub(crate) fn restart_client(&mut self) {
        let names: Vec<_> = self.open.drain(..).map(|(name, ..)| name).collect();
        let metrics = self
            .client
            .as_ref()
            .map(InlineClient::metrics)
            .unwrap_or_default();
        let patched = metrics
            .lines()
            .find_map(|line| line.strip_prefix("bdclient_pages_patched_total "));
        self.answers[3] += patched.map_or(0, |count| count.parse().unwrap());
        (self.client, self.air_time) = (None, Duration::ZERO);
        self.client = Some(
            InlineClient::open(self.arguments(&self.client_flags), self.secret.clone()).unwrap(),
        );
        names.into_iter().for_each(|name| self.ask(name));
    }

    pub(crate) fn ask_any(&mut self) {
        let name = NAMES[self.rng.random_range(0..NAMES.len())];
        self.ask(name);
    }

    pub(crate) fn ask(&mut self, name: &'static str) {
        let fetch = self
            .client
            .as_ref()
            .unwrap()
            .ask(SitePath::new(name).unwrap());
        self.open.push((name, self.newest_used, fetch));
        self.collect();
    }

    pub(crate) fn transmit_some(&mut self) {
        let count = self.rng.random_range(0..150);
        self.transmit(count);
        for (name, content) in self
            .mirrored()
            .into_iter()
            .filter(|(name, _)| !name.starts_with('.'))
        {
            assert!(
                self.versions
                    .values()
                    .any(|site| site.get(&name) == Some(&content)),
                "seed {}: the mirror's {name} is wrong",
                self.seed
            );
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    /// Goes on until the client has the last version, every file has been served in it, and any mirror equals it.
    pub(crate) fn settle(&mut self) {
        let has_mirror = self.client_flags.contains("--mirror");
        let mut unasked = NAMES.to_vec();
        for _ in 0..MOST_PACKETS_TO_SETTLE / 100 {
            // As the server does when it finds a page damaged.
            self.update();
            let client = self.client.as_mut().unwrap();
            if client.version().as_ref() == self.versions.keys().last()
                && (!has_mirror || client.check_mirror())
            {
                unasked.drain(..).for_each(|name| self.ask(name));
                if self.is_idle() {
                    return assert!(
                        !has_mirror || self.mirrored() == self.site,
                        "seed {}: the mirror differs",
                        self.seed
                    );
                }
            }
            self.transmit(100);
        }
        let open: Vec<_> = self.open.iter().map(|(name, ..)| name).collect();
        panic!(
            "seed {} never settles, with {open:?} open: {} and {}",
            self.seed, self.server_flags, self.client_flags
        );
    }

    pub(crate) fn state_bytes(&self) -> u64 {
        ["server", "client"]
            .iter()
            .flat_map(|side| files_below(&self.path(side)))
            .map(|file| file.metadata().unwrap().len())
            .sum()
    }

    fn edit(&mut self) {
        let name = NAMES[self.rng.random_range(0..NAMES.len())];
        match self.rng.random_range(0..5) {
            0 if name != NAMES[0] => self.remove(name),
            size => {
                let len = self.rng.random_range(0..[1, 100, 400, 1200, 4000][size]);
                self.write(name, len);
            }
        }
    }

    fn remove(&mut self, name: &str) {
        if self.site.remove(name).is_some() {
            fs::remove_file(self.path("site").join(name)).unwrap();
            let _ = fs::remove_dir(self.path("site/d"));
        }
    }

    fn transmit(&mut self, count: usize) {
        let mut sent = 0;
        while sent < count {
            let datagrams: Vec<_> = self
                .server
                .as_mut()
                .unwrap()
                .send()
                .map(<[u8]>::to_vec)
                .collect();
            sent += datagrams.len().max(1);
            for datagram in datagrams {
                if self.recorded.len() < 60 {
                    self.recorded.push(datagram.clone());
                }
                self.air_time += PACKET_TIME;
                self.client.as_ref().unwrap().set_time(self.air_time);
                self.link
                    .pass(datagram, &mut self.rng)
                    .into_iter()
                    .for_each(|datagram| self.hear(datagram));
            }
        }
    }

    fn hear(&mut self, mut datagram: Vec<u8>) {
        self.client.as_mut().unwrap().hear(&mut datagram);
        self.collect();
    }

    fn collect(&mut self) {
        let (client, seed) = (self.client.as_ref().unwrap(), self.seed);
        if let Some(version) = client.version() {
            assert!(
                version >= self.newest_used,
                "seed {seed}: went back to {version}"
            );
            self.newest_used = version;
        }
        self.open.retain_mut(|(name, oldest, fetch)| {
            let (kind, oldest, content) = match client
                .poll(fetch)
                .unwrap_or_else(|error| panic!("seed {seed}: {error}"))
            {
                None => return true,
                Some(Fetched::Current(bytes)) => (0, *oldest, Some(bytes)),
                Some(Fetched::Stale(bytes)) => (1, Version(0), Some(bytes)),
                Some(Fetched::Absent) => (2, *oldest, None),
            };
            assert!(
                self.versions
                    .range(oldest..)
                    .any(|(_, site)| site.get(*name) == content.as_ref()),
                "seed {seed}: {name} is wrong"
            );
            self.answers[kind] += 1;
            false
        });
    }

    fn mirrored(&self) -> Site {
        let mirror = self.path("mirror");
        let read = |file: PathBuf| {
            (
                file.strip_prefix(&mirror).unwrap().to_str().unwrap().into(),
                fs::read(&file).unwrap(),
            )
        };
        files_below(&mirror).into_iter().map(read).collect()
    }

    fn arguments(&self, flags: &str) -> Vec<String> {
        let flags = flags
            .split_whitespace()
            .map(|flag| flag.replace('~', self.folder.path().to_str().unwrap()));
        std::iter::once(String::new()).chain(flags).collect()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}
