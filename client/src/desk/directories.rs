//! Taking in a directory, and changing over to it when it is complete.

use std::sync::Arc;

use bdisk_protocol::directory::{Directory, Root, Version};
use bdisk_protocol::packet::Kind;
use bdisk_protocol::{AirTime, ObjectRef, Rate, SitePath};

use super::{Desk, Shelf, Wishes};
use crate::tune::Rejected;

impl Desk {
    /// Takes a root or a shard, as a simulation does: any key is trusted, and faults are ignored.
    pub fn on_directory_object(&mut self, kind: Kind, object: Vec<u8>) {
        let _ = match kind {
            Kind::Root => Root::verify(object)
                .map_err(Rejected::from)
                .and_then(|root| self.on_root(root)),
            Kind::Shard | Kind::Page => self.on_shard(object),
        };
    }

    /// Takes the root of a trusted key.
    pub(crate) fn on_root(&mut self, root: Root) -> Result<(), Rejected> {
        self.incoming
            .on_root(root, self.shelf.as_ref().map(|shelf| &*shelf.directory))?;
        if self.shelf.is_none() {
            self.resolve_anew();
        }
        self.on_directory_grown()
    }

    pub(crate) fn on_shard(&mut self, shard: Vec<u8>) -> Result<(), Rejected> {
        if self.incoming.on_shard(shard)? {
            self.on_directory_grown()
        } else {
            Ok(())
        }
    }

    /// Takes the directories of an earlier run, after its pages. Call it with what there is of them.
    ///
    /// The `unfinished` pages were in the spool. They stay a while, for whoever was fetching them.
    pub(crate) fn restore_directories(
        &mut self,
        floor: Version,
        saved: Option<Directory>,
        former: Vec<Arc<Directory>>,
        unfinished: &[ObjectRef],
    ) -> Result<(), Rejected> {
        self.incoming.floor = floor;
        let Some(saved) = saved else { return Ok(()) };
        self.incoming.floor = floor.min(saved.root().version());
        let accepted = self.incoming.on_root(saved.root().clone(), Some(&saved));
        self.incoming.floor = floor;
        accepted?;
        if let Some(directory) = self
            .incoming
            .directory
            .take_if(|directory| directory.is_complete())
        {
            let shelf = Shelf::new(directory, self.settings)?;
            for &page in unfinished
                .iter()
                .filter(|page| shelf.page(page.id.tag()) == Some(**page))
            {
                self.holdings.update(page, |holding| {
                    holding.lingers_until =
                        Some(AirTime(shelf.cycle_length()) + shelf.cycle_length())
                });
            }
            self.install(shelf, former);
        }
        Ok(())
    }

    /// The complete directory in use.
    pub(crate) fn complete_directory(&self) -> Option<&Arc<Directory>> {
        self.shelf.as_ref().map(|shelf| &shelf.directory)
    }

    pub(crate) fn version(&self) -> Option<Version> {
        Some(self.complete_directory()?.root().version())
    }

    /// The names that the directory lists in place of a start page.
    pub(crate) fn listed(&self) -> Option<Arc<[SitePath]>> {
        Some(self.shelf.as_ref()?.listed.clone())
    }

    /// The size of the site's pages, and the rate at which they air.
    pub(crate) fn size_and_rate(&self) -> Option<(u64, Rate)> {
        self.shelf
            .as_ref()
            .map(|shelf| (shelf.packed_bytes, shelf.page_rate))
    }

    /// Until a first directory is complete, its parts answer what they can.
    pub(super) fn directory(&self) -> Option<&Directory> {
        self.complete_directory()
            .map(|directory| &**directory)
            .or(self.incoming.directory.as_ref())
    }

    pub(super) fn expects_directory(&self) -> bool {
        let on_air = self.on_air.map(|on_air| on_air.edition);
        self.shelf
            .as_ref()
            .is_none_or(|shelf| Some(shelf.edition()) != on_air)
    }

    fn on_directory_grown(&mut self) -> Result<(), Rejected> {
        match self
            .incoming
            .directory
            .take_if(|directory| directory.is_complete())
        {
            Some(directory) => {
                let superseded = self
                    .complete_directory()
                    .cloned()
                    .into_iter()
                    .chain(self.former_directories())
                    .collect();
                self.install(Shelf::new(directory, self.settings)?, superseded);
            }
            None => std::mem::take(&mut self.unresolved)
                .into_iter()
                .for_each(|ticket| self.resolve(ticket)),
        }
        Ok(())
    }

    /// Loose pages go only at the end, when waiting requests have claimed theirs.
    fn install(&mut self, mut shelf: Shelf, superseded: Vec<Arc<Directory>>) {
        if let Some(on_air) = self
            .on_air
            .filter(|on_air| on_air.edition == shelf.edition())
        {
            shelf.now = on_air.position;
        }
        if !matches!(self.wishes, Wishes::NoMirror) {
            self.wishes = Wishes::Undecided;
        }
        self.pages_on_disk()
            .into_iter()
            .filter_map(|page| shelf.page(page.id.tag()))
            .for_each(|page| self.drop_misfit(page));
        shelf.take_over(&mut self.holdings);
        let then = self
            .shelf
            .replace(shelf)
            .map_or(AirTime(0), |before| before.now);
        self.move_deadlines(then);
        self.await_successors(superseded);
        self.resolve_anew();
        self.release_loose_pages();
    }

    /// After the clock has jumped from `then`, lingering pages keep the time that they had left.
    pub(super) fn move_deadlines(&mut self, then: AirTime) {
        let Some(shelf) = &self.shelf else { return };
        for page in self
            .holdings
            .select(|holding| holding.lingers_until.is_some())
        {
            let next_airing = self
                .room_of(page)
                .is_none()
                .then(|| shelf.linger_deadline([page].into_iter()));
            let is_listed = shelf.page(page.id.tag()).is_some();
            self.holdings.update(page, |holding| {
                let moved = holding
                    .lingers_until
                    .map(|deadline| shelf.now + (deadline - then));
                holding.lingers_until = moved.max(next_airing).filter(|_| is_listed);
            });
        }
    }
}
