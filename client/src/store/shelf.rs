//! `shelf/`: what sticks have brought and the receiver has not yet taken for good.
//!
//! A patch needs old pages, which an update removes. So an import first puts what its patches make on the shelf,
//! where it finds them again after a power cut. An export that is older than the receiver's directory goes here too,
//! as the base for the next one.
//!
//! Each file is an object of the wire format, named by its tag. Nothing vouches for it until it is taken off.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;

use anyhow::Context;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::limits::MAX_OBJECT_LEN;
use bdisk_protocol::{ObjectId, Tag};

const FOLDER: &str = "shelf";

pub(crate) struct Shelf {
    state: StateDir,
    /// The length of each object.
    lens: BTreeMap<Tag, u64>,
    total_len: u64,
}

impl Shelf {
    pub(crate) fn open(state: &StateDir) -> Shelf {
        let describe = |entry: fs::DirEntry| {
            let tag = u64::from_str_radix(entry.file_name().to_str()?, 16).ok()?;
            Some((Tag(tag), entry.metadata().ok()?.len()))
        };
        let entries = fs::read_dir(state.path().join(FOLDER));
        let entries = entries.into_iter().flatten().flatten();
        let lens: BTreeMap<Tag, u64> = entries.filter_map(describe).collect();
        Shelf {
            state: state.clone(),
            total_len: lens.values().sum(),
            lens,
        }
    }

    /// The bytes of all objects together.
    pub(crate) fn len(&self) -> u64 {
        self.total_len
    }

    pub(crate) fn tags(&self) -> Vec<Tag> {
        self.lens.keys().copied().collect()
    }

    pub(crate) fn has(&self, tag: Tag) -> bool {
        self.lens.contains_key(&tag)
    }

    /// The object may be damaged, or the wrong outcome of a patch.
    pub(crate) fn get(&self, tag: Tag) -> Option<Vec<u8>> {
        let mut object = Vec::new();
        let file = File::open(self.path_of(tag)).ok()?;
        file.take(MAX_OBJECT_LEN as u64)
            .read_to_end(&mut object)
            .ok()?;
        Some(object)
    }

    /// `claim_room` is given the length that the shelf will have, before anything is written.
    pub(crate) fn put(
        &mut self,
        tag: Tag,
        object: &[u8],
        claim_room: impl FnOnce(u64) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        // Writing over a sound object would expose it to a power cut again.
        let is_sound = |held: Vec<u8>| held == object || ObjectId::of(&held).tag() == tag;
        if self.get(tag).is_some_and(is_sound) {
            return Ok(());
        }
        let others_len = self.total_len - self.lens.get(&tag).unwrap_or(&0);
        let len = object.len() as u64;
        claim_room(others_len + len)?;
        self.state.make_folder(FOLDER)?;
        let path = self.path_of(tag);
        fs::write(&path, object)
            .inspect_err(|_| drop(fs::remove_file(&path)))
            .with_context(|| format!("cannot write {}", path.display()))?;
        self.lens.insert(tag, len);
        self.total_len = others_len + len;
        Ok(())
    }

    pub(crate) fn clear(self) {
        // What stays costs only room, and the next import tries again.
        let _ = fs::remove_dir_all(self.state.path().join(FOLDER));
    }

    fn path_of(&self, tag: Tag) -> PathBuf {
        let name = format!("{:016x}", tag.0);
        self.state.path().join(FOLDER).join(name)
    }
}
