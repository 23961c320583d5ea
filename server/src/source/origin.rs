//! A file that a scan has found, and where its bytes are.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;

use bdisk_daemon::stamp::Stamp;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::spelling;
use serde::{Deserialize, Serialize};

use super::archive::Archive;
use super::{FileAccess, KeptFile, Sources, refusal, unreadable};
use crate::site::MediaType;

pub(crate) struct Found {
    pub(crate) path: SitePath,
    pub(crate) origin: Origin,
    pub(crate) revision: Revision,
    /// 0 if only reading it would tell.
    pub(crate) size: u64,
}

/// What changes whenever a file's content does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Revision {
    /// Another release may hash otherwise, and then reads the files again.
    hash: u64,
    /// In seconds since 1970.
    pub(crate) modified: u64,
}

impl Revision {
    pub(crate) fn new(signs: impl Hash, modified: i64) -> Revision {
        let mut hasher = DefaultHasher::new();
        signs.hash(&mut hasher);
        Revision {
            hash: hasher.finish(),
            modified: modified.max(0) as u64,
        }
    }

    pub(crate) fn of(stamp: Stamp) -> Revision {
        Revision::new(stamp, stamp.modified.0)
    }
}

#[derive(Clone)]
pub(crate) enum Origin {
    File(Arc<PathBuf>),
    /// An archive's entry by number, and its index into the archive's media types.
    Entry(Arc<Archive>, u32, u16),
    /// The server has written it.
    Made(Arc<Vec<u8>>),
    /// Its drive is absent, so it stays as the last edition had it.
    Kept {
        file: Arc<KeptFile>,
        has_key: bool,
    },
}

impl Origin {
    /// Its bytes from `offset` on.
    pub(crate) fn open(
        &self,
        offset: u64,
        access: &dyn FileAccess,
    ) -> io::Result<Box<dyn Read + '_>> {
        Ok(match self {
            Origin::File(location) => {
                let mut file = access.open(location)?;
                if offset > 0 {
                    file.seek(SeekFrom::Start(offset))?;
                }
                Box::new(file)
            }
            Origin::Entry(archive, number, _) => Box::new(archive.open_entry(*number, offset)?),
            Origin::Made(bytes) => Box::new(bytes.get(offset as usize..).unwrap_or_default()),
            Origin::Kept { file, .. } => Box::new(file.open(offset)),
        })
    }

    /// Lets `read` have all of it. Gives the revision that was read, or `None` if it changed meanwhile.
    pub(crate) fn read_whole<T>(
        &self,
        (path, scanned): (&SitePath, Revision),
        sources: Sources,
        read: impl FnOnce(&mut dyn Read) -> anyhow::Result<T>,
    ) -> anyhow::Result<Option<(Revision, T)>> {
        let unreadable = |error| unreadable(path, error);
        let Origin::File(location) = self else {
            let mut content = self.open(0, sources.access).map_err(unreadable)?;
            return Ok(Some((scanned, read(&mut content)?)));
        };
        let opened = sources.access.open(location).map_err(unreadable)?;
        let before = Stamp::of(&opened.metadata().map_err(unreadable)?);
        let value = read(&mut (&opened).take(before.size))?;
        let about = opened.metadata().map_err(unreadable)?;
        if sources.confidential.is_same_file()(&about) {
            return Err(refusal(path));
        }
        let after = Stamp::of(&about);
        let is_same = (before.size, before.modified) == (after.size, after.modified);
        Ok(is_same.then_some((Revision::of(before), value)))
    }

    pub(crate) fn read_start(&self, most: u64, access: &dyn FileAccess) -> io::Result<Vec<u8>> {
        let mut start = Vec::new();
        self.open(0, access)?.take(most).read_to_end(&mut start)?;
        Ok(start)
    }

    /// Whether somebody is writing it.
    pub(crate) fn is_busy(&self, access: &dyn FileAccess) -> bool {
        matches!(self, Origin::File(location) if access.is_busy(location))
    }

    /// The type that a ZIM gives it.
    pub(crate) fn media_type(&self) -> Option<&MediaType> {
        match self {
            Origin::Entry(archive, _, index) => archive.media_types.get(usize::from(*index)),
            Origin::Kept {
                file,
                has_key: true,
            } => Some(&file.media_type),
            _ => None,
        }
    }

    /// The title that a ZIM gives it.
    pub(crate) fn title(&self) -> io::Result<Option<String>> {
        match self {
            Origin::Entry(archive, number, _) => archive.title(*number),
            _ => Ok(None),
        }
    }

    /// Whether a ZIM keeps it in a namespace that is not for readers.
    pub(crate) fn is_metadata(&self) -> io::Result<bool> {
        match self {
            Origin::Entry(archive, number, _) => archive.is_metadata(*number),
            _ => Ok(false),
        }
    }

    /// Whether its name is the spelling of a ZIM's key.
    pub(crate) fn has_key(&self) -> bool {
        self.media_type().is_some()
    }

    /// The decoded path of the address at which it is served as `path`.
    pub(crate) fn name(&self, path: &SitePath) -> Vec<u8> {
        if self.has_key() {
            spelling::unspell(path)
        } else {
            path.as_bytes().into()
        }
    }
}
