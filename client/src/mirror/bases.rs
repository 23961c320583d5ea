//! Putting old pages together again from the mirror's files, so that patches work without a cache.

use std::collections::{BTreeMap, HashSet};
use std::io;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::{Compression, SitePath, Tag};
use bdisk_receiver::LocalCopy;

use super::files::Files;
use super::folder::Folder;
use super::ledger::Piece;
use crate::shell::Client;
use crate::store::COPY_COMPRESSION;

/// Where in the mirror the files of some pages are. Any thread may read them.
pub(crate) struct OldPages {
    folder: Folder,
    /// For each page, in the order of their paths.
    pieces: BTreeMap<Tag, Vec<(SitePath, Piece)>>,
}

impl OldPages {
    pub(super) fn find(files: &Files, is_wanted: impl Fn(Tag) -> bool) -> io::Result<OldPages> {
        let mut pieces: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (path, piece) in files.pieces() {
            let tag = piece.page.tag();
            if is_wanted(tag) {
                pieces.entry(tag).or_default().push((path.clone(), piece));
            }
        }
        Ok(OldPages {
            folder: files.folder.try_clone()?,
            pieces,
        })
    }

    /// How many of the wanted pages were found.
    pub(crate) fn count(&self) -> usize {
        self.pieces.len()
    }

    /// The page lacks dates and types, which no patch refers to. `None` if one of its files has changed.
    pub(crate) fn read(&self, tag: Tag) -> Option<Page> {
        let mut entries = Vec::new();
        let mut contents = Vec::new();
        for (path, piece) in self.pieces.get(&tag)? {
            contents.extend(piece.read(&self.folder.read(path).ok()?)?);
            entries.push(Entry {
                path: path.clone(),
                offset: piece.offset,
                len: piece.len,
                modified: 0,
                media_type: String::new(),
            });
        }
        Page::unpack(Page::pack(&entries, &contents, Compression::None).ok()?).ok()
    }
}

/// Puts the pages that `directory` has left behind in the spool, as far as the receiver wants them for patches.
pub(super) fn set_aside(files: &Files, directory: &Directory, client: &Client) {
    if directory.root().bundles().is_empty() {
        return;
    }
    let numbers = directory.places().flat_map(|place| place.pages()).copied();
    let current: HashSet<Tag> = numbers
        .filter_map(|number| Some(directory.page(number)?.id.tag()))
        .collect();
    let Ok(old) = OldPages::find(files, |tag| !current.contains(&tag)) else {
        return;
    };
    for (&tag, pieces) in &old.pieces {
        if let Some((_, piece)) = pieces.first()
            && client.with(|receiver| receiver.wants_mirrored_base(piece.page))
            && let Some(page) = old.read(tag)
            && let Ok(bytes) = page.repack(COPY_COMPRESSION)
        {
            let copy = LocalCopy {
                content: page.content_id(),
                len: bytes.len() as u32,
            };
            let Some(name) = client.with(|receiver| receiver.begin_mirrored_base(piece.page, copy))
            else {
                return;
            };
            // Without its base, a page comes whole.
            if client.write_copy(name, copy, &bytes).is_err() {
                return;
            }
        }
    }
}
