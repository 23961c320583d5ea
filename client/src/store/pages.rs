//! The files in `cache/` and `spool/`.
//!
//! | name | holds | is checked by |
//! | --- | --- | --- |
//! | `HASH` | a page as it was aired | its hash |
//! | `copy-HASH-LENGTH-CONTENT` | that page, compressed on this machine | the hash of its content |
//! | `partial-…` | the symbols of a partial object | the hash of the object, once it is decoded |

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::limits::MAX_OBJECT_LEN;
use bdisk_protocol::packet::ObjectKey;
use bdisk_protocol::page::{ContentId, Page};
use bdisk_protocol::{Compression, ObjectRef};
use bdisk_receiver::{FileChange, Location, PageMove};
use bytes::Bytes;

/// Copies are made while somebody may be waiting, so they are compressed quickly.
pub(crate) const COPY_COMPRESSION: Compression = Compression::Zstd(3);
pub(super) const COPY_PREFIX: &str = "copy-";
pub(super) const PARTIAL_PREFIX: &str = "partial-";

/// One of the files that a page may have.
#[derive(Clone, Copy)]
pub(crate) enum PageFile {
    Aired(Location),
    Copy(ContentId),
}

/// A page that the disk has refused.
struct InMemory {
    bytes: Bytes,
    /// Where the receiver takes the page to be.
    location: Location,
}

pub(crate) struct PageFolders {
    cache: PathBuf,
    spool: PathBuf,
    in_memory: Mutex<BTreeMap<ObjectRef, InMemory>>,
}

impl PageFolders {
    pub(super) fn open(state: &StateDir) -> anyhow::Result<PageFolders> {
        Ok(PageFolders {
            cache: state.make_folder("cache")?,
            spool: state.make_folder("spool")?,
            in_memory: Mutex::default(),
        })
    }

    pub(crate) fn folder(&self, location: Location) -> &Path {
        match location {
            Location::Cache => &self.cache,
            Location::Spool => &self.spool,
        }
    }

    /// Writes a file, or leaves none. It is not synced: after a power cut it may be zeros, which reading it finds.
    pub(crate) fn write(&self, page: ObjectRef, file: PageFile, bytes: &[u8]) -> io::Result<()> {
        let path = self.path_of(page, file);
        fs::write(&path, bytes).inspect_err(|_| drop(fs::remove_file(&path)))
    }

    /// An object with the page's content, if the file is there and sound. An error is a fault that may pass.
    pub(crate) fn read_checked(
        &self,
        page: ObjectRef,
        file: PageFile,
    ) -> io::Result<Option<Vec<u8>>> {
        let Some(bytes) = self.read(page, file)? else {
            return Ok(None);
        };
        Ok(match file {
            PageFile::Aired(_) if ObjectRef::of(&bytes) == page => Some(bytes),
            PageFile::Aired(_) => None,
            // Checking a copy inflates it, and the caller need not do that again.
            PageFile::Copy(content) => match Page::unpack(bytes) {
                Ok(inflated) if inflated.content_id() == content => {
                    inflated.repack(Compression::None).ok()
                }
                _ => None,
            },
        })
    }

    /// `None` if the file is gone, or lies on a bad block.
    fn read(&self, page: ObjectRef, file: PageFile) -> io::Result<Option<Vec<u8>>> {
        if let PageFile::Aired(_) = file
            && let Some(kept) = lock(&self.in_memory).get(&page)
        {
            return Ok(Some(kept.bytes.to_vec()));
        }
        let mut bytes = Vec::with_capacity(page.len as usize + 1);
        let opened = File::open(self.path_of(page, file));
        match opened.and_then(|file| file.take(MAX_OBJECT_LEN as u64 + 1).read_to_end(&mut bytes)) {
            Ok(_) => Ok(Some(bytes)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) if error.raw_os_error() == Some(nix::libc::EIO) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Keeps a page that the disk has refused in memory, as if it lay in the spool.
    pub(crate) fn keep_in_memory(&self, page: ObjectRef, bytes: Bytes) {
        let location = Location::Spool;
        lock(&self.in_memory).insert(page, InMemory { bytes, location });
    }

    pub(crate) fn drop_from_memory(&self, page: ObjectRef) {
        lock(&self.in_memory).remove(&page);
    }

    /// Writes one of the pages in memory to the disk, and gives it. `None` if there is none.
    pub(super) fn write_from_memory(&self) -> io::Result<Option<ObjectRef>> {
        let (page, bytes, location) = match lock(&self.in_memory).first_key_value() {
            Some((&page, kept)) => (page, kept.bytes.clone(), kept.location),
            None => return Ok(None),
        };
        self.write(page, PageFile::Aired(location), &bytes)?;
        self.drop_from_memory(page);
        Ok(Some(page))
    }

    pub(super) fn apply(&self, PageMove { page, change, .. }: PageMove) -> io::Result<()> {
        match change {
            FileChange::Rename { from, to } => {
                if let Some(kept) = lock(&self.in_memory).get_mut(&page) {
                    kept.location = to;
                    return Ok(());
                }
                let from = self.path_of(page, PageFile::Aired(from));
                // A file in the wrong folder would never be found or removed.
                fs::rename(&from, self.path_of(page, PageFile::Aired(to)))
                    .inspect_err(|_| drop(fs::remove_file(&from)))
            }
            FileChange::Remove(location) => {
                self.drop_from_memory(page);
                remove(&self.path_of(page, PageFile::Aired(location)))
            }
            FileChange::RemoveCopy(content) => remove(&self.path_of(page, PageFile::Copy(content))),
        }
    }

    pub(super) fn append_symbols(&self, object: ObjectKey, bytes: &[u8]) -> io::Result<()> {
        let mut file = File::options()
            .create(true)
            .append(true)
            .open(self.symbols_path(object))?;
        file.write_all(bytes)
    }

    pub(super) fn remove_symbols(&self, object: ObjectKey) {
        // Partial objects are removed at the next start in any case.
        let _ = fs::remove_file(self.symbols_path(object));
    }

    /// The first `len` bytes of an object's spilled symbols.
    pub(crate) fn read_symbols(&self, object: ObjectKey, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        File::open(self.symbols_path(object))?.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub(super) fn path_of(&self, page: ObjectRef, file: PageFile) -> PathBuf {
        match file {
            PageFile::Aired(location) => self.folder(location).join(page.id.to_string()),
            PageFile::Copy(content) => self
                .spool
                .join(format!("{COPY_PREFIX}{}-{}-{content}", page.id, page.len)),
        }
    }

    fn symbols_path(&self, ObjectKey { kind, tag, shape }: ObjectKey) -> PathBuf {
        self.spool.join(format!(
            "{PARTIAL_PREFIX}{}-{:016x}-{}-{}",
            kind as u8,
            tag.0,
            shape.object_len(),
            shape.symbol_size()
        ))
    }
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}
