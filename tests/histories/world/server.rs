//! Starting and updating the server, and taking its drive away.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use bdisk_server::InlineServer;

use super::{World, files_below};
use crate::server_disk::{FailingFile, ServerDisk};
use crate::step::{Extra, Setup};

impl World {
    pub(super) fn start_server(&mut self) {
        let Setup { rate, schedule, .. } = self.setup;
        let mut flags = format!(
            "--pages ~/site --state-dir ~/server --page-size 1KiB --mtu 600 --rate {rate} --schedule {schedule}"
        );
        if self.setup.has_log {
            flags += " --popularity ~/log --min-requests 1";
        }
        if self.setup.has_secret {
            flags += " --secret-file given";
        }
        flags += match self.setup.extra {
            Extra::Folder | Extra::MountPoint => "",
            Extra::Drive => " --mount /m=~/drive",
            Extra::Tar => " --mount /m=~/extra.tar",
            Extra::Zip => " --mount /m=~/extra.zip",
        };
        self.server = Some(InlineServer::open(self.arguments(&flags), self.secret()).unwrap());
        self.update();
    }

    pub(super) fn restart_server(&mut self) {
        self.server = None;
        self.clock -= Duration::from_secs(3600);
        self.start_server();
    }

    pub(super) fn wipe_server(&mut self) {
        self.plug_in();
        self.server = None;
        // With no record of its last version, the server relies on its clock.
        let after_newest = UNIX_EPOCH + Duration::from_millis(self.newest_version().0 + 1);
        self.clock = self.clock.max(after_newest);
        for file in files_below(&self.path("server")) {
            if !file.ends_with("key") {
                fs::remove_file(file).unwrap();
            }
        }
        self.is_server_damaged = false;
        self.sticks.forget_bases();
        self.site.keys().for_each(|name| self.log_request(name));
        self.start_server();
    }

    pub(super) fn update(&mut self) {
        self.update_with(None).unwrap();
    }

    /// Lets the edition on air run for as long as it must, and no longer.
    pub(super) fn update_with(&mut self, failing: Option<FailingFile>) -> anyhow::Result<()> {
        while !self.server().may_update() {
            self.transmit(1);
        }
        let is_mounted = self.setup.extra == Extra::MountPoint && !self.is_unplugged;
        let disk = ServerDisk {
            mount_point: is_mounted.then(|| self.extra_source()),
            failing,
        };
        let server = self.server.as_mut().expect("the server is running");
        if let Some(version) = server.update_through(&disk, self.clock, &mut self.rng)? {
            assert!(
                self.versions.keys().all(|&older| older < version),
                "{version} is not new"
            );
            self.versions.insert(version, self.site.clone());
            self.note_load();
        }
        Ok(())
    }

    /// The drive's files must stay on air, from the pages that the server has packed.
    pub(super) fn unplug(&mut self) {
        if self.setup.extra == Extra::Folder || self.is_unplugged || self.is_server_damaged {
            return;
        }
        self.update();
        fs::rename(self.extra_source(), self.path("away")).unwrap();
        if self.setup.extra == Extra::MountPoint {
            // Unmounting leaves an empty folder.
            fs::create_dir(self.extra_source()).unwrap();
        }
        self.is_unplugged = true;
    }

    pub(super) fn plug_in(&mut self) {
        if self.is_unplugged {
            fs::rename(self.path("away"), self.extra_source()).unwrap();
            self.is_unplugged = false;
        }
    }
}
