//! What goes wrong with logs, state folders and the link.

use std::fs;
use std::path::PathBuf;

use rand::RngExt;

use super::client::Stop;
use super::{NAMES, World, files_below};
use crate::server_disk::FailingFile;
use crate::step::{Harm, Look, Name, NewLog};

/// Damage to these state files is rightly an error, or rightly changes what is served.
const SPARED: [&str; 8] = [
    "key", "trusted", "lock", "version", "newest", "mirror", "logs", "admitted",
];
/// A first line that names another format would rightly stop the program.
const FIRST_LINE_LEN: usize = 20;

/// Counts round and round. `None` if there are no files.
fn nth_of(files: &[PathBuf], nth: usize) -> Option<&PathBuf> {
    files.iter().cycle().nth(nth)
}

impl World {
    /// Every file is on air before the log is replaced, and must stay.
    pub(super) fn rotate_log(&mut self, new_log: NewLog) {
        self.update();
        let _ = fs::remove_file(self.path("log"));
        match new_log {
            NewLog::Missing => {}
            NewLog::Empty => fs::write(self.path("log"), "").unwrap(),
            NewLog::OneLine => self.log_request(NAMES[0]),
        }
        self.update();
        self.ask_the_newest_version();
    }

    pub(super) fn lose_pages(&mut self) {
        self.expect_server_damage();
        for page in files_below(&self.path("server/pages")) {
            fs::remove_file(page).unwrap();
        }
    }

    /// A server with a damaged state folder needs all its sources, to pack them again.
    fn expect_server_damage(&mut self) {
        self.plug_in();
        self.is_server_damaged = true;
    }

    pub(super) fn fail_reads(&mut self, name: Name, good_reads: i32, code: i32) {
        let failing = FailingFile {
            name,
            good_reads: good_reads.into(),
            code,
        };
        match self.update_with(Some(failing)) {
            Ok(()) => self.ask_the_newest_version(),
            Err(error) => assert!(error.to_string().starts_with("cannot read"), "{error}"),
        }
    }

    /// So that a file which it lacks is noticed. Over a very bad link, it may ask an older one.
    fn ask_the_newest_version(&mut self) {
        self.catch_up();
        NAMES.iter().for_each(|name| self.ask(name));
    }

    pub(super) fn damage_state(&mut self, folder: &str, nth: usize, harm: Harm) {
        let mut files = files_below(&self.path(folder));
        files.retain(|file| !SPARED.iter().any(|name| file.ends_with(name)));
        let Some(file) = nth_of(&files, nth) else {
            return;
        };
        if folder.starts_with("server") {
            self.expect_server_damage();
        } else {
            self.is_client_damaged = true;
            self.wishes.doubt_all();
        }
        let mut bytes = fs::read(file).unwrap();
        let index = self
            .rng
            .random_range(FIRST_LINE_LEN..bytes.len().max(FIRST_LINE_LEN + 1));
        match (harm, bytes.get_mut(index)) {
            (Harm::FlipBit, Some(byte)) => *byte ^= 1,
            _ => bytes.truncate(index),
        }
        crate::client_disk::unseen(|| fs::write(file, bytes)).unwrap();
        self.restart_client(Stop::Kill, Look::Never);
    }

    pub(super) fn damage_mirror(&mut self, nth: usize) {
        if let Some(file) = nth_of(&files_below(&self.path("mirror")), nth) {
            fs::remove_file(file).unwrap();
            self.sticks.is_mirror_damaged = true;
        }
    }

    /// Plays the start of the broadcast again.
    pub(super) fn replay(&mut self) {
        for datagram in self.recorded.clone() {
            self.hear(datagram);
        }
    }
}
