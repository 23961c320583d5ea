//! The second half of an import: its objects take the way that decoded objects take on air.

use std::collections::HashMap;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::directory::Directory;
use bdisk_protocol::packet::Kind;
use bdisk_protocol::page::Page;
use bdisk_receiver::Rejected;
use bytes::Bytes;

use super::Import;

impl Import<'_> {
    pub(super) fn deliver_directory(&mut self, directory: &Directory) -> Result<(), Rejected> {
        let mut objects = directory.objects();
        self.deliver(Kind::Root, objects.next().unwrap_or_default())?;
        objects.try_for_each(|shard| self.deliver_shard(shard))
    }

    /// Takes a shard or a part of the catalogue, if the receiver awaits it.
    pub(super) fn deliver_shard(&mut self, object: &[u8]) -> Result<(), Rejected> {
        self.deliver(Kind::Shard, object)
    }

    fn deliver(&mut self, kind: Kind, object: &[u8]) -> Result<(), Rejected> {
        let added = self
            .client
            .with(|receiver| receiver.handle_imported(kind, object.into()));
        self.to_mirror.finish(self.client, []);
        added
    }

    /// Says whether the directory in use lists the page. If not, the receiver has no use for it.
    pub(super) fn deliver_page(&mut self, bytes: &Bytes) -> bool {
        let page = ObjectRef::of(bytes);
        let is_listed = self
            .client
            .with(|receiver| receiver.directories().page(page.id.tag()))
            == Some(page);
        if is_listed {
            let jobs = self.client.store_whole(page, bytes.clone());
            self.to_mirror.finish(self.client, jobs);
        }
        is_listed
    }

    /// Hands over whatever on the shelf the receiver's newest directory vouches for.
    pub(super) fn deliver_shelf(&mut self) -> Result<(), Rejected> {
        let client = self.client;
        // Shards go first, since they may complete the directory that lists the pages.
        for tag in self.shelf.tags() {
            if client.with(|receiver| receiver.directories().awaits_shard(tag))
                && let Some(shard) = self.shelf.get(tag)
            {
                self.deliver_shard(&shard)?;
            }
        }
        let Some(directory) = client.with(|receiver| receiver.directories().complete().cloned())
        else {
            return Ok(());
        };
        let vouched: HashMap<_, _> = directory.content_ids().collect();
        for tag in self.shelf.tags() {
            let Some(page) = client.with(|receiver| receiver.directories().page(tag)) else {
                continue;
            };
            let Some(bytes) = self.shelf.get(tag).map(Bytes::from) else {
                continue;
            };
            if ObjectRef::of(&bytes) == page {
                self.deliver_page(&bytes);
            } else if let Ok(made) = Page::unpack(bytes)
                && vouched.get(&page) == Some(&made.content_id())
            {
                self.to_mirror
                    .finish(client, client.add_patched(page, &made));
            }
        }
        Ok(())
    }
}
