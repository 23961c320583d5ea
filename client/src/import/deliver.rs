//! The second half of an import: its objects take the way that decoded objects take on air.

use std::collections::HashMap;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::fountain::Shape;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::page::Page;
use bdisk_protocol::{ObjectId, ObjectRef};
use bytes::Bytes;

use super::Import;
use crate::client::Job;
use crate::receiver::Rejected;

impl Import<'_> {
    pub(super) fn deliver_directory(&mut self, directory: &Directory) -> Result<(), Rejected> {
        let mut objects = directory.objects();
        let root = objects.next().unwrap_or_default();
        let tag = directory.root().tag();
        let mut added = Ok(());
        let jobs = self.client.jobs_after(|receiver| {
            if !receiver.directories().next.has_root(tag) {
                added = receiver.add_directory_object(Kind::Root, tag, root.into());
            }
        });
        self.client.finish(jobs, self.to_mirror);
        added?;
        objects.try_for_each(|shard| self.deliver_shard(shard))
    }

    /// Takes a shard or a part of the catalogue, if the receiver awaits it.
    pub(super) fn deliver_shard(&mut self, object: &[u8]) -> Result<(), Rejected> {
        let tag = ObjectId::of(object).tag();
        let mut added = Ok(());
        let jobs = self.client.jobs_after(|receiver| {
            if receiver.directories().awaits_shard(tag) {
                added = receiver.add_directory_object(Kind::Shard, tag, object.into());
            }
        });
        self.client.finish(jobs, self.to_mirror);
        added
    }

    /// Says whether the directory in use lists the page. If not, the receiver has no use for it.
    pub(super) fn deliver_page(&mut self, bytes: &Bytes) -> bool {
        let page = ObjectRef::of(bytes);
        let tag = page.id.tag();
        if self
            .client
            .with(|receiver| receiver.directories().page(tag))
            != Some(page)
        {
            return false;
        }
        // The page was never cut into symbols, so any shape of its length will do.
        let symbol_size = u16::try_from(page.len).unwrap_or(u16::MAX);
        if let Some(shape) = Shape::new(page.len, symbol_size) {
            let kind = Kind::Page;
            let job = Job::Store(ObjectKey { kind, tag, shape }, bytes.clone());
            self.client.finish([job], self.to_mirror);
        }
        true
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
                client.finish(client.add_patched(page, &made), self.to_mirror);
            }
        }
        Ok(())
    }
}
