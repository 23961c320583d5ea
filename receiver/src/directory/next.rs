//! The newest directory, while its shards come in.

use std::collections::BTreeMap;

use bdisk_protocol::directory::{Directory, Root, Version};
use bdisk_protocol::{BadObject, ObjectId, Tag};

use crate::rejected::Rejected;

/// The memory for shards that arrive before their root, and what each costs besides its bytes.
const MAX_EARLY_LEN: usize = 4 << 20;
const EARLY_OVERHEAD: usize = 128;

#[derive(Clone, Copy)]
struct AcceptedRoot {
    version: Version,
    tag: Tag,
}

#[derive(Default)]
pub(crate) struct NextDirectory {
    /// `None` while no newer directory than the one in use is known.
    directory: Option<Directory>,
    /// An earlier run has used this version, so none below it is taken.
    floor: Version,
    newest_root: Option<AcceptedRoot>,
    /// Objects that came as shards before any root named them. Bundles of patches and catalogue parts may be among them.
    early: BTreeMap<Tag, Vec<u8>>,
    early_len: usize,
}

impl NextDirectory {
    pub(crate) fn directory(&self) -> Option<&Directory> {
        self.directory.as_ref()
    }

    /// Whether `tag` names the newest root accepted.
    pub(crate) fn has_root(&self, tag: Tag) -> bool {
        self.newest_root.is_some_and(|newest| newest.tag == tag)
    }

    /// Whether a newer root than `root` has been accepted, in this run or an earlier one.
    pub(crate) fn is_past(&self, root: &Root) -> bool {
        !self.has_root(root.tag()) && self.is_stale(root.version())
    }

    /// Whether a root with this version must be refused.
    ///
    /// A version equal to the floor passes, because a restart may have lost that directory and must receive it again.
    /// One equal to the newest root's does not: this run has that root, and starting anew would gain nothing.
    fn is_stale(&self, version: Version) -> bool {
        version < self.floor
            || self
                .newest_root
                .is_some_and(|newest| newest.version >= version)
    }

    pub(crate) fn lacks_shard(&self, tag: Tag) -> bool {
        self.directory()
            .is_some_and(|directory| directory.lacks(tag))
    }

    pub(crate) fn has_early_shard(&self, tag: Tag) -> bool {
        self.early.contains_key(&tag)
    }

    pub(crate) fn take_early_shards(&mut self) -> BTreeMap<Tag, Vec<u8>> {
        self.early_len = 0;
        std::mem::take(&mut self.early)
    }

    /// Gives the directory away once it has all its shards.
    pub(crate) fn take_complete(&mut self) -> Option<Directory> {
        self.directory.take_if(|directory| directory.is_complete())
    }

    /// Takes the directory that an earlier run has `saved`, which lacks any shards that were damaged on disk.
    pub(crate) fn restore(
        &mut self,
        floor: Version,
        saved: Option<Directory>,
    ) -> Result<(), Rejected> {
        // The floor is set afterwards, because a saved directory below it is still better than none.
        let accepted = match saved {
            Some(saved) => self.on_root(saved.root().clone(), Some(&saved)),
            None => Ok(()),
        };
        self.floor = floor;
        accepted
    }

    /// Starts on a newer directory, with every shard that it names and that is at hand.
    pub(crate) fn on_root(
        &mut self,
        root: Root,
        in_use: Option<&Directory>,
    ) -> Result<(), Rejected> {
        let version = root.version();
        if self.is_stale(version) {
            return Err(Rejected::Stale(version));
        }
        self.newest_root = Some(AcceptedRoot {
            version,
            tag: root.tag(),
        });
        let overtaken = self.directory.take();
        let mut early = self.take_early_shards();
        let mut directory = Directory::new(root);
        for other in overtaken.iter().chain(in_use) {
            directory.adopt(other)?;
        }
        for shard in early.values() {
            directory.add_shard(shard)?;
        }
        // Bundles and catalogue parts are taken once the directory is in use.
        let root = directory.root();
        for object in root.bundles().iter().chain(root.catalogue()) {
            if let Some(bytes) = early.remove(&object.id.tag()) {
                self.keep_early(object.id.tag(), bytes);
            }
        }
        self.directory = Some(directory);
        Ok(())
    }

    /// Takes a shard. One that the directory does not name is kept for a root yet to come.
    pub(crate) fn on_shard(&mut self, shard: Vec<u8>) -> Result<(), BadObject> {
        if let Some(directory) = &mut self.directory {
            match directory.add_shard(&shard) {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(fault) => {
                    // The root vouches for a malformed shard, so this directory can never be used.
                    self.directory = None;
                    return Err(fault);
                }
            }
        }
        if self.early_len > MAX_EARLY_LEN {
            self.take_early_shards();
        }
        self.keep_early(ObjectId::of(&shard).tag(), shard);
        Ok(())
    }

    fn keep_early(&mut self, tag: Tag, object: Vec<u8>) {
        self.early_len += object.len() + EARLY_OVERHEAD;
        if let Some(replaced) = self.early.insert(tag, object) {
            self.early_len -= replaced.len() + EARLY_OVERHEAD;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_early_shard_that_comes_again_and_again_pushes_out_no_other() {
        let mut next = NextDirectory::default();
        next.on_shard(b"first".to_vec()).unwrap();
        for _ in 0..8 {
            next.on_shard(vec![0; MAX_EARLY_LEN / 4]).unwrap();
        }
        assert!(next.has_early_shard(ObjectId::of(b"first").tag()));
    }
}
