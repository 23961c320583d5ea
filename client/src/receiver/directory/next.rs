//! The newest directory, while its shards come in.

use std::collections::HashMap;

use bdisk_protocol::directory::{Directory, Root, Version};
use bdisk_protocol::{BadObject, ObjectId, Tag};

use crate::receiver::Rejected;

/// The memory for shards that arrive before their root.
const PROVISIONAL_LEN: usize = 4 << 20;
const PROVISIONAL_OVERHEAD: usize = 128;

#[derive(Default)]
pub(crate) struct NextDirectory {
    pub(crate) directory: Option<Directory>,
    /// An earlier run has used this version, so none below it is taken.
    floor: Version,
    /// The newest root accepted.
    newest: Option<(Version, Tag)>,
    provisional: HashMap<Tag, Vec<u8>>,
    provisional_len: usize,
}

impl NextDirectory {
    pub(crate) fn has_root(&self, tag: Tag) -> bool {
        self.newest.is_some_and(|(_, newest)| newest == tag)
    }

    /// Whether a newer root than this one has been accepted, in this run or an earlier one.
    pub(crate) fn is_past(&self, root: &Root) -> bool {
        !self.has_root(root.tag()) && self.is_stale(root.version())
    }

    fn is_stale(&self, version: Version) -> bool {
        version < self.floor || self.newest.is_some_and(|(newest, _)| newest >= version)
    }

    pub(crate) fn lacks_shard(&self, tag: Tag) -> bool {
        self.directory
            .as_ref()
            .is_some_and(|directory| directory.lacks(tag))
    }

    pub(crate) fn has_provisional_shard(&self, tag: Tag) -> bool {
        self.provisional.contains_key(&tag)
    }

    /// Bundles of patches and parts of the catalogue travel as shards, and may be among them.
    pub(crate) fn take_provisional(&mut self) -> HashMap<Tag, Vec<u8>> {
        self.provisional_len = 0;
        std::mem::take(&mut self.provisional)
    }

    pub(crate) fn take_complete(&mut self) -> Option<Directory> {
        self.directory.take_if(|directory| directory.is_complete())
    }

    /// Takes what an earlier run left, and gives its directory if that is complete.
    pub(crate) fn restore(
        &mut self,
        floor: Version,
        saved: Option<Directory>,
    ) -> Result<Option<Directory>, Rejected> {
        let accepted = saved.map(|saved| self.on_root(saved.root().clone(), Some(&saved)));
        self.floor = floor;
        accepted.transpose().map(|_| self.take_complete())
    }

    /// Starts on a newer directory, with every shard at hand that it names.
    pub(crate) fn on_root(
        &mut self,
        root: Root,
        in_use: Option<&Directory>,
    ) -> Result<(), Rejected> {
        let version = root.version();
        if self.is_stale(version) {
            return Err(Rejected::Stale(version));
        }
        self.newest = Some((version, root.tag()));
        let mut directory = Directory::new(root);
        let (overtaken, mut provisional) = (self.directory.take(), self.take_provisional());
        overtaken
            .iter()
            .chain(in_use)
            .try_for_each(|other| directory.adopt(other))?;
        for shard in provisional.values() {
            directory.add_shard(shard)?;
        }
        let bundles = directory
            .root()
            .bundles()
            .iter()
            .chain(directory.root().catalogue());
        self.provisional = bundles
            .filter_map(|bundle| provisional.remove_entry(&bundle.id.tag()))
            .collect();
        self.provisional_len = self.provisional.values().map(Vec::len).sum();
        self.directory = Some(directory);
        Ok(())
    }

    /// A shard that the directory does not take is kept for a root yet to come.
    pub(crate) fn on_shard(&mut self, shard: Vec<u8>) -> Result<(), BadObject> {
        let taken = self
            .directory
            .as_mut()
            .map_or(Ok(false), |directory| directory.add_shard(&shard));
        if taken.inspect_err(|_| self.directory = None)? {
            return Ok(());
        }
        if self.provisional_len > PROVISIONAL_LEN {
            self.take_provisional();
        }
        self.provisional_len += shard.len() + PROVISIONAL_OVERHEAD;
        self.provisional.insert(ObjectId::of(&shard).tag(), shard);
        Ok(())
    }
}
