//! The files that readers have asked the receiver to get for them.

use bdisk_daemon::state::{StateDir, StateFile, Stored};
use serde::{Deserialize, Serialize};

/// A line of JSON for each wish, the oldest first.
const WISHES: StateFile = StateFile {
    name: "wishes",
    format: 1,
};

/// A file that a reader has asked for.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wish {
    /// The file's address, as it stands in an HTTP request.
    pub(crate) target: String,
    /// When the file was asked for, in seconds since 1970.
    pub(crate) asked: u64,
}

pub(crate) fn save<'a>(
    state: &StateDir,
    wishes: impl Iterator<Item = &'a Wish>,
) -> anyhow::Result<()> {
    let lines = wishes.map(|wish| Ok(serde_json::to_string(wish)? + "\n"));
    state.write(
        WISHES,
        lines.collect::<anyhow::Result<String>>()?.as_bytes(),
    )
}

/// The saved wishes, the oldest first. A damaged line costs only its own wish.
pub(crate) fn load(state: &StateDir) -> anyhow::Result<Vec<Wish>> {
    let Stored::Body(body) = state.read(WISHES)? else {
        return Ok(Vec::new());
    };
    let lines = body.split(|&byte| byte == b'\n');
    Ok(lines
        .filter_map(|line| serde_json::from_slice(line).ok())
        .collect())
}
