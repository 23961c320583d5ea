//! Pages on disk, as they were aired. Each file is named by its hash, which is checked on reading.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::Context;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::limits::MAX_OBJECT_LEN;
use bdisk_protocol::{ObjectId, ObjectRef};

use crate::desk::{Move, Room};

pub(crate) struct PageStore {
    cache: PathBuf,
    spool: PathBuf,
}

impl PageStore {
    /// Empties the spool, and lists the cache. Files that are not ours are left alone.
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<(PageStore, Vec<ObjectRef>)> {
        let store = PageStore {
            cache: state.make_folder("cache")?,
            spool: state.make_folder("spool")?,
        };
        let cached = store
            .tidy()
            .with_context(|| format!("cannot use the pages in {}", state.path().display()))?;
        Ok((store, cached))
    }

    pub(crate) fn spool(&self) -> &Path {
        &self.spool
    }

    /// Puts a new page in the spool.
    pub(crate) fn write(&self, page: ObjectRef, bytes: &[u8]) -> io::Result<()> {
        let path = self.path_of(page, Room::Spool);
        fs::write(&path, bytes).inspect_err(|_| drop(fs::remove_file(&path)))
    }

    pub(crate) fn open_page(&self, page: ObjectRef, room: Room) -> io::Result<File> {
        File::open(self.path_of(page, room))
    }

    pub(crate) fn apply(&self, Move { page, from, to, .. }: Move) -> io::Result<()> {
        let from = self.path_of(page, from);
        let result = match to {
            Some(to) => fs::rename(&from, self.path_of(page, to))
                .inspect_err(|_| drop(fs::remove_file(&from))),
            None => fs::remove_file(from),
        };
        result.or_else(|error| {
            if to.is_none() && error.kind() == io::ErrorKind::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    fn tidy(&self) -> io::Result<Vec<ObjectRef>> {
        let id_of = |entry: &fs::DirEntry| entry.file_name().to_str()?.parse::<ObjectId>().ok();
        for entry in fs::read_dir(&self.spool)? {
            let entry = entry?;
            if id_of(&entry).is_some()
                || entry
                    .file_name()
                    .as_encoded_bytes()
                    .starts_with(b"partial-")
            {
                fs::remove_file(entry.path())?;
            }
        }
        let mut cached = Vec::new();
        for entry in fs::read_dir(&self.cache)? {
            let entry = entry?;
            let file = entry.metadata()?;
            match id_of(&entry).filter(|_| file.is_file()) {
                Some(id) if file.len() <= MAX_OBJECT_LEN as u64 => cached.push(ObjectRef {
                    id,
                    len: file.len() as u32,
                }),
                Some(_) => fs::remove_file(entry.path())?,
                None => {}
            }
        }
        cached.sort_unstable();
        Ok(cached)
    }

    fn path_of(&self, page: ObjectRef, room: Room) -> PathBuf {
        let folder = if room == Room::Cache {
            &self.cache
        } else {
            &self.spool
        };
        folder.join(page.id.to_string())
    }
}
