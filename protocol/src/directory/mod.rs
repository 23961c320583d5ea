//! The directory: a signed root, and the shards that it names by hash.
//!
//! File shards say which pages hold a path, page shards give each page's hash, and program shards
//! say when pages air. A request needs only the root, its file shard and its page shards.

mod deferred;
mod files;
mod program;
mod publish;
mod received;
mod root;
mod shard;

use std::fmt;

use serde::{Deserialize, Serialize};

#[allow(deprecated)]
pub use crate::compat::Edition;
pub use deferred::DeferredPages;
pub use program::{PagePlan, Program, Weight};
pub use publish::{Additions, Contents, FileRecord, Published};
pub use received::{Directory, FileEntry, Located, Lookup};
pub use root::Root;
pub use shard::Place;

/// A directory's version. A newer one is larger.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version(pub u64);

/// The low bits of a [`Version`], by which packets say whose program they play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EditionId(pub(crate) u16);

impl Version {
    /// The version as packets carry it.
    pub fn edition(self) -> EditionId {
        EditionId(self.0 as u16)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
