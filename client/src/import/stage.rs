//! The first half of an import. It writes only to the shelf, so a refusal or a power cut here costs the receiver nothing.

use std::collections::{HashMap, HashSet};

use anyhow::bail;
use bdisk_protocol::directory::{Directory, Root};
use bdisk_protocol::export::Content;
use bdisk_protocol::page::{ContentId, Page};
use bdisk_protocol::patch::{self, Base, Patch};
use bdisk_protocol::{BadObject, ObjectId, ObjectRef, PageNo, Tag};
use bytes::Bytes;

use super::Import;
use super::records::Records;
use crate::mirror::{MirrorJob, OldPages};
use crate::store::COPY_COMPRESSION;

/// Whole pages wait in memory up to this much. An export does not say which pages it holds, so only
/// its end proves that it is enough. A longer one is taken in without that proof.
const MAX_WAITING_LEN: usize = 32 << 20;

const TOO_EARLY: &str = "it holds only changes, to a version that this client does not have, so nothing was changed; import the export that it was made --since first, and then this one again";

/// An export that the receiver may now take. What its patches make is on the shelf.
pub(super) struct Staged {
    pub(super) directory: Directory,
    /// The first of its whole pages. The others are still to be read.
    pub(super) pages: Vec<Bytes>,
}

impl Import<'_> {
    /// Fails if an export that came before this one is missing.
    pub(super) fn stage(&mut self, root: Root, records: &mut Records) -> anyhow::Result<Staged> {
        let directory = self.assemble_directory(root, records)?;
        let vouched: HashMap<Tag, (ObjectRef, ContentId)> = directory
            .content_ids()
            .map(|(page, content)| (page.id.tag(), (page, content)))
            .collect();
        let mut brought = HashSet::new();
        while let Some(bundle) = records.next_of(Content::Patches) {
            let patches = patch::unbundle(bundle.into())?;
            let mirrored = self.mirrored_bases(&patches);
            for patch in &patches {
                if let Some(&(page, content)) = vouched.get(&patch.target()) {
                    self.stage_patch(patch, page, content, mirrored.as_ref())?;
                    brought.insert(patch.target());
                }
            }
        }
        let mut pages = Vec::new();
        let mut waiting_len = 0;
        while waiting_len < MAX_WAITING_LEN
            && let Some(page) = records.next_of(Content::Page)
        {
            waiting_len += page.len();
            brought.insert(ObjectId::of(&page).tag());
            pages.push(page);
        }
        if records.has_ended_soundly() {
            brought.extend(self.shelf.tags());
            let numbers = (0..directory.program()?.0.pages.len() as u32).map(PageNo);
            let mut tags = numbers.filter_map(|number| Some(directory.page(number)?.id.tag()));
            if tags.any(|tag| !brought.contains(&tag) && !self.is_known(tag)) {
                bail!(TOO_EARLY);
            }
        }
        Ok(Staged { directory, pages })
    }

    fn assemble_directory(
        &mut self,
        root: Root,
        records: &mut Records,
    ) -> anyhow::Result<Directory> {
        let catalogue: HashSet<ObjectRef> = root.catalogue().iter().copied().collect();
        let mut directory = Directory::new(root);
        while let Some(object) = records.next_of(Content::Shard) {
            let part = ObjectRef::of(&object);
            if catalogue.contains(&part) {
                self.shelve(part.id.tag(), &object)?;
            } else {
                directory.add_shard(&object)?;
            }
        }
        self.add_shards_at_hand(&mut directory)?;
        if !directory.is_complete() {
            // Only the end of the file tells damage from an export that has come too early.
            records.by_ref().for_each(drop);
            match records.fault() {
                Some(fault) => {
                    bail!("its directory is incomplete, so nothing was changed: {fault}")
                }
                None => bail!(TOO_EARLY),
            }
        }
        Ok(directory)
    }

    /// An export of changes leaves out the shards that have not changed.
    pub(super) fn add_shards_at_hand(&self, directory: &mut Directory) -> Result<(), BadObject> {
        self.client.with(|receiver| {
            let directories = receiver.directories();
            let others = [directories.best(), directories.incoming()];
            let mut others = others.into_iter().flatten();
            others.try_for_each(|other| directory.adopt(other))
        })?;
        for tag in self.shelf.tags() {
            if directory.lacks(tag)
                && let Some(shard) = self.shelf.get(tag)
            {
                directory.add_shard(&shard)?;
            }
        }
        Ok(())
    }

    fn stage_patch(
        &mut self,
        patch: &Patch,
        page: ObjectRef,
        content: ContentId,
        mirrored: Option<&OldPages>,
    ) -> anyhow::Result<()> {
        let is_right = |made: &Page| made.content_id() == content;
        if self.client.with(|receiver| receiver.has_page(page))
            || self
                .shelved_page(patch.target())
                .as_ref()
                .is_some_and(is_right)
        {
            return Ok(());
        }
        if let Some(made) = self.apply(patch, mirrored).filter(is_right) {
            self.client.metrics.on_patched(page, patch.size());
            return self.shelve(patch.target(), &made.repack(COPY_COMPRESSION)?);
        }
        // A receiver with a small cache has the right version, and still lacks most bases.
        if !self.is_known(patch.target()) && !patch.bases().all(|base| self.is_known(base)) {
            bail!(TOO_EARLY);
        }
        Ok(())
    }

    /// Whether the receiver holds the page, or at least has a directory in use that lists it.
    fn is_known(&self, tag: Tag) -> bool {
        self.client.with(|receiver| {
            receiver.page_on_disk(tag).is_some() || receiver.directories().page(tag).is_some()
        })
    }

    pub(super) fn apply(&self, patch: &Patch, mirrored: Option<&OldPages>) -> Option<Page> {
        let read = |tag| {
            self.client
                .read_base(tag)
                .or_else(|| Some(Base::of(&self.shelved_page(tag)?)))
                .or_else(|| Some(Base::of(&mirrored?.read(tag)?)))
        };
        let bases: Vec<Base> = patch.bases().map(read).collect::<Option<_>>()?;
        patch.apply(&bases.iter().collect::<Vec<_>>()).ok()
    }

    fn shelved_page(&self, tag: Tag) -> Option<Page> {
        Page::unpack(self.shelf.get(tag)?).ok()
    }

    pub(super) fn mirrored_bases(&mut self, patches: &[Patch]) -> Option<OldPages> {
        let bases = patches.iter().flat_map(Patch::bases).collect();
        self.to_mirror.ask(|answer| MirrorJob::Find(bases, answer))
    }
}
