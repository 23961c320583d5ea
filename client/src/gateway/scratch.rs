//! Inflated pages in a file without a name, written round and round.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::{ObjectId, SitePath};

/// The memory for the index, and what a file costs in it besides its name and type.
const INDEX_LEN: usize = 12 << 20;
const FILE_OVERHEAD: usize = 128;

struct Kept {
    entry: Entry,
    /// Counts on from lap to lap.
    position: u64,
    checksum: u32,
}

#[derive(Default)]
struct Index {
    /// Each page's files, in the order of their paths.
    pages: HashMap<ObjectId, Vec<Kept>>,
    /// The pages with their positions and their cost in memory, the oldest first.
    order: VecDeque<(ObjectId, u64, usize)>,
    memory: usize,
    end: u64,
}

/// It only saves time, so any failure merely means that a page is inflated again.
pub(super) struct Scratch {
    folder: PathBuf,
    len: u64,
    file: OnceLock<Option<File>>,
    index: Mutex<Index>,
}

impl Scratch {
    pub(super) fn new(folder: PathBuf, len: u64) -> Scratch {
        Scratch {
            folder,
            len,
            file: OnceLock::new(),
            index: Mutex::default(),
        }
    }

    pub(super) fn keep(&self, id: ObjectId, page: &Page) {
        let len: u64 = page.entries().map(|(entry, _)| u64::from(entry.len)).sum();
        let mut index = lock(&self.index);
        if len >= self.len || index.pages.contains_key(&id) {
            return;
        }
        let Some(file) = self
            .file
            .get_or_init(|| tempfile::tempfile_in(&self.folder).ok())
        else {
            return;
        };
        let start = if index.end % self.len + len > self.len {
            index.end.next_multiple_of(self.len)
        } else {
            index.end
        };
        let memory = page
            .entries()
            .map(|(entry, _)| entry.path.as_bytes().len() + entry.media_type.len() + FILE_OVERHEAD)
            .sum();
        (index.end, index.memory) = (start + len, index.memory + memory);
        while let Some(&(oldest, position, cost)) = index.order.front()
            && (position + self.len < index.end || index.memory > INDEX_LEN)
        {
            index.order.pop_front();
            index.pages.remove(&oldest);
            index.memory -= cost;
        }
        let mut bytes = Vec::with_capacity(len as usize);
        let kept = page.entries().map(|(entry, content)| {
            let position = start + bytes.len() as u64;
            bytes.extend_from_slice(content);
            Kept {
                entry: entry.clone(),
                position,
                checksum: crc32fast::hash(content),
            }
        });
        index.pages.insert(id, kept.collect());
        index.order.push_back((id, start, memory));
        if file.write_all_at(&bytes, start % self.len).is_err() {
            *index = Index::default();
            let _ = file.set_len(0);
        }
    }

    pub(super) fn read(&self, page: ObjectId, path: &SitePath) -> Option<(Entry, Vec<u8>)> {
        let index = lock(&self.index);
        let files = index.pages.get(&page)?;
        let kept = &files[files
            .binary_search_by(|kept| kept.entry.path.cmp(path))
            .ok()?];
        let mut bytes = vec![0; kept.entry.len as usize];
        self.file
            .get()?
            .as_ref()?
            .read_exact_at(&mut bytes, kept.position % self.len)
            .ok()?;
        (crc32fast::hash(&bytes) == kept.checksum).then(|| (kept.entry.clone(), bytes))
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::Compression;

    use super::*;

    #[test]
    fn the_last_pages_that_fit_are_read_back_and_older_ones_are_gone() {
        let folder = tempfile::tempdir().unwrap();
        let scratch = Scratch::new(folder.path().into(), 1000);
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
