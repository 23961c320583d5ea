//! Telling from its metadata whether a file has changed.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use serde::{Deserialize, Serialize};

/// What changes whenever a file's content does. The server stores it, so its fields are a format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    /// In bytes.
    pub size: u64,
    /// Another one means that the file was replaced.
    pub inode: u64,
    /// In seconds since 1970, and nanoseconds.
    pub modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    /// One that also changes if the file is edited and its date set back, or it is renamed or linked.
    pub fn of(file: &Metadata) -> Stamp {
        Stamp {
            changed: (file.ctime(), file.ctime_nsec()),
            ..Stamp::of_content(file)
        }
    }

    /// One that stays the same if the file is renamed, linked or given other permissions.
    pub fn of_content(file: &Metadata) -> Stamp {
        Stamp {
            size: file.len(),
            inode: file.ino(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (0, 0),
        }
    }
}
