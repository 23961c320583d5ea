//! Exports and imports.

use std::fs::File;
use std::path::PathBuf;

use bdisk_protocol::directory::Version;

use super::client::DiskRoom;
use super::requests::Reply;
use super::{NAMES, World};
use crate::rule::Rule;

#[derive(Clone)]
pub(super) struct Stick {
    file: PathBuf,
    version: Version,
    /// The version that it holds the changes to. `None` for a whole export.
    base: Option<Version>,
}

#[derive(Default)]
pub(super) struct Sticks {
    /// The oldest first.
    written: Vec<Stick>,
    /// The last stick, while the server still has the pages that it was made from.
    base: Option<Stick>,
    /// The version that the client held in full after its last successful import.
    imported: Option<Version>,
    /// An export of changes cannot bring back a file that was taken from the mirror.
    pub(super) is_mirror_damaged: bool,
}

impl Sticks {
    pub(super) fn forget_bases(&mut self) {
        self.base = None;
    }
}

impl World {
    /// With no base to go by, the export is whole.
    pub(super) fn export_changes(&mut self) {
        self.export(self.sticks.base.clone());
    }

    pub(super) fn export(&mut self, since: Option<Stick>) {
        self.update();
        let stick = Stick {
            file: self.path(&format!("stick-{}", self.sticks.written.len())),
            version: self.newest_version(),
            base: since.as_ref().map(|since| since.version),
        };
        let server = self.server.as_mut().expect("the server is running");
        let since = since.as_ref().map(|since| since.file.as_path());
        match server.export(&stick.file, since, &mut self.rng) {
            Ok(()) => {
                self.sticks.base = Some(stick.clone());
                self.sticks.written.push(stick);
            }
            Err(error) => assert!(self.is_server_damaged, "{error:#}"),
        }
    }

    /// `age` is the number of sticks that were written after the one to take in.
    pub(super) fn import(&mut self, age: usize) {
        let Some(stick) = self.sticks.written.iter().rev().nth(age).cloned() else {
            return;
        };
        let must_succeed = self.must_import(&stick);
        self.newest_offered = self.newest_offered.max(stick.version);
        match self.client().import(File::open(&stick.file).unwrap()) {
            Ok(_) => {
                self.outcome.imports += 1;
                let version = self.version_in_use();
                if version < stick.version {
                    self.breach(Rule::ImportIsServed, format!("{version} is still in use"));
                }
                self.sticks.imported = Some(version);
                self.check_import_is_served();
            }
            Err(error) if must_succeed => self.breach(Rule::ImportSucceeds, format!("{error:#}")),
            Err(_) => {}
        }
        self.collect_answers();
    }

    fn must_import(&self, stick: &Stick) -> bool {
        if !self.has_large_cache() || self.disk_room == DiskRoom::Full || self.is_client_damaged {
            return false;
        }
        let Some(base) = stick.base else {
            return self.newest_offered <= stick.version;
        };
        // Any later version that has reached the client may have cost it the pages that the patches need.
        let is_next = self.sticks.imported == Some(base) && self.newest_offered <= base;
        let site_len = self.site_len(base).max(self.site_len(stick.version));
        is_next && site_len < self.setup.spool_size / 4 && !self.sticks.is_mirror_damaged
    }

    /// Holds for as long as the imported version is the newest that the client has been offered.
    pub(super) fn check_import_is_served(&mut self) {
        let Some(version) = self.sticks.imported else {
            return;
        };
        if !self.has_large_cache() || self.is_client_damaged || self.newest_offered > version {
            return;
        }
        for name in NAMES {
            if self.versions[&version].contains_key(name) {
                let reply = self.probe(name);
                if reply != Reply::Current {
                    self.breach(Rule::ImportIsServed, format!("{name} is {reply:?}"));
                }
            }
        }
    }
}
