//! What a source holds that no receiver gets. A web site does not miss it, but someone who mirrors a tree does.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use bdisk_daemon::log::is_news;

use super::Mount;

const EXECUTE_BITS: u32 = 0o111;

#[derive(Default)]
struct Tally {
    count: usize,
    first: PathBuf,
}

impl Tally {
    fn add(&mut self, name: &Path) {
        if self.count == 0 {
            self.first = name.into();
        }
        self.count += 1;
    }

    fn describe(&self, before: &str, [one, many]: [&str; 2]) -> Option<String> {
        let noun = match self.count {
            0 => return None,
            1 => one,
            _ => many,
        };
        let example = self.first.to_string_lossy();
        Some(format!(
            "{before}{} {noun}, such as {}",
            self.count,
            example.escape_debug()
        ))
    }
}

/// Takes a source's entries with each folder just before what it holds.
#[derive(Default)]
pub(super) struct LeftOut {
    hidden: Tally,
    empty_folders: Tally,
    executables: Tally,
    /// The last entry, if it was a folder.
    open_folder: Option<PathBuf>,
    /// These are empty because their drives are absent, which has a warning of its own.
    bare_folders: HashSet<PathBuf>,
}

impl LeftOut {
    pub(super) fn ignoring(bare_folders: HashSet<PathBuf>) -> LeftOut {
        LeftOut {
            bare_folders,
            ..LeftOut::default()
        }
    }

    /// Takes a name that starts with a dot. A folder counts once, whatever it holds.
    pub(super) fn on_hidden(&mut self, name: &Path) {
        self.hidden.add(name);
    }

    /// Takes any other file or folder.
    pub(super) fn on_entry(&mut self, name: &Path, is_folder: bool, mode: u32) {
        if let Some(folder) = self.open_folder.take()
            && !name.starts_with(&folder)
        {
            self.empty_folders.add(&folder);
        }
        if is_folder {
            if !self.bare_folders.contains(name) {
                self.open_folder = Some(name.into());
            }
        } else if mode & EXECUTE_BITS != 0 {
            self.executables.add(name);
        }
    }

    /// Writes one line, unless an earlier scan has written the same.
    pub(super) fn log(mut self, mount: &Mount) {
        if let Some(folder) = self.open_folder.take() {
            self.empty_folders.add(&folder);
        }
        let parts = [
            self.hidden.describe(
                "",
                ["name that starts with a dot", "names that start with a dot"],
            ),
            self.empty_folders
                .describe("", ["empty folder", "empty folders"]),
            self.executables
                .describe("the execute bit of ", ["file", "files"]),
        ];
        let parts: Vec<String> = parts.into_iter().flatten().collect();
        let line = format!(
            "receivers do not get these of {mount}: {}",
            parts.join("; ")
        );
        if !parts.is_empty() && is_news(&line) {
            tracing::warn!("{line}");
        }
    }
}
