//! Finding the pages that an earlier run has left, and weeding out what a power cut has damaged.

use std::collections::HashMap;
use std::fs::{self, DirEntry};
use std::io;
use std::time::SystemTime;

use anyhow::Context;
use bdisk_protocol::limits::MAX_OBJECT_LEN;
use bdisk_protocol::page::ContentId;
use bdisk_protocol::{ObjectId, ObjectRef};
use bdisk_receiver::{Location, Survived};

use super::pages::{COPY_PREFIX, PARTIAL_PREFIX, PageFile, PageFolders, remove};

/// A start reads at most this much of what is newer than the last sync. The check of all pages, which follows, finds the rest.
const MAX_CHECKED_LEN: u64 = 256 << 20;

pub(crate) struct Leftover {
    pub(crate) page: ObjectRef,
    pub(crate) file: PageFile,
    /// The file's length, which for a copy is not the page's.
    pub(crate) len: u32,
    pub(crate) survived: Survived,
    modified: SystemTime,
}

/// Lists the cache, then the pages in the spool, then the copies. Partial objects are removed, and files that are not ours stay.
///
/// Earlier releases left the content out of a copy's name. Such a copy is renamed if `vouched` has its content.
pub(crate) fn list(
    folders: &PageFolders,
    vouched: &HashMap<ObjectRef, ContentId>,
) -> anyhow::Result<Vec<Leftover>> {
    let mut found = Vec::new();
    for location in [Location::Cache, Location::Spool] {
        let folder = folders.folder(location);
        let mut list_folder = || {
            // Entries are renamed and removed, so all are read first.
            for entry in fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()? {
                found.extend(examine(&entry, location, folders, vouched)?);
            }
            io::Result::Ok(())
        };
        list_folder().with_context(|| format!("cannot use the pages in {}", folder.display()))?;
    }
    found.sort_unstable_by_key(|leftover| {
        let group = match leftover.file {
            PageFile::Aired(Location::Cache) => 0,
            PageFile::Aired(Location::Spool) => 1,
            PageFile::Copy(_) => 2,
        };
        (group, leftover.page)
    });
    Ok(found)
}

/// Reads the files that were written since the `last_sync`, and removes those that are damaged. Gives their number.
pub(crate) fn check_unsynced(
    leftovers: &mut Vec<Leftover>,
    last_sync: SystemTime,
    folders: &PageFolders,
) -> u64 {
    let mut unsynced: Vec<usize> = (0..leftovers.len()).collect();
    unsynced.retain(|&index| leftovers[index].modified >= last_sync);
    // If the clock has been set back, the files just after the sync are the new ones, and not those furthest ahead.
    unsynced.sort_by_key(|&index| leftovers[index].modified);
    let mut is_damaged = vec![false; leftovers.len()];
    let mut checked_len = 0;
    for index in unsynced {
        let leftover = &mut leftovers[index];
        leftover.survived = Survived::Unsynced;
        checked_len += u64::from(leftover.len);
        if checked_len <= MAX_CHECKED_LEN
            && matches!(folders.read_checked(leftover.page, leftover.file), Ok(None))
        {
            is_damaged[index] = true;
            // A file that stays is found damaged again, and is written over when its page comes.
            let _ = remove(&folders.path_of(leftover.page, leftover.file));
        }
    }
    let count_before = leftovers.len();
    let mut verdicts = is_damaged.into_iter();
    leftovers.retain(|_| verdicts.next() == Some(false));
    (count_before - leftovers.len()) as u64
}

fn examine(
    entry: &DirEntry,
    location: Location,
    folders: &PageFolders,
    vouched: &HashMap<ObjectRef, ContentId>,
) -> io::Result<Option<Leftover>> {
    let about = entry.metadata()?;
    let name = entry.file_name();
    let name = name.to_string_lossy();
    if !about.is_file() {
        return Ok(None);
    }
    let len = u32::try_from(about.len()).unwrap_or(u32::MAX);
    let named = if let Ok(id) = name.parse::<ObjectId>() {
        Some((ObjectRef { id, len }, PageFile::Aired(location)))
    } else if location == Location::Cache {
        return Ok(None);
    } else if let Some(rest) = name.strip_prefix(COPY_PREFIX) {
        parse_copy(rest, vouched)
    } else if name.starts_with(PARTIAL_PREFIX) {
        None
    } else {
        return Ok(None);
    };
    let Some((page, file)) =
        named.filter(|(page, _)| page.len > 0 && len as usize <= MAX_OBJECT_LEN)
    else {
        // A length of 0 is a page that a power cut has emptied, or a mirror's base, which serves only one run.
        remove(&entry.path())?;
        return Ok(None);
    };
    let path = folders.path_of(page, file);
    if path != entry.path() {
        fs::rename(entry.path(), path)?;
    }
    Ok(Some(Leftover {
        page,
        file,
        len,
        survived: Survived::Synced,
        modified: about.modified()?,
    }))
}

/// Reads `HASH-LENGTH-CONTENT`, or the `HASH-LENGTH` of earlier releases.
fn parse_copy(
    name: &str,
    vouched: &HashMap<ObjectRef, ContentId>,
) -> Option<(ObjectRef, PageFile)> {
    let mut fields = name.splitn(3, '-');
    let page = ObjectRef {
        id: fields.next()?.parse().ok()?,
        len: fields.next()?.parse().ok()?,
    };
    let content = match fields.next() {
        Some(content) => content.parse().ok()?,
        None => *vouched.get(&page)?,
    };
    Some((page, PageFile::Copy(content)))
}
