//! What goes wrong with logs, disks and the link.

use std::fs;
use std::path::PathBuf;

use nix::libc;
use rand::RngExt;

use super::{NAMES, World, files_below};
use crate::disk::FailingDisk;

impl World {
    /// The log is cut short, emptied or removed. Every file is on air by then, and must stay.
    pub(crate) fn rotate_log(&mut self) {
        self.update();
        let _ = fs::remove_file(self.path("log"));
        match self.rng.random_range(0..3) {
            0 => self.log_request(NAMES[0]),
            1 => fs::write(self.path("log"), "").unwrap(),
            _ => {}
        }
        self.update();
        self.ask_the_newest_version();
    }

    /// A file cannot be read during an update, while the server may have lost its pages too.
    pub(crate) fn fail_reads(&mut self) {
        self.edit();
        if self.rng.random() {
            files_below(&self.path("server/pages"))
                .iter()
                .for_each(|page| fs::remove_file(page).unwrap());
        }
        let disk = FailingDisk {
            name: NAMES[self.rng.random_range(0..NAMES.len())],
            good_reads: self.rng.random_range(0..2).into(),
            code: [libc::EIO, libc::ESTALE, libc::ENOTCONN][self.rng.random_range(0..3)],
        };
        match self.update_through(&disk) {
            Ok(()) => self.ask_the_newest_version(),
            Err(error) => assert!(
                error.to_string().starts_with("cannot read"),
                "seed {}: {error}",
                self.seed
            ),
        }
    }

    /// So that a file which it lacks is noticed. Over a very bad link, it may ask an older one.
    fn ask_the_newest_version(&mut self) {
        for _ in 0..20 {
            if self.client.as_ref().unwrap().version().as_ref() != self.versions.keys().last() {
                self.transmit(10);
            }
        }
        NAMES.iter().for_each(|name| self.ask(name));
    }

    /// Damages a page or a saved directory on either side, and restarts the client.
    pub(crate) fn damage_state(&mut self) {
        let is_spared = |file: &PathBuf| {
            [
                "key", "trusted", "lock", "version", "newest", "mirror", "logs", "admitted",
            ]
            .iter()
            .any(|name| file.ends_with(name))
        };
        let side = ["client", "client", "server"][self.rng.random_range(0..3)];
        let files: Vec<_> = files_below(&self.path(side))
            .into_iter()
            .filter(|file| !is_spared(file))
            .collect();
        let Some(file) = files.get(self.rng.random_range(0..=files.len())) else {
            return;
        };
        let mut bytes = fs::read(file).unwrap();
        // A first line that names another format would rightly stop the program.
        let index = self.rng.random_range(20..bytes.len().max(21));
        match bytes.get_mut(index).filter(|_| self.rng.random()) {
            Some(byte) => *byte ^= 1,
            None => bytes.truncate(index),
        }
        fs::write(file, bytes).unwrap();
        self.restart_client();
    }

    pub(crate) fn damage_mirror(&mut self) {
        let files = files_below(&self.path("mirror"));
        files
            .get(self.rng.random_range(0..=files.len()))
            .into_iter()
            .for_each(|file| fs::remove_file(file).unwrap());
    }

    /// Plays the start of the broadcast again.
    pub(crate) fn replay(&mut self) {
        self.recorded
            .clone()
            .into_iter()
            .for_each(|datagram| self.hear(datagram));
    }
}
