//! What the client tells its readers is here, and whether that is so.

use std::time::Duration;

use bdisk_receiver::WishState;
use rand::seq::{IndexedRandom, SliceRandom};

use super::client::{DiskRoom, Stop};
use super::load::is_folder;
use super::requests::site_path;
use super::site::{DOCUMENT, VIDEO};
use super::{NAMES, World};
use crate::rule::Rule;
use crate::step::{LARGE_SPOOL, Look, Name};

/// How long the client may take to write the pages that a full disk has refused.
const MAX_TIME_TO_WRITE: Duration = Duration::from_secs(10);

/// Files that must open with no packet, and the rule that says so.
pub(super) struct Promise {
    names: Vec<Name>,
    rule: Rule,
}

impl World {
    /// Opening one file may push another out of a small cache, so each is opened straight after its report.
    pub(super) fn browse(&mut self) {
        self.load_document();
        let mut names = NAMES;
        names.shuffle(&mut self.rng);
        for &name in &names[..4] {
            if self.client().is_here(site_path(name)) {
                self.check_promise(Promise {
                    names: vec![name],
                    rule: Rule::ReportedOpens,
                });
            }
        }
        let names = self.reported_names();
        self.check_promise(Promise {
            names,
            rule: Rule::ReportedOpens,
        });
    }

    /// The files that any of the readers' pages reports as here.
    fn reported_names(&mut self) -> Vec<Name> {
        let wishes = self.list_wishes();
        let has_everything = self.client().has_everything();
        let version = self.version_in_use();
        // A document may be served from before its video was added.
        let has_video = wishes.get(DOCUMENT) == Some(&WishState::Arrived)
            && self
                .versions
                .values()
                .filter(|site| site.contains_key(DOCUMENT))
                .all(|site| site.contains_key(VIDEO));
        let is_reported = |name: &Name| {
            // A wish for a folder has its listing, which opens at another address.
            (wishes.get(name) == Some(&WishState::Arrived)
                && !is_folder(&self.versions[&version], name))
                || (has_video && *name == VIDEO)
                || (has_everything && self.versions[&version].contains_key(*name))
                || self.client().is_here(site_path(name))
        };
        NAMES.into_iter().filter(is_reported).collect()
    }

    /// What must open after the client has stopped and started again.
    pub(super) fn promise_before(&mut self, stop: Stop, look: Look) -> Promise {
        match (look, stop) {
            (Look::Before, Stop::Kill) => Promise {
                names: self.reported_names(),
                rule: Rule::ReportedOutlastsRestart,
            },
            (Look::Before, Stop::PowerCut) => Promise {
                names: self.reported_names(),
                rule: Rule::ReportedOutlastsPowerCut,
            },
            (Look::Never, Stop::Kill) => Promise {
                names: self.written_since_full_disk(),
                rule: Rule::HeldPagesAreWritten,
            },
            (Look::Never, Stop::PowerCut) => Promise {
                names: Vec::new(),
                rule: Rule::ReportedOutlastsPowerCut,
            },
        }
    }

    /// The files that open, if the client has had the time and the room to write them since its disk was full.
    /// Asking for a report instead might itself make the client write them.
    fn written_since_full_disk(&mut self) -> Vec<Name> {
        let has_recovered =
            self.disk_room != DiskRoom::Ample && !self.was_disk_full_within(MAX_TIME_TO_WRITE);
        let keeps_everything = self.has_large_cache() && self.setup.spool_size == LARGE_SPOOL;
        if !has_recovered || !keeps_everything || self.client().version().is_none() {
            return Vec::new();
        }
        // A picture that has left the site opens for a while longer, but need not be kept.
        let site = self.versions[&self.version_in_use()].clone();
        let opens = |name: &Name| site.contains_key(*name) && self.probe(name).is_file();
        NAMES.into_iter().filter(opens).collect()
    }

    pub(super) fn check_promise(&mut self, Promise { mut names, rule }: Promise) {
        if self.is_client_damaged {
            return;
        }
        if !self.has_large_cache() {
            // The first file to be opened may rightly push out the others.
            names = names.choose(&mut self.rng).copied().into_iter().collect();
        }
        for name in names {
            self.outcome.reports += 1;
            let reply = self.probe(name);
            if !reply.is_file() {
                self.breach(rule, format!("{name} is {reply:?}"));
            }
        }
    }
}
