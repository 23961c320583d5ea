//! Pages on disk, as they were aired. Each file is named by its hash, which is checked on reading.
//!
//! The spool also holds copies that were compressed here. They are checked by their content.

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, Cursor, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Context;
use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::limits::MAX_OBJECT_LEN;
use bdisk_protocol::page::{ContentId, Page};
use bdisk_protocol::patch::Base;
use bdisk_protocol::{Compression, ObjectId, ObjectRef, Tag};
use bytes::Bytes;
use tempfile::NamedTempFile;

use crate::receiver::{Location, PageMove};

/// The memory for requested pages that the disk has refused, and what each counts as at the least.
const OVERFLOW_LEN: usize = 16 << 20;
const LEAST_OVERFLOW_PAGE: usize = 16 << 10;

/// For copies.
pub(crate) const QUICK: Compression = Compression::Zstd(3);

/// When a write must have reached the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    /// Whenever the system gets to it. A power cut may leave a file of zeros, which its hash gives away.
    Buffered,
    /// Before the file gets its name, since an older version is dropped once that name is there.
    Synced,
}

pub(crate) struct PageStore {
    cache: PathBuf,
    spool: PathBuf,
    /// The oldest first.
    overflow: Mutex<VecDeque<(ObjectRef, Bytes)>>,
    quick: Mutex<QuickCopies>,
}

/// Copies of the pages that are slow to inflate, until the next start. Each has its length here.
#[derive(Default)]
struct QuickCopies {
    pages: HashMap<ObjectRef, (ContentId, u64)>,
    len: u64,
}

impl PageStore {
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<PageStore> {
        Ok(PageStore {
            cache: state.make_folder("cache")?,
            spool: state.make_folder("spool")?,
            overflow: Mutex::default(),
            quick: Mutex::default(),
        })
    }

    pub(crate) fn spool(&self) -> &Path {
        &self.spool
    }

    /// The pages that an earlier run left. Partial ones go, and files that are not ours stay.
    pub(crate) fn list(&self, location: Location) -> anyhow::Result<Vec<ObjectRef>> {
        let list = || {
            let mut pages = Vec::new();
            for entry in fs::read_dir(self.folder(location))? {
                let entry = entry?;
                let (name, file) = (entry.file_name(), entry.metadata()?);
                let id = name
                    .to_str()
                    .and_then(|name| name.parse::<ObjectId>().ok())
                    .filter(|_| file.is_file());
                let is_cached_too = location == Location::Spool && self.cache.join(&name).exists();
                match id {
                    Some(id) if file.len() <= MAX_OBJECT_LEN as u64 && !is_cached_too => pages
                        .push(ObjectRef {
                            id,
                            len: file.len() as u32,
                        }),
                    None if location == Location::Cache
                        || !name.as_encoded_bytes().starts_with(b"partial-") => {}
                    _ => fs::remove_file(entry.path())?,
                }
            }
            pages.sort_unstable();
            io::Result::Ok(pages)
        };
        list().with_context(|| {
            format!(
                "cannot use the pages in {}",
                self.folder(location).display()
            )
        })
    }

    /// Puts a new page in the spool.
    pub(crate) fn write(
        &self,
        page: ObjectRef,
        bytes: &[u8],
        durability: Durability,
    ) -> io::Result<()> {
        self.write_as(&self.path_of(page, Location::Spool), bytes, durability)
    }

    fn write_as(&self, path: &Path, bytes: &[u8], durability: Durability) -> io::Result<()> {
        if durability == Durability::Buffered {
            return write(path, bytes);
        }
        let mut draft = NamedTempFile::with_prefix_in("partial-", &self.spool)?;
        draft.as_file_mut().write_all(bytes)?;
        draft.as_file().sync_data()?;
        draft.persist(path)?;
        Ok(())
    }

    /// Writes the pages that the disk has refused before, each to its `location`.
    pub(crate) fn write_held(
        &self,
        location: impl Fn(ObjectRef) -> Option<Location>,
    ) -> io::Result<()> {
        let mut overflow = lock(&self.overflow);
        while let Some((page, bytes)) = overflow.front() {
            if let Some(location) = location(*page) {
                write(&self.path_of(*page, location), bytes)?;
            }
            overflow.pop_front();
        }
        Ok(())
    }

    /// The cache and the spool share a file system, which may not be that of the state folder.
    pub(crate) fn sync(&self) -> io::Result<()> {
        Ok(nix::unistd::syncfs(File::open(&self.cache)?)?)
    }

    /// The pages of which an earlier run left copies.
    pub(crate) fn copies(&self) -> Vec<ObjectRef> {
        let page = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let (id, len) = name.to_str()?.strip_prefix("copy-")?.split_once('-')?;
            Some(ObjectRef {
                id: id.parse().ok()?,
                len: len.parse().ok()?,
            })
        };
        let mut pages: Vec<_> = fs::read_dir(&self.spool)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(page)
            .collect();
        pages.sort_unstable();
        pages
    }

    pub(crate) fn write_copy(
        &self,
        page: ObjectRef,
        bytes: &[u8],
        durability: Durability,
    ) -> io::Result<()> {
        self.write_as(&self.copy_of(page), bytes, durability)
    }

    pub(crate) fn open_copy(&self, page: ObjectRef) -> io::Result<Box<dyn Read>> {
        Ok(Box::new(File::open(self.copy_of(page))?))
    }

    pub(crate) fn remove_copy(&self, page: ObjectRef) -> io::Result<()> {
        remove(&self.copy_of(page))
    }

    /// Keeps a quick copy of a page that is on disk, if all of those then fit in `room`.
    pub(crate) fn keep_quick(&self, page: ObjectRef, content: ContentId, bytes: &[u8], room: u64) {
        let (mut quick, len) = (lock(&self.quick), bytes.len() as u64);
        if quick.len + len <= room
            && !quick.pages.contains_key(&page)
            && write(&self.quick_of(page), bytes).is_ok()
        {
            quick.len += len;
            quick.pages.insert(page, (content, len));
        }
    }

    pub(crate) fn open_quick(
        &self,
        page: ObjectRef,
    ) -> Option<(io::Result<Box<dyn Read>>, ContentId)> {
        let (content, _) = *lock(&self.quick).pages.get(&page)?;
        Some((
            File::open(self.quick_of(page)).map(|file| Box::new(file) as _),
            content,
        ))
    }

    pub(crate) fn remove_quick(&self, page: ObjectRef) {
        let mut quick = lock(&self.quick);
        if let Some((_, len)) = quick.pages.remove(&page) {
            quick.len -= len;
            let _ = remove(&self.quick_of(page));
        }
    }

    /// Keeps a page that the mirror has put together again, until the next start.
    pub(crate) fn write_base(&self, tag: Tag, bytes: &[u8]) -> io::Result<()> {
        write(&self.base_of(tag), bytes)
    }

    /// Only what is made from it can be checked.
    pub(crate) fn read_base(&self, tag: Tag) -> Option<Base> {
        let mut bytes = Vec::new();
        File::open(self.base_of(tag))
            .ok()?
            .take(MAX_OBJECT_LEN as u64)
            .read_to_end(&mut bytes)
            .ok()?;
        Some(Base::of(&Page::unpack(bytes).ok()?))
    }

    pub(crate) fn remove_base(&self, tag: Tag) {
        let _ = remove(&self.base_of(tag));
    }

    /// Keeps a page in memory in place of the disk. If there is no room, gives the pages that take it.
    pub(crate) fn hold(&self, page: ObjectRef, bytes: &Bytes) -> Result<(), Vec<ObjectRef>> {
        let mut overflow = lock(&self.overflow);
        let used: usize = overflow
            .iter()
            .map(|(_, bytes)| bytes.len().max(LEAST_OVERFLOW_PAGE))
            .sum();
        if used + bytes.len() > OVERFLOW_LEN {
            return Err(overflow.iter().map(|&(page, _)| page).collect());
        }
        overflow.push_back((page, bytes.clone()));
        Ok(())
    }

    pub(crate) fn open_page(
        &self,
        page: ObjectRef,
        location: Location,
    ) -> io::Result<Box<dyn Read>> {
        Ok(
            match lock(&self.overflow).iter().find(|(held, _)| *held == page) {
                Some((_, bytes)) => Box::new(Cursor::new(bytes.clone())),
                None => Box::new(File::open(self.path_of(page, location))?),
            },
        )
    }

    pub(crate) fn apply(
        &self,
        PageMove {
            page,
            from,
            to,
            is_patched,
            ..
        }: PageMove,
    ) -> io::Result<()> {
        if to.is_none() {
            self.remove_quick(page);
        }
        if is_patched {
            return to.map_or_else(|| self.remove_copy(page), |_| Ok(()));
        }
        let mut overflow = lock(&self.overflow);
        if overflow.iter().any(|(held, _)| *held == page) {
            overflow.retain(|(held, _)| *held != page || to.is_some());
            return Ok(());
        }
        let from = self.path_of(page, from);
        match to {
            Some(to) => fs::rename(&from, self.path_of(page, to))
                .inspect_err(|_| drop(fs::remove_file(&from))),
            None => remove(&from),
        }
    }

    fn copy_of(&self, page: ObjectRef) -> PathBuf {
        self.spool.join(format!("copy-{}-{}", page.id, page.len))
    }

    fn quick_of(&self, page: ObjectRef) -> PathBuf {
        self.spool.join(format!("partial-quick-{}", page.id))
    }

    fn base_of(&self, tag: Tag) -> PathBuf {
        self.spool.join(format!("partial-base-{:016x}", tag.0))
    }

    fn folder(&self, location: Location) -> &Path {
        if location == Location::Cache {
            &self.cache
        } else {
            &self.spool
        }
    }

    fn path_of(&self, page: ObjectRef, location: Location) -> PathBuf {
        self.folder(location).join(page.id.to_string())
    }
}

fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    fs::write(path, bytes).inspect_err(|_| drop(fs::remove_file(path)))
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}
