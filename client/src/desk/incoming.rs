//! The newest directory, while its shards come in.

use std::collections::HashMap;

use bdisk_protocol::directory::{Directory, Root, Version};
use bdisk_protocol::{BadObject, ObjectId, Tag};

use crate::tune::Rejected;

/// The memory for shards that arrive before their root.
const LOOSE_LEN: usize = 4 << 20;
const LOOSE_OVERHEAD: usize = 128;

#[derive(Default)]
pub(super) struct Incoming {
    pub(super) directory: Option<Directory>,
    /// An earlier run has used this version, so none below it is taken.
    pub(super) floor: Version,
    /// The newest root accepted.
    newest: Option<(Version, Tag)>,
    loose: HashMap<Tag, Vec<u8>>,
    loose_len: usize,
}

impl Incoming {
    pub(super) fn has_root(&self, tag: Tag) -> bool {
        self.newest.is_some_and(|(_, newest)| newest == tag)
    }

    pub(super) fn lacks_shard(&self, tag: Tag) -> bool {
        self.directory
            .as_ref()
            .is_some_and(|directory| directory.lacks(tag))
    }

    pub(super) fn has_loose_shard(&self, tag: Tag) -> bool {
        self.loose.contains_key(&tag)
    }

    /// Starts on a newer directory, with every shard at hand that it names.
    pub(super) fn on_root(
        &mut self,
        root: Root,
        in_use: Option<&Directory>,
    ) -> Result<(), Rejected> {
        let version = root.version();
        if version < self.floor || self.newest.is_some_and(|(newest, _)| newest >= version) {
            return Err(Rejected::Stale(version));
        }
        self.newest = Some((version, root.tag()));
        let mut directory = Directory::new(root);
        let (overtaken, loose) = (self.directory.take(), std::mem::take(&mut self.loose));
        self.loose_len = 0;
        overtaken
            .iter()
            .chain(in_use)
            .try_for_each(|other| directory.adopt(other))?;
        for shard in loose.values() {
            directory.add_shard(shard)?;
        }
        self.directory = Some(directory);
        Ok(())
    }

    /// Says whether the directory took the shard. If not, it is kept for a root yet to come.
    pub(super) fn on_shard(&mut self, shard: Vec<u8>) -> Result<bool, BadObject> {
        let taken = self
            .directory
            .as_mut()
            .map_or(Ok(false), |directory| directory.add_shard(&shard));
        if taken.inspect_err(|_| self.directory = None)? {
            return Ok(true);
        }
        if self.loose_len > LOOSE_LEN {
            (self.loose, self.loose_len) = Default::default();
        }
        self.loose_len += shard.len() + LOOSE_OVERHEAD;
        self.loose.insert(ObjectId::of(&shard).tag(), shard);
        Ok(false)
    }
}
