//! Taking in the objects of a directory, and changing over to it once it is complete.

use std::sync::Arc;

use bdisk_protocol::directory::{Directory, Root};
use bdisk_protocol::packet::Kind;
use bdisk_protocol::{ObjectId, ObjectRef, PublicKey, Tag};

use super::Receiver;
use crate::assemble::SymbolStore;
use crate::cache::Occasion;
use crate::directory::Role;
use crate::event::Event;
use crate::rejected::Rejected;

impl<S: SymbolStore> Receiver<S> {
    /// Checks the key of a root whose signature has been verified. With no trusted key yet, it becomes the one.
    pub fn admit_key(&mut self, key: PublicKey) -> Result<(), Rejected> {
        self.tuner.admit(key)
    }

    /// Takes a root, a shard or a part of the catalogue that has come whole, as from an export.
    /// One that is not awaited is passed over.
    pub fn handle_imported(&mut self, kind: Kind, bytes: Vec<u8>) -> Result<(), Rejected> {
        let tag = ObjectId::of(&bytes).tag();
        let directories = &self.stock.directories;
        let is_awaited = match kind {
            Kind::Root => !directories.next.has_root(tag),
            Kind::Shard => directories.awaits_shard(tag),
            Kind::Page => false,
        };
        if is_awaited {
            self.add_directory_object(kind, tag, bytes)?;
        }
        Ok(())
    }

    /// Says that the caller has lost these parts of the catalogue, or has no more use for them.
    pub fn forget_catalogue_parts(&mut self, parts: &[ObjectRef]) {
        self.stock.directories.change_held_parts(|held| {
            for part in parts {
                held.remove(part);
            }
        });
    }

    pub(super) fn add_directory_object(
        &mut self,
        kind: Kind,
        tag: Tag,
        bytes: Vec<u8>,
    ) -> Result<(), Rejected> {
        let object = ObjectRef::of(&bytes);
        if object.id.tag() != tag {
            return Err(Rejected::Hash);
        }
        if kind == Kind::Root {
            self.add_root(Root::verify(bytes)?)?;
        } else if let Some(shard) = self.take_bundle_or_part(object, bytes)? {
            self.stock.directories.next.on_shard(shard)?;
        } else {
            return Ok(());
        }
        if let Some(directory) = self.stock.directories.next.take_complete() {
            return self.change_over(directory);
        }
        if self.stock.directories.complete().is_none() {
            // Until a first directory is complete, its shards answer what they can.
            self.requests.resolve_pending(&mut self.stock, &self.stale);
            self.wishes.on_directory(&mut self.stock, &self.stale);
        }
        Ok(())
    }

    fn add_root(&mut self, root: Root) -> Result<(), Rejected> {
        let version = root.version();
        self.tuner.admit(root.key())?;
        self.stock.directories.on_root(root)?;
        self.tuner.announce(version);
        if self.stock.directories.complete().is_none() {
            // Waiting requests may have been looked up in an incomplete directory that this root overtakes.
            self.requests.start_over(&mut self.stock);
        }
        Ok(())
    }

    /// Takes an awaited bundle of patches or part of the catalogue, and gives anything else back.
    fn take_bundle_or_part(
        &mut self,
        object: ObjectRef,
        bytes: Vec<u8>,
    ) -> Result<Option<Vec<u8>>, Rejected> {
        let tag = object.id.tag();
        match self.stock.directories.role_of(tag) {
            Some(Role::Bundle(bundle)) if bundle == object => {
                self.stock.directories.on_arrived(tag);
                self.patches.on_bundle(tag, bytes, &mut self.stock)?;
            }
            Some(Role::CataloguePart(part)) if part == object => {
                self.stock.directories.on_arrived(tag);
                self.events.push_back(Event::CataloguePart(part, bytes));
            }
            _ => return Ok(Some(bytes)),
        }
        Ok(None)
    }

    /// Puts a directory in use that has just come whole.
    fn change_over(&mut self, directory: Directory) -> Result<(), Rejected> {
        let before = self.stock.directories.complete().cloned();
        let superseded = before.into_iter().chain(self.stale.directories()).collect();
        let current = self.install(directory, superseded, Occasion::Update)?;
        // Saving the directory is a write like any other, which the next sync must cover.
        self.stock.holds.table.next_write();
        self.events.push_back(Event::DirectoryChanged(current));
        self.forget_obsolete_symbols();
        // The caller may have put these pages off, since no directory listed them.
        for page in self.assembler.pages_being_decoded() {
            self.events.push_back(Event::Decode(page));
        }
        for bytes in self
            .stock
            .directories
            .next
            .take_early_shards()
            .into_values()
        {
            self.take_bundle_or_part(ObjectRef::of(&bytes), bytes)?;
        }
        Ok(())
    }

    /// Lets every part of the receiver hold what it needs under a new directory.
    ///
    /// No page leaves the disk before the next event is polled, so each part may let go first and hold again later.
    pub(super) fn install(
        &mut self,
        directory: Directory,
        superseded: Vec<Arc<Directory>>,
        occasion: Occasion,
    ) -> Result<Arc<Directory>, Rejected> {
        let stock = &mut self.stock;
        let current = stock.install(directory, occasion)?;
        self.requests.start_over(stock);
        self.stale.start_over(superseded, &mut stock.holds);
        // Wishes go before old versions in general, so that theirs have room. Requests come
        // afterwards, since they may be answered with an old version.
        self.wishes.on_directory(stock, &self.stale);
        self.stale.hold_old_versions(&current, &mut stock.holds);
        self.patches.on_directory(&current, stock);
        self.requests.resolve_pending(stock, &self.stale);
        Ok(current)
    }
}
