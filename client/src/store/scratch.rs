//! The scratch file: inflated pages in a file without a name, written round and round.
//!
//! A page is inflated whole, and its other files are likely to be asked for next. The scratch file only saves time, so
//! any failure merely means that a page is inflated again.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Mutex;

use bdisk_daemon::runtime::lock;
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::{ObjectId, SitePath};

/// The memory for the index, and what a file costs in it besides its name and type.
const MAX_INDEX_MEMORY: usize = 12 << 20;
const FILE_OVERHEAD: usize = 128;

/// Positions count on from lap to lap, so the offset in the file is a position modulo its length.
type Position = u64;

struct KeptFile {
    entry: Entry,
    position: Position,
    checksum: u32,
}

struct KeptPage {
    id: ObjectId,
    start: Position,
    memory: usize,
}

#[derive(Default)]
struct Ring {
    /// The room that the receiver has granted.
    len: u64,
    /// It is made when the first page is kept.
    file: Option<File>,
    /// Each page's files, in the order of their paths.
    files: HashMap<ObjectId, Vec<KeptFile>>,
    /// The oldest first.
    pages: VecDeque<KeptPage>,
    memory: usize,
    end: Position,
}

impl Ring {
    /// Forgets all pages, and frees the disk.
    fn reset(&mut self, len: u64) {
        *self = Ring {
            len,
            ..Ring::default()
        };
    }

    /// Forgets the pages that have been written over, and the oldest while the index is too large.
    fn forget_oldest(&mut self) {
        while let Some(oldest) = self.pages.front()
            && (oldest.start + self.len < self.end || self.memory > MAX_INDEX_MEMORY)
        {
            self.memory -= oldest.memory;
            self.files.remove(&oldest.id);
            self.pages.pop_front();
        }
    }
}

pub(crate) struct Scratch {
    folder: PathBuf,
    ring: Mutex<Ring>,
}

impl Scratch {
    /// It keeps nothing until it has been given room.
    pub(super) fn new(folder: PathBuf) -> Scratch {
        Scratch {
            folder,
            ring: Mutex::default(),
        }
    }

    pub(super) fn resize(&self, len: u64) {
        lock(&self.ring).reset(len);
    }

    pub(crate) fn has_room(&self) -> bool {
        lock(&self.ring).len > 0
    }

    pub(crate) fn keep(&self, id: ObjectId, page: &Page) {
        let len: u64 = page.entries().map(|(entry, _)| u64::from(entry.len)).sum();
        let ring = &mut *lock(&self.ring);
        if len >= ring.len || ring.files.contains_key(&id) {
            return;
        }
        // A page is never split over the end of the file.
        let start = if ring.end % ring.len + len > ring.len {
            ring.end.next_multiple_of(ring.len)
        } else {
            ring.end
        };
        let mut bytes = Vec::with_capacity(len as usize);
        let mut files = Vec::new();
        let mut memory = 0;
        for (entry, content) in page.entries() {
            files.push(KeptFile {
                entry: entry.clone(),
                position: start + bytes.len() as u64,
                checksum: crc32fast::hash(content),
            });
            bytes.extend_from_slice(content);
            memory += entry.path.as_bytes().len() + entry.media_type.len() + FILE_OVERHEAD;
        }
        if ring.file.is_none() {
            ring.file = tempfile::tempfile_in(&self.folder).ok();
        }
        let write = |file: &File| file.write_all_at(&bytes, start % ring.len).is_ok();
        if !ring.file.as_ref().is_some_and(write) {
            return ring.reset(ring.len);
        }
        ring.end = start + len;
        ring.memory += memory;
        ring.forget_oldest();
        ring.files.insert(id, files);
        ring.pages.push_back(KeptPage { id, start, memory });
    }

    pub(crate) fn read(&self, page: ObjectId, path: &SitePath) -> Option<(Entry, Vec<u8>)> {
        let ring = lock(&self.ring);
        let files = ring.files.get(&page)?;
        let kept = &files[files
            .binary_search_by(|kept| kept.entry.path.cmp(path))
            .ok()?];
        let mut bytes = vec![0; kept.entry.len as usize];
        ring.file
            .as_ref()?
            .read_exact_at(&mut bytes, kept.position % ring.len)
            .ok()?;
        if crc32fast::hash(&bytes) == kept.checksum {
            Some((kept.entry.clone(), bytes))
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::Compression;

    use super::*;

    #[test]
    fn the_last_pages_that_fit_are_read_back_and_older_ones_are_gone() {
        let folder = tempfile::tempdir().unwrap();
        let scratch = Scratch::new(folder.path().into());
        scratch.resize(1000);
        let paths = ["a", "b"].map(|name| SitePath::new(name).unwrap());
        let entries = paths.clone().map(|path| Entry {
            path,
            offset: 0,
            len: 150,
            modified: 0,
            media_type: String::new(),
        });
        for fill in 0..8 {
            let object = Page::pack(
                &entries,
                &[[fill; 150], [fill + 100; 150]].concat(),
                Compression::None,
            )
            .unwrap();
            scratch.keep(ObjectId::of(&[fill]), &Page::unpack(object).unwrap());
        }
        let read = |fill| {
            scratch
                .read(ObjectId::of(&[fill]), &paths[1])
                .map(|(_, bytes)| bytes)
        };
        assert!((0..5).all(|fill| read(fill).is_none()));
        assert!((5..8).all(|fill| read(fill) == Some(vec![fill + 100; 150])));
    }
}
