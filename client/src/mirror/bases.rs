//! Putting old pages together again from the mirror's files, so that patches work without a cache.

use std::collections::{BTreeMap, HashSet};
use std::io;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::{Compression, PageNo, SitePath, Tag};

use super::files::Files;
use super::folder::Folder;
use super::ledger::Piece;
use crate::client::Client;
use crate::store::QUICK;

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

/// The old pages that are set aside in the spool, for patches that have yet to come by air.
#[derive(Default)]
pub(super) struct Bases {
    pub(super) tags: HashSet<Tag>,
    len: u64,
}

impl Bases {
    /// Puts the pages together again that `directory` has left behind, unless the client still has them.
    pub(super) fn set_aside(&mut self, files: &Files, directory: &Directory, client: &Client) {
        if directory.root().bundles().is_empty() {
            return;
        }
        let numbers = directory.places().flat_map(|place| place.pages()).copied();
        let current: HashSet<_> = numbers
            .filter_map(|number: PageNo| Some(directory.page(number)?.id.tag()))
            .collect();
        let Ok(old) = OldPages::find(files, |tag| !current.contains(&tag)) else {
            return;
        };
        let room = client.with(|receiver| receiver.cache.room_for_copies());
        if self.len >= room {
            self.clear(client);
        }
        for &tag in old.pieces.keys() {
            let is_held = client.with(|receiver| {
                receiver
                    .cache
                    .table
                    .get(tag)
                    .is_some_and(|state| state.is_needed())
            });
            if is_held || self.len >= room || self.tags.contains(&tag) {
                continue;
            }
            let write = || {
                let bytes = old.read(tag)?.repack(QUICK).ok()?;
                client
                    .store
                    .write_base(tag, &bytes)
                    .ok()
                    .map(|()| bytes.len() as u64)
            };
            if let Some(len) = write() {
                self.len += len;
                self.tags.insert(tag);
            }
        }
    }

    pub(super) fn clear(&mut self, client: &Client) {
        std::mem::take(self)
            .tags
            .into_iter()
            .for_each(|tag| client.store.remove_base(tag));
    }
}
