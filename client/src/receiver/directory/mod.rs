//! Which directory is in use, which is coming in, and which is on air.

mod current;
mod next;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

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
    /// The parts of catalogues that the caller holds; `None` if it wants none.
    pub(crate) held_parts: Option<HashSet<ObjectRef>>,
    /// The others that the newest root lists.
    pub(super) awaited_parts: HashMap<Tag, ObjectRef>,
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
    pub(crate) fn page(&self, tag: Tag) -> Option<ObjectRef> {
        self.current.as_ref()?.page(tag)
    }

    /// Whether it is a shard of the next directory, a bundle of patches or a part of the catalogue that has yet to come.
    pub(crate) fn awaits_shard(&self, tag: Tag) -> bool {
        self.next.lacks_shard(tag)
            || self.awaited_bundles.contains_key(&tag)
            || self.awaited_parts.contains_key(&tag)
    }

    pub(crate) fn newest_root(&self) -> Option<&Root> {
        (self.next.directory.as_ref())
            .or(self.best())
            .map(Directory::root)
    }

    /// Call it when the newest root or the held parts have changed.
    pub(crate) fn await_catalogue(&mut self) {
        let listed = self.newest_root().map_or(&[][..], Root::catalogue).iter();
        let lacking = listed.filter(|part| {
            self.held_parts
                .as_ref()
                .is_some_and(|held| !held.contains(part))
        });
        self.awaited_parts = lacking.map(|&part| (part.id.tag(), part)).collect();
    }

    /// Says which awaited part these bytes are, and counts it as held.
    pub(super) fn take_part(&mut self, tag: Tag, bytes: &[u8]) -> Option<ObjectRef> {
        let part = *self
            .awaited_parts
            .get(&tag)
            .filter(|&&part| part == ObjectRef::of(bytes))?;
        self.held_parts.as_mut()?.insert(part);
        self.awaited_parts.remove(&tag)
    }

    /// Whether the directory in use may not be the one on air.
    pub(super) fn expect_another(&self) -> bool {
        let on_air = self.on_air.map(|on_air| on_air.edition);
        self.current
            .as_ref()
            .is_none_or(|current| Some(current.edition()) != on_air)
    }

    /// Until all these pages have aired, if that is known.
    pub(super) fn time_until(&self, pages: &[ObjectRef]) -> Option<Duration> {
        let on_air = self.on_air.filter(|_| !self.expect_another())?;
        self.current.as_ref()?.time_until(pages, on_air.heard_since)
    }

    /// Takes the root of a trusted key.
    pub(super) fn on_root(&mut self, root: Root) -> Result<(), Rejected> {
        self.next.on_root(
            root,
            self.current.as_ref().map(|current| &*current.directory),
        )
    }
}
