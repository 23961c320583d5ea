//! Setting old files aside before an update replaces them, so that patches work without a cache.

use std::collections::{BTreeMap, HashSet};

use bdisk_protocol::directory::Directory;
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::{PageNo, Tag};

use super::files::Files;
use crate::client::Client;
use crate::store::QUICK;

#[derive(Default)]
pub(super) struct Bases {
    pub(super) tags: HashSet<Tag>,
    len: u64,
}

impl Bases {
    /// Puts the pages together again that `directory` has left behind, unless the client still has them.
    pub(super) fn set_aside(&mut self, files: &Files, directory: &Directory, client: &Client) {
        if directory.root().bundles().is_empty()
            && !client.with(|receiver| receiver.patches.is_importing)
        {
            return;
        }
        let numbers = directory.places().flat_map(|place| place.pages()).copied();
        let current: HashSet<_> = numbers
            .filter_map(|number: PageNo| Some(directory.page(number)?.id))
            .collect();
        let mut old: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (path, piece) in files
            .pieces()
            .filter(|(_, piece)| !current.contains(&piece.page))
        {
            old.entry(piece.page.tag()).or_default().push((path, piece));
        }
        let room = client.with(|receiver| receiver.cache.room_for_copies());
        if self.len >= room {
            self.clear(client);
        }
        for (tag, pieces) in old {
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
                let (mut entries, mut contents) = (Vec::new(), Vec::new());
                for (path, piece) in pieces {
                    contents.extend(piece.read(&files.folder.read(path).ok()?)?);
                    entries.push(Entry {
                        path: path.clone(),
                        offset: piece.offset,
                        len: piece.len,
                        modified: 0,
                        media_type: String::new(),
                    });
                }
                let bytes = Page::pack(&entries, &contents, QUICK).ok()?;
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
