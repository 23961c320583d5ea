//! A server and a client, and a record of every version that they could rightly serve.

mod client;
mod faults;
mod load;
mod reports;
mod requests;
mod server;
mod site;
mod sticks;
mod wishes;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bdisk_client::InlineClient;
use bdisk_protocol::Secret;
use bdisk_protocol::directory::Version;
use bdisk_server::InlineServer;
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use crate::client_disk;
use crate::link::Link;
use crate::rule::Rule;
use crate::step::{LARGE_CACHE, Name, Setup, Step};
use client::{DiskRoom, Run};
use requests::Requests;
use site::Site;
pub(crate) use site::{DOCUMENT, NAMES, PICTURES};
use sticks::Sticks;
use wishes::Wishes;

const MAX_PACKETS_TO_SETTLE: usize = 40_000;
/// So that the client notices an outage of a hundred packets.
const PACKET_TIME: Duration = Duration::from_millis(50);
const SECOND: Duration = Duration::from_secs(1);
/// How many of the broadcast's first packets are kept for a replay.
const MAX_RECORDED: usize = 60;

static SECRET: LazyLock<Secret> = LazyLock::new(|| Secret::derive(b"test"));

/// The rules that a history broke, and how much it put them to the test.
#[derive(Default)]
pub(crate) struct Outcome {
    /// The first breach of each rule.
    pub(crate) breaches: BTreeMap<Rule, String>,
    pub(crate) current: u64,
    pub(crate) stale: u64,
    pub(crate) absent: u64,
    pub(crate) patched: u64,
    pub(crate) reports: u64,
    pub(crate) wishes: u64,
    pub(crate) imports: u64,
}

pub(crate) struct World {
    setup: Setup,
    rng: ChaCha8Rng,
    /// The time since the history began.
    now: Duration,
    /// Names the step that is being taken, for a breach's message.
    doing: String,
    steps_taken: usize,
    pub(crate) outcome: Outcome,

    /// The files as the server's sources have them now.
    site: Site,
    versions: BTreeMap<Version, Site>,
    server: Option<InlineServer>,
    /// The server's clock, which moves only with edits and restarts.
    clock: SystemTime,
    is_unplugged: bool,
    /// Whether the server's state folder has been harmed since it was last wiped.
    is_server_damaged: bool,

    link: Link,
    recorded: Vec<Vec<u8>>,
    /// The newest version that may have reached the client, even in part, by air or on a stick.
    newest_offered: Version,

    client: Option<InlineClient>,
    run: Run,
    /// The newest version that the client has used, across restarts.
    newest_used: Version,
    disk_room: DiskRoom,
    /// Whether the client's state folder has been harmed on purpose. It cannot know, so its reports may be wrong.
    is_client_damaged: bool,
    /// The files that power cuts have spoilt. Those of the mirror may be wrong until it is checked.
    spoilt: BTreeSet<PathBuf>,
    requests: Requests,
    wishes: Wishes,
    sticks: Sticks,

    /// The last field, so that it is removed after the daemons have stopped.
    folder: tempfile::TempDir,
}

pub(crate) fn files_below(folder: &Path) -> Vec<PathBuf> {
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
    /// A site of two small files is on air, and the client has heard nothing.
    pub(crate) fn new(setup: Setup) -> World {
        // In memory, the daemons' syncs cost nothing. The client's disk knows its files by their real paths.
        let parent = fs::canonicalize("/dev/shm").or_else(|_| std::env::temp_dir().canonicalize());
        let mut world = World {
            setup,
            rng: ChaCha8Rng::seed_from_u64(setup.seed),
            now: Duration::ZERO,
            doing: String::new(),
            steps_taken: 0,
            outcome: Outcome::default(),
            site: Site::new(),
            versions: BTreeMap::new(),
            server: None,
            clock: UNIX_EPOCH + Duration::from_secs(1_800_000_000),
            is_unplugged: false,
            is_server_damaged: false,
            link: Link::new(setup.weather),
            recorded: Vec::new(),
            newest_offered: Version(0),
            client: None,
            run: Run::default(),
            newest_used: Version(0),
            disk_room: DiskRoom::Ample,
            is_client_damaged: false,
            spoilt: BTreeSet::new(),
            requests: Requests::default(),
            wishes: Wishes::default(),
            sticks: Sticks::default(),
            folder: tempfile::tempdir_in(parent.unwrap()).unwrap(),
        };
        client_disk::attach(vec![world.path("client"), world.path("mirror")]);
        fs::create_dir(world.path("server")).unwrap();
        let key = format!("bdisk key 1\n{:064x}\n", setup.seed);
        fs::write(world.path("server/key"), key).unwrap();
        for name in site::PERMANENT {
            world.write(name, 500, 0);
        }
        world.start_server();
        world.start_client();
        world
    }

    /// Takes a step, and checks the rules that hold after every one.
    pub(crate) fn take(&mut self, step: Step) {
        self.doing = format!("in step {}, {step:?}", self.steps_taken);
        self.steps_taken += 1;
        match step {
            Step::Write(name, len) => self.write(name, len, 0),
            Step::WriteEnd(name, len) => self.write(name, len, len * 3 / 4),
            Step::Revise { from, to } => self.revise(from, to),
            Step::Remove(name) => self.remove(name),
            Step::Update => self.update(),
            Step::RestartServer => self.restart_server(),
            Step::WipeServer => self.wipe_server(),
            Step::RotateLog(new_log) => self.rotate_log(new_log),
            Step::LosePages => self.lose_pages(),
            Step::FailReads {
                name,
                good_reads,
                code,
            } => self.fail_reads(name, good_reads, code),
            Step::Unplug => self.unplug(),
            Step::PlugIn => self.plug_in(),
            Step::Transmit(packets) => self.transmit(packets),
            Step::CatchUp => self.catch_up(),
            Step::Wait(seconds) => (0..seconds).for_each(|_| self.pass_time(SECOND)),
            Step::Outage(packets) => self.link.outage = packets,
            Step::Replay => self.replay(),
            Step::Ask(name) => self.ask(name),
            Step::Countdown(name, seconds) => self.count_down(name, Duration::from_secs(seconds)),
            Step::Wish(name) => self.wish(name),
            Step::Forget(name) => self.forget(name),
            Step::Browse => self.browse(),
            Step::OpenWishes => self.open_arrived_wishes(),
            Step::Export => self.export(None),
            Step::ExportChanges => self.export_changes(),
            Step::Import(age) => self.import(age),
            Step::Restart(look) => self.restart_client(client::Stop::Kill, look),
            Step::PowerCut(look) => self.restart_client(client::Stop::PowerCut, look),
            Step::FillDisk(room) => self.fill_disk(room),
            Step::FreeDisk => self.free_disk(),
            Step::Damage { folder, nth, harm } => self.damage_state(folder, nth, harm),
            Step::DamageMirror(nth) => self.damage_mirror(nth),
        }
        self.check_client();
    }

    /// Ends all faults. Goes on until the client has the last version, and all that should complete has.
    pub(crate) fn settle(&mut self) {
        self.doing = "while settling".into();
        self.link.outage = 0;
        self.free_disk();
        self.plug_in();
        let mut unasked = NAMES.to_vec();
        let mut lack = None;
        for round in 0..MAX_PACKETS_TO_SETTLE / 50 {
            // The server packs again when it finds a page damaged. Doing that in every round would be slow.
            if round % 10 == 0 {
                self.update();
            }
            lack = self.unfinished(&mut unasked);
            self.check_client();
            if lack.is_none() {
                break;
            }
            self.transmit(50);
        }
        if let Some(lack) = lack {
            return self.breach(Rule::EverythingCompletes, lack);
        }
        if self.setup.has_mirror && self.mirrored() != self.site {
            self.breach(
                Rule::MirrorIsRight,
                "the complete mirror differs from the site",
            );
        }
    }

    /// What has yet to complete. Asks for the `unasked` files, as the spool has room for them.
    fn unfinished(&mut self, unasked: &mut Vec<Name>) -> Option<String> {
        if self.client().version() != Some(self.newest_version()) {
            return Some("the directory is old".into());
        }
        self.remove_mirror_leftovers();
        if self.setup.has_mirror && !self.client().check_mirror() {
            return Some("the mirror is incomplete".into());
        }
        while let Some(&name) = unasked.last()
            && (self.is_idle() || self.requests_fit_with(name))
        {
            unasked.pop();
            self.ask(name);
        }
        if !self.is_idle() {
            return Some(format!("{:?} stay open", self.requested_names()));
        }
        if let Some(name) = self.wish_that_should_arrive() {
            return Some(format!("the wish for {name} does not arrive"));
        }
        if self.has_large_cache() && !self.client().has_everything() {
            return Some("the cache is incomplete".into());
        }
        None
    }

    pub(crate) fn breach(&mut self, rule: Rule, message: impl std::fmt::Display) {
        let breach = self.outcome.breaches.entry(rule);
        breach.or_insert_with(|| format!("{}: {message}", self.doing));
    }

    /// The total length of the files below a folder.
    pub(crate) fn len_below(&self, folder: &str) -> u64 {
        let files = files_below(&self.path(folder));
        files
            .iter()
            .map(|file| file.metadata().unwrap().len())
            .sum()
    }

    fn transmit(&mut self, count: usize) {
        let mut sent = 0;
        while sent < count {
            let datagrams: Vec<_> = self.server().send().map(<[u8]>::to_vec).collect();
            sent += datagrams.len().max(1);
            for datagram in datagrams {
                if self.recorded.len() < MAX_RECORDED {
                    self.recorded.push(datagram.clone());
                }
                self.pass_time(PACKET_TIME);
                for arrived in self.link.pass(datagram, &mut self.rng) {
                    self.hear(arrived);
                }
            }
        }
    }

    fn catch_up(&mut self) {
        for _ in 0..200 {
            if self.client().version() != Some(self.newest_version()) {
                self.transmit(1);
            }
        }
    }

    fn hear(&mut self, mut datagram: Vec<u8>) {
        self.newest_offered = self.newest_version();
        self.client().hear(&mut datagram);
        self.collect_answers();
    }

    fn pass_time(&mut self, time: Duration) {
        self.now += time;
        let since_start = self.now - self.run.started;
        self.client().tick(since_start);
        self.refresh_countdowns();
        self.collect_answers();
    }

    fn newest_version(&self) -> Version {
        *self.versions.keys().last().expect("the server has started")
    }

    fn has_large_cache(&self) -> bool {
        self.setup.cache_size >= LARGE_CACHE
    }

    fn server(&mut self) -> &mut InlineServer {
        self.server.as_mut().expect("the server is running")
    }

    fn client(&mut self) -> &mut InlineClient {
        self.client.as_mut().expect("the client is running")
    }

    fn secret(&self) -> Option<Secret> {
        self.setup.has_secret.then(|| SECRET.clone())
    }

    /// A command line, in which `~` stands for the history's folder.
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
