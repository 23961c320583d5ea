//! The files that readers have asked the receiver to get for them.

use std::fmt;

use bdisk_daemon::state::{StateDir, StateFile, Stored};
use serde::{Deserialize, Serialize};

/// A line of JSON for each wish, the oldest first.
const WISHES: StateFile = StateFile {
    name: "wishes",
    format: 1,
};

/// The random name under which a browser keeps its own list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ReaderId(String);

impl ReaderId {
    const DIGITS: usize = 32;

    pub(crate) fn random() -> ReaderId {
        ReaderId(format!("{:032x}", rand::random::<u128>()))
    }

    /// Takes only what [`ReaderId::random`] could have made.
    pub(crate) fn parse(text: &str) -> Option<ReaderId> {
        if text.len() == ReaderId::DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            Some(ReaderId(text.into()))
        } else {
            None
        }
    }
}

impl fmt::Display for ReaderId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// A file that a reader has asked for. The optional keys may be absent from any line, as they are from all older ones.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wish {
    /// The file's address, as it stands in an HTTP request.
    pub(crate) target: String,
    /// When the file was asked for, in seconds since 1970.
    pub(crate) asked: u64,
    /// Whose list it is on. `None` for the list that all can see.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) reader: Option<ReaderId>,
    /// When newer wishes took its room. It then stays on the list only so that its reader is told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) gave_way: Option<u64>,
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
