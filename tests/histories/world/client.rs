//! Starting and stopping the client, filling its disk, and the rules that hold after every step.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use bdisk_client::InlineClient;

use super::site::Site;
use super::{World, files_below};
use crate::client_disk;
use crate::rule::Rule;
use crate::step::{Look, Name, Setup};

/// Five minutes, and a little for the timer to fire.
const MAX_TIME_TO_SAVE: Duration = Duration::from_secs(310);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    Kill,
    PowerCut,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DiskRoom {
    /// The disk has never been full.
    Ample,
    Full,
    /// The disk was full until this time.
    FreedAt(Duration),
}

/// What is known of the client since it last started.
#[derive(Default)]
pub(super) struct Run {
    pub(super) started: Duration,
    /// The entries in the policy's history at the start.
    counted_at_start: usize,
    /// The file of each request, wish and countdown since then.
    pub(super) asked: Vec<Name>,
    /// The size of the policy's history after each step, for as long as the disk has had room.
    counts: Vec<Count>,
}

struct Count {
    time: Duration,
    entries: usize,
}

impl World {
    pub(super) fn start_client(&mut self) {
        let Setup {
            policy,
            cache_size,
            spool_size,
            ..
        } = self.setup;
        let mut flags = format!(
            "--state-dir ~/client --policy {policy} --cache-size {cache_size} --spool-size {spool_size}"
        );
        if self.setup.has_mirror {
            flags += " --mirror ~/mirror";
        }
        let client = InlineClient::open(self.arguments(&flags), self.secret()).unwrap();
        self.run = Run {
            started: self.now,
            counted_at_start: client.counted_requests(),
            ..Run::default()
        };
        self.client = Some(client);
    }

    pub(super) fn restart_client(&mut self, stop: Stop, look: Look) {
        let promise = self.promise_before(stop, look);
        let counted = self.client().counted_requests();
        let is_due = |count: &&Count| count.time + MAX_TIME_TO_SAVE <= self.now;
        let min_saved = self
            .run
            .counts
            .iter()
            .rfind(is_due)
            .map_or(0, |count| count.entries);
        let interrupted = self.kill_client();
        if stop == Stop::PowerCut {
            self.spoilt.extend(client_disk::cut_power(&mut self.rng));
        }
        self.wishes.on_restart();
        self.start_client();

        let restored = self.run.counted_at_start;
        if restored > counted {
            self.breach(
                Rule::CountsOnce,
                format!("{counted} entries became {restored}"),
            );
        }
        if restored < min_saved && !self.is_client_damaged {
            self.breach(
                Rule::RequestsAreSaved,
                format!("{restored} of {min_saved} entries are left"),
            );
        }
        self.check_promise(promise);
        self.open_arrived_wishes();
        self.check_import_is_served();
        self.resume_requests(interrupted);
    }

    /// Gives the files of the requests that were open.
    fn kill_client(&mut self) -> Vec<Name> {
        let metrics = self.client().metrics();
        let patched = metrics
            .lines()
            .find_map(|line| line.strip_prefix("bdclient_pages_patched_total "));
        self.outcome.patched += patched.map_or(0, |count| count.parse().unwrap());
        // A killed process runs no destructor, so these must not find the state folder and tidy it.
        fs::rename(self.path("client"), self.path("hidden")).unwrap();
        let interrupted = self.requests.interrupt();
        self.client = None;
        let _ = fs::remove_dir_all(self.path("client"));
        fs::rename(self.path("hidden"), self.path("client")).unwrap();
        interrupted
    }

    pub(super) fn fill_disk(&mut self, room: usize) {
        client_disk::set_room(Some(room));
        self.disk_room = DiskRoom::Full;
        self.run.counts.clear();
    }

    pub(super) fn free_disk(&mut self) {
        if self.disk_room == DiskRoom::Full {
            client_disk::set_room(None);
            self.disk_room = DiskRoom::FreedAt(self.now);
        }
    }

    pub(super) fn was_disk_full_within(&self, time: Duration) -> bool {
        match self.disk_room {
            DiskRoom::Ample => false,
            DiskRoom::Full => true,
            DiskRoom::FreedAt(freed) => self.now < freed + time,
        }
    }

    pub(super) fn check_client(&mut self) {
        self.check_sizes();
        self.check_count();
        self.check_mirrored_files();
    }

    fn check_sizes(&mut self) {
        let cached = self.len_below("client/cache");
        if cached > self.setup.cache_size {
            self.breach(Rule::CacheFits, format!("the cache holds {cached} bytes"));
        }
        let spool = self.len_below("client/spool");
        let shelf = self.len_below("client/shelf");
        let nameless = client_disk::nameless_len();
        if spool + shelf + nameless > self.setup.spool_size {
            let message = format!(
                "{spool} bytes in the spool, {shelf} on the shelf and {nameless} with no name"
            );
            self.breach(Rule::SpoolFits, message);
        }
    }

    fn check_count(&mut self) {
        let entries = self.client().counted_requests();
        let asked: usize = self.run.asked.iter().map(|name| self.max_pages(name)).sum();
        let allowed = self.run.counted_at_start + asked;
        if entries > allowed {
            let has_damage = self.is_client_damaged || !self.spoilt.is_empty();
            let rule = if has_damage {
                Rule::CountsOnceDespiteDamage
            } else {
                Rule::CountsOnce
            };
            self.breach(rule, format!("{entries} entries, where {allowed} would do"));
        }
        if self.disk_room != DiskRoom::Full {
            self.run.counts.push(Count {
                time: self.now,
                entries,
            });
        }
    }

    fn check_mirrored_files(&mut self) {
        for (name, content) in self.mirrored() {
            let is_draft = name.starts_with('.');
            let is_spoilt = self.spoilt.contains(&self.path("mirror").join(&name));
            let is_right = self
                .versions
                .values()
                .any(|site| site.get(&name) == Some(&content));
            if !is_draft && !is_spoilt && !is_right {
                self.breach(Rule::MirrorIsRight, format!("the mirror's {name} is wrong"));
            }
        }
    }

    /// The mirror removes only what it knows that it wrote. If a power cut has spoilt such a file or the record of it,
    /// the file stays after it has left the site, and may be in the way of another, until somebody removes it.
    pub(super) fn remove_mirror_leftovers(&self) {
        let mirror = self.path("mirror");
        let is_record_spoilt = self.spoilt.contains(&self.path("client/mirror"));
        for name in self.mirrored().into_keys() {
            let file = mirror.join(&name);
            let has_left = !name.starts_with('.') && !self.site.contains_key(&name);
            if has_left && (is_record_spoilt || self.spoilt.contains(&file)) {
                fs::remove_file(file).unwrap();
                let _ = fs::remove_dir(mirror.join("d"));
            }
        }
    }

    pub(super) fn mirrored(&self) -> Site {
        let mirror = self.path("mirror");
        let read = |file: PathBuf| {
            let name = file.strip_prefix(&mirror).unwrap().to_str().unwrap();
            (name.into(), fs::read(&file).unwrap())
        };
        files_below(&mirror).into_iter().map(read).collect()
    }
}
