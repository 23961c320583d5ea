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

use anyhow::{Context, ensure};
use bdisk_daemon::state::StateDir;
use bdisk_daemon::units::show_size;
use bdisk_protocol::limits::MAX_OBJECT_LEN;
use bdisk_protocol::{ObjectId, Tag};

const FOLDER: &str = "shelf";

pub(super) struct Shelf {
    state: StateDir,
    /// The length of each object.
    lens: BTreeMap<Tag, u64>,
    total_len: u64,
    room: u64,
}

impl Shelf {
    /// The objects may take `room` bytes together.
    pub(super) fn open(state: &StateDir, room: u64) -> Shelf {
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
            room,
        }
    }

    pub(super) fn tags(&self) -> Vec<Tag> {
        self.lens.keys().copied().collect()
    }

    pub(super) fn has(&self, tag: Tag) -> bool {
        self.lens.contains_key(&tag)
    }

    /// The object may be damaged, or the wrong outcome of a patch.
    pub(super) fn get(&self, tag: Tag) -> Option<Vec<u8>> {
        let mut object = Vec::new();
        let file = File::open(self.path_of(tag)).ok()?;
        file.take(MAX_OBJECT_LEN as u64)
            .read_to_end(&mut object)
            .ok()?;
        Some(object)
    }

    pub(super) fn put(&mut self, tag: Tag, object: &[u8]) -> anyhow::Result<()> {
        // Writing over a sound object would expose it to a power cut again.
        let is_sound = |held: Vec<u8>| held == object || ObjectId::of(&held).tag() == tag;
        if self.get(tag).is_some_and(is_sound) {
            return Ok(());
        }
        let others_len = self.total_len - self.lens.get(&tag).unwrap_or(&0);
        let len = object.len() as u64;
        ensure!(
            others_len + len <= self.room,
            "it needs more than the {} of --spool-size that an import may use; raise that, or import a whole export",
            show_size(self.room)
        );
        self.state.make_folder(FOLDER)?;
        let path = self.path_of(tag);
        fs::write(&path, object)
            .inspect_err(|_| drop(fs::remove_file(&path)))
            .with_context(|| format!("cannot write {}", path.display()))?;
        self.lens.insert(tag, len);
        self.total_len = others_len + len;
        Ok(())
    }

    pub(super) fn clear(self) {
        // What stays costs only room, and the next import tries again.
        let _ = fs::remove_dir_all(self.state.path().join(FOLDER));
    }

    fn path_of(&self, tag: Tag) -> PathBuf {
        let name = format!("{:016x}", tag.0);
        self.state.path().join(FOLDER).join(name)
    }
}
