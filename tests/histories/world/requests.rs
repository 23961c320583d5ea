//! Requests and countdowns, and whether their answers are right.

use std::collections::BTreeMap;
use std::time::Duration;

use bdisk_client::{Fetch, Fetched, InlineClient, NoRoom};
use bdisk_protocol::SitePath;
use bdisk_protocol::directory::Version;

use super::World;
use super::client::DiskRoom;
use super::site::{DOCUMENT, PICTURES, Site};
use crate::rule::Rule;
use crate::step::Name;

/// How long a postponed request may keep its room.
pub(super) const LEASE: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Requests {
    open: Vec<Open>,
    countdowns: Vec<Countdown>,
    /// When a request for each file was last postponed.
    postponed: BTreeMap<Name, Duration>,
}

impl Requests {
    /// Drops the open requests, and gives their files.
    pub(super) fn interrupt(&mut self) -> Vec<Name> {
        self.postponed.clear();
        self.open.drain(..).map(|open| open.name).collect()
    }
}

struct Open {
    name: Name,
    /// The oldest version that may answer it.
    oldest: Version,
    fetch: Fetch,
}

struct Countdown {
    name: Name,
    interval: Duration,
    due: Duration,
}

/// How a request stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Waiting,
    Current,
    Stale,
    Absent,
    Refused,
}

impl Reply {
    pub(super) fn is_file(self) -> bool {
        matches!(self, Reply::Current | Reply::Stale)
    }
}

pub(super) fn site_path(name: Name) -> SitePath {
    SitePath::new(name).expect("the names are valid")
}

impl World {
    pub(crate) fn is_idle(&self) -> bool {
        self.requests.open.is_empty() && self.requests.countdowns.is_empty()
    }

    /// The files of the requests that are open, or were postponed a moment ago.
    pub(super) fn requested_names(&self) -> Vec<Name> {
        let mut names: Vec<_> = self.requests.open.iter().map(|open| open.name).collect();
        for (name, &postponed) in &self.requests.postponed {
            if self.now <= postponed + LEASE {
                names.push(name);
            }
        }
        names
    }

    pub(super) fn requests_fit_with(&self, name: Name) -> bool {
        let names = self.requested_names().into_iter().chain([name]);
        self.load(names, self.version_in_use()) <= self.promised_room()
    }

    pub(super) fn ask(&mut self, name: Name) {
        self.run.asked.push(name);
        self.open(name);
        self.collect_answers();
    }

    /// Asks for a file and leaves at once, so that no packet can help.
    pub(super) fn probe(&mut self, name: Name) -> Reply {
        self.run.asked.push(name);
        let index = self.open(name);
        let reply = self.poll(index);
        self.requests.open.pop();
        reply
    }

    /// Opens the document and then its pictures, as a browser does, and takes whatever comes at once.
    pub(super) fn load_document(&mut self) {
        let mut loaded = Vec::new();
        for name in [DOCUMENT].into_iter().chain(PICTURES) {
            self.run.asked.push(name);
            let index = self.open_with(name, |client| match name {
                DOCUMENT => client.ask(site_path(name)),
                _ => client.ask_for_part(site_path(name), site_path(DOCUMENT)),
            });
            let mut open = self.requests.open.remove(index);
            match self.client().poll(&mut open.fetch) {
                Ok(Some(Fetched::Current(bytes) | Fetched::Stale(bytes))) => {
                    loaded.push((name, bytes))
                }
                _ if name == DOCUMENT => return,
                _ => {}
            }
        }
        // A picture that has left the site opens for a while longer, for the tabs that are still open.
        let is_of = |site: &Site| {
            let mut files = loaded.iter();
            site.contains_key(DOCUMENT)
                && files.all(|(name, bytes)| site.get(*name).is_none_or(|own| own == bytes))
        };
        if !self.versions.values().any(is_of) {
            self.breach(Rule::PartsMatchDocument, "they mix versions");
        }
    }

    pub(super) fn count_down(&mut self, name: Name, interval: Duration) {
        self.run.asked.push(name);
        self.requests.countdowns.push(Countdown {
            name,
            interval,
            due: self.now,
        });
        self.refresh_countdowns();
    }

    pub(super) fn refresh_countdowns(&mut self) {
        let now = self.now;
        let due: Vec<_> = self
            .requests
            .countdowns
            .extract_if(.., |countdown| countdown.due <= now)
            .collect();
        for mut countdown in due {
            let index = self.open(countdown.name);
            let reply = self.poll(index);
            let open = self.requests.open.remove(index);
            if reply == Reply::Waiting {
                self.client().postpone(open.fetch);
                self.requests.postponed.insert(countdown.name, now);
                countdown.due = now + countdown.interval;
                self.requests.countdowns.push(countdown);
            }
        }
    }

    /// After a restart, browsers ask again, and the client takes their countdowns for new ones.
    pub(super) fn resume_requests(&mut self, interrupted: Vec<Name>) {
        let countdowns = self.requests.countdowns.iter();
        self.run
            .asked
            .extend(countdowns.map(|countdown| countdown.name));
        interrupted.into_iter().for_each(|name| self.ask(name));
    }

    pub(super) fn collect_answers(&mut self) {
        if let Some(version) = self.client().version() {
            // A directory that the disk refused is lost at a restart.
            if version < self.newest_used && self.disk_room == DiskRoom::Ample {
                self.breach(Rule::AnswersAreRight, format!("it went back to {version}"));
            }
            self.newest_used = version;
        }
        // All stay open until all are judged, since one may have been refused for the sake of another.
        let replies: Vec<_> = (0..self.requests.open.len())
            .map(|index| self.poll(index))
            .collect();
        let mut replies = replies.into_iter();
        self.requests
            .open
            .retain(|_| replies.next() == Some(Reply::Waiting));
    }

    /// Gives the new request's index.
    fn open(&mut self, name: Name) -> usize {
        self.open_with(name, |client| client.ask(site_path(name)))
    }

    fn open_with(&mut self, name: Name, ask: impl FnOnce(&InlineClient) -> Fetch) -> usize {
        let oldest = match self.disk_room {
            DiskRoom::Ample => self.newest_used,
            DiskRoom::Full | DiskRoom::FreedAt(_) => self.version_in_use(),
        };
        let fetch = ask(self.client());
        self.requests.open.push(Open {
            name,
            oldest,
            fetch,
        });
        self.note_load();
        self.requests.open.len() - 1
    }

    /// Takes the answer to an open request, if there is one, and judges it.
    fn poll(&mut self, index: usize) -> Reply {
        let client = self.client.as_ref().expect("the client is running");
        let open = &mut self.requests.open[index];
        let name = open.name;
        let oldest = open.oldest;
        match client.poll(&mut open.fetch) {
            Ok(None) => Reply::Waiting,
            Ok(Some(Fetched::Current(bytes))) => {
                self.outcome.current += 1;
                self.check_answer(name, Some(&bytes), oldest);
                Reply::Current
            }
            Ok(Some(Fetched::Stale(bytes))) => {
                self.outcome.stale += 1;
                self.check_answer(name, Some(&bytes), Version(0));
                Reply::Stale
            }
            Ok(Some(Fetched::Absent)) => {
                self.outcome.absent += 1;
                self.check_answer(name, None, oldest);
                Reply::Absent
            }
            Err(error) if error.is::<NoRoom>() => {
                self.check_refusal(name, oldest);
                Reply::Refused
            }
            Err(error) => {
                self.breach(Rule::AnswersAreRight, format!("{name}: {error:#}"));
                Reply::Refused
            }
        }
    }

    fn check_answer(&mut self, name: Name, content: Option<&Vec<u8>>, oldest: Version) {
        if !self
            .versions
            .range(oldest..)
            .any(|(_, site)| site.get(name) == content)
        {
            self.breach(Rule::AnswersAreRight, format!("{name} is wrong"));
        }
    }

    /// `asked_in` is the version that was in use when the request was made.
    fn check_refusal(&mut self, name: Name, asked_in: Version) {
        let version = self.version_in_use();
        let load = self.load(self.requested_names(), version);
        if self.disk_room == DiskRoom::Full || load > self.promised_room() {
            return;
        }
        let has_seen_update = Version(0) < asked_in && asked_in < version;
        let rule = if has_seen_update {
            Rule::RequestKeepsRoom
        } else {
            Rule::RequestHasRoom
        };
        self.breach(
            rule,
            format!("no room for {name}, though requests take at most {load} bytes"),
        );
    }
}
