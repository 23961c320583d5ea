//! How an export asks the running server for an update, through an empty file in the state folder.
//!
//! The server removes the file when an update that began later is on air, and renames it if that fails.
//! Neither takes room on the disk. As drafts, the files of a killed export are removed at the next start.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::Context;
use bdisk_daemon::state::StateDir;

const ASKED: &str = "refresh.";
const FAILED: &str = "failed-refresh.";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Pending,
    Done,
    Failed,
}

/// An export's side. Dropping it withdraws the request.
pub(crate) struct Request {
    asked: PathBuf,
    failed: PathBuf,
}

impl Request {
    pub(crate) fn make(state: &StateDir) -> anyhow::Result<Request> {
        let path = |start| {
            state
                .path()
                .join(format!("{start}{}.draft", std::process::id()))
        };
        let request = Request {
            asked: path(ASKED),
            failed: path(FAILED),
        };
        File::create(&request.asked)
            .with_context(|| format!("cannot write in {}", state.path().display()))?;
        Ok(request)
    }

    pub(crate) fn answer(&self) -> Answer {
        if self.asked.exists() {
            Answer::Pending
        } else if self.failed.exists() {
            Answer::Failed
        } else {
            Answer::Done
        }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.asked);
        let _ = fs::remove_file(&self.failed);
    }
}

/// The server's side: the requests that are waiting now, by the ends of their names.
pub(crate) struct Waiting(Vec<String>);

impl Waiting {
    pub(crate) fn find(state: &StateDir) -> Waiting {
        let end_of = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let end = name.to_str()?.strip_prefix(ASKED)?;
            (end.ends_with(".draft") && entry.file_type().ok()?.is_file()).then(|| end.to_owned())
        };
        let entries = state.path().read_dir().into_iter().flatten().flatten();
        Waiting(entries.filter_map(end_of).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn answer(self, state: &StateDir, is_done: bool) {
        for end in self.0 {
            let asked = state.path().join(format!("{ASKED}{end}"));
            // The export may have withdrawn it.
            let _ = if is_done {
                fs::remove_file(asked)
            } else {
                fs::rename(asked, state.path().join(format!("{FAILED}{end}")))
            };
        }
    }
}
