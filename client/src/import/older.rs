//! An export that is older than the receiver's directory.
//!
//! Some of its pages are still current. The rest goes on the shelf, since later changes build on it.

use std::collections::HashSet;

use anyhow::bail;
use bdisk_protocol::directory::{Directory, Place, Root};
use bdisk_protocol::export::Content;
use bdisk_protocol::{ObjectId, Tag, patch};
use bytes::Bytes;

use super::holdings::Holdings;
use super::records::Records;
use super::{Import, Outcome};
use crate::mirror::MirrorJob;
use crate::store::COPY_COMPRESSION;

impl Import<'_> {
    pub(super) fn take_older(
        &mut self,
        root: Root,
        records: &mut Records,
    ) -> anyhow::Result<Outcome> {
        let holdings = Holdings::settle(self.client, self.to_mirror)?;
        if holdings.is_some_and(|holdings| holdings.lack().is_none()) {
            bail!(
                "it is older than the version that this client holds whole, so nothing was changed"
            );
        }
        // With a full shelf, the pages that are still current are worth reading on for.
        let mut shelved = Ok(());
        for (content, object) in records {
            let is_delivered = content == Content::Page && self.deliver_page(&object);
            if shelved.is_ok() && !is_delivered {
                shelved = match content {
                    Content::Patches => self.shelve_patched(object),
                    _ => self.shelve(ObjectId::of(&object).tag(), &object),
                };
            }
        }
        self.deliver_shelf()?;
        shelved?;
        let mut directory = Directory::new(root);
        self.add_shards_at_hand(&mut directory)?;
        if directory.is_complete() && self.has_files_of(&directory) {
            Ok(Outcome::KeptAsBase)
        } else {
            Ok(Outcome::Delivered)
        }
    }

    /// No directory in use vouches for what these patches make, so it is the pages made from that which get checked.
    fn shelve_patched(&mut self, bundle: Bytes) -> anyhow::Result<()> {
        let patches = patch::unbundle(bundle.into())?;
        let mirrored = self.mirrored_bases(&patches);
        for patch in &patches {
            if let Some(made) = self.apply(patch, mirrored.as_ref()) {
                self.shelve(patch.target(), &made.repack(COPY_COMPRESSION)?)?;
            }
        }
        Ok(())
    }

    /// Whether the shelf, the cache and the mirror together hold every file of `directory`.
    fn has_files_of(&mut self, directory: &Directory) -> bool {
        let numbers = directory.places().flat_map(Place::pages);
        let pages = numbers.filter_map(|&number| directory.page(number));
        let lacking: HashSet<Tag> = pages
            .filter(|&page| !self.client.with(|receiver| receiver.has_page(page)))
            .map(|page| page.id.tag())
            .filter(|&tag| !self.shelf.has(tag))
            .collect();
        let find = |answer| MirrorJob::Find(lacking.clone(), answer);
        let mirrored = self.to_mirror.ask(find).map_or(0, |found| found.count());
        mirrored == lacking.len()
    }
}
