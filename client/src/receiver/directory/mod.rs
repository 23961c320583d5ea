//! Which directory is in use, which is coming in, and which is on air.

mod current;
mod next;

use std::collections::HashMap;
use std::sync::Arc;

use bdisk_protocol::address::{self, Address, Resolved};
use bdisk_protocol::directory::{Directory, EditionId, Located, Lookup, Root, Version};
use bdisk_protocol::{AirTime, ObjectRef, Tag};

use super::Rejected;
pub(super) use current::CurrentDirectory;
use next::NextDirectory;

/// What an earlier run had in use.
#[derive(Default)]
pub(crate) struct Saved {
    /// The newest version known to have been in use.
    pub(crate) floor: Version,
    /// It lacks the shards that were damaged.
    pub(crate) current: Option<Directory>,
    pub(crate) superseded: Vec<Arc<Directory>>,
}

#[derive(Clone, Copy)]
pub(super) struct OnAir {
    pub(super) edition: EditionId,
    pub(super) position: AirTime,
    pub(super) heard_since: AirTime,
}

#[derive(Default)]
pub(crate) struct Directories {
    pub(crate) current: Option<CurrentDirectory>,
    pub(crate) next: NextDirectory,
    pub(super) on_air: Option<OnAir>,
    /// The bundles of patches that the directory in use lists, and that may be of use.
    pub(super) awaited_bundles: HashMap<Tag, ObjectRef>,
}

impl Directories {
    pub(crate) fn complete(&self) -> Option<&Arc<Directory>> {
        self.current.as_ref().map(|current| &current.directory)
    }

    pub(crate) fn version(&self) -> Option<Version> {
        Some(self.complete()?.root().version())
    }

    /// Until a first directory is complete, its shards answer what they can.
    pub(crate) fn best(&self) -> Option<&Directory> {
        self.complete()
            .map(Arc::as_ref)
            .or(self.next.directory.as_ref())
    }

    /// What an address means, and the pages of its file if it has one, once both are known.
    pub(crate) fn resolve(&self, address: &Address) -> Option<(Resolved, Option<Located>)> {
        let directory = self.best()?;
        let resolved = address::resolve(directory, address).ok()?;
        let Resolved::File(path) = &resolved else {
            return Some((resolved, None));
        };
        match directory.lookup(path) {
            Lookup::Found(located) => Some((resolved, Some(located))),
            Lookup::Absent | Lookup::Unknown => None,
        }
    }

    /// The page that the directory in use lists under this tag.
    pub(super) fn page(&self, tag: Tag) -> Option<ObjectRef> {
        self.current.as_ref()?.page(tag)
    }

    /// Whether it is a shard of the next directory, or a bundle of patches, that has yet to come.
    pub(super) fn awaits_shard(&self, tag: Tag) -> bool {
        self.next.lacks_shard(tag) || self.awaited_bundles.contains_key(&tag)
    }

    /// Whether the directory in use may not be the one on air.
    pub(super) fn expect_another(&self) -> bool {
        let on_air = self.on_air.map(|on_air| on_air.edition);
        self.current
            .as_ref()
            .is_none_or(|current| Some(current.edition()) != on_air)
    }

    /// Takes the root of a trusted key.
    pub(super) fn on_root(&mut self, root: Root) -> Result<(), Rejected> {
        self.next.on_root(
            root,
            self.current.as_ref().map(|current| &*current.directory),
        )
    }
}
