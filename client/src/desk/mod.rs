//! The client's logic: the directory, the cache and the waiting requests.

mod holdings;
mod incoming;
mod part;
mod requests;
mod shelf;

use std::collections::{BTreeMap, BTreeSet};

use bdisk_protocol::directory::{Directory, Edition, Root};
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::{AirTime, ObjectRef};
use bdisk_strategy::Arrival;
use bdisk_strategy::policy::PolicyKind;

use crate::assemble::Interest;
use crate::tune::Rejected;
use holdings::Holdings;
pub(crate) use holdings::{Move, Room};
use incoming::Incoming;
pub(crate) use part::{ByteRange, Part};
use requests::Request;
pub use requests::{Answer, Ticket};
use shelf::Shelf;

/// Even a client with no free cache keeps this much of what it hears before the directory.
const LEAST_LOOSE_ROOM: u64 = 8 << 20;

/// The limits and the policy of a [`Desk`].
#[derive(Clone, Copy)]
pub struct DeskSettings {
    /// Which pages to keep.
    pub policy: PolicyKind,
    /// The value of `--cache-size`.
    pub cache_size: u64,
    /// The value of `--spool-size`.
    pub spool_size: u64,
}

impl DeskSettings {
    /// The last quarter is for partial pages.
    fn room_for_requests(self) -> u64 {
        self.spool_size / 4 * 3
    }
}

/// Matches requests with pages, and decides what stays on disk. It never sees a page's bytes.
///
/// After every call that changes it, collect [`Desk::take_answers`].
pub struct Desk {
    settings: DeskSettings,
    shelf: Option<Shelf>,
    incoming: Incoming,
    on_air: Option<(Edition, AirTime)>,
    holdings: Holdings,
    requests: BTreeMap<Ticket, Request>,
    /// Requests that wait for the directory.
    unresolved: BTreeSet<Ticket>,
    answers: Vec<(Ticket, Answer)>,
    tickets_issued: u64,
}

impl Desk {
    /// A desk that has heard nothing.
    pub fn new(settings: DeskSettings) -> Desk {
        Desk {
            settings,
            shelf: None,
            incoming: Incoming::default(),
            on_air: None,
            holdings: Holdings::default(),
            requests: BTreeMap::new(),
            unresolved: BTreeSet::new(),
            answers: Vec::new(),
            tickets_issued: 0,
        }
    }

    /// Notes where the program on air stands.
    pub fn on_position(&mut self, edition: Edition, position: AirTime) {
        self.on_air = Some((edition, position));
        if let Some(shelf) = self
            .shelf
            .as_mut()
            .filter(|shelf| shelf.edition() == edition)
        {
            shelf.now = shelf.now.max(position);
            self.holdings.expire(shelf.now);
        }
    }

    /// Whether an object's symbols could be of use. This is cheap enough to ask of every packet.
    pub fn listens_to(&self, object: ObjectKey) -> bool {
        match object.kind {
            Kind::Root => !self.incoming.has_root(object.tag),
            Kind::Shard => {
                self.incoming.lacks_shard(object.tag)
                    || (self.expects_directory() && !self.incoming.has_loose_shard(object.tag))
            }
            Kind::Page => self.holdings.room(object.tag).is_none(),
        }
    }

    /// What would become of the object if it were complete now.
    pub fn interest(&mut self, object: ObjectKey) -> Interest {
        match object.kind {
            _ if !self.listens_to(object) => Interest::None,
            Kind::Shard if self.incoming.lacks_shard(object.tag) => Interest::Demand,
            Kind::Root | Kind::Shard => Interest::Unlisted,
            Kind::Page => self.interest_in_page(object),
        }
    }

    /// Takes a root or a shard, as a simulation does: any key is trusted, and faults are ignored.
    pub fn on_directory_object(&mut self, kind: Kind, object: Vec<u8>) {
        let _ = match kind {
            Kind::Root => Root::verify(object)
                .map_err(Rejected::from)
                .and_then(|root| self.on_root(root)),
            Kind::Shard | Kind::Page => self.on_shard(object),
        };
    }

    /// Takes a page that has been put in the spool.
    pub fn on_page(&mut self, page: ObjectRef) {
        if self
            .holdings
            .get(page.id.tag())
            .is_some_and(|holding| holding.room.is_some() || holding.page != page)
        {
            return;
        }
        let (waiting, demanded) = self.holdings.update(page, |holding| {
            (holding.room, holding.loose) = (Some(Room::Spool), true);
            (
                std::mem::take(&mut holding.waiting),
                holding.last_use.is_some(),
            )
        });
        let expects_directory = self.expects_directory();
        if let Some(shelf) = self
            .shelf
            .as_mut()
            .filter(|shelf| !expects_directory || shelf.page(page.id.tag()).is_some())
        {
            shelf.offer(
                page,
                if demanded {
                    Arrival::Demand
                } else {
                    Arrival::Prefetch
                },
                &mut self.holdings,
            );
            self.holdings.update(page, |holding| holding.loose = false);
        }
        waiting
            .into_iter()
            .for_each(|ticket| self.count_arrival(ticket));
    }

    /// The requests answered since the last call. Each stays open until it is closed.
    pub fn take_answers(&mut self) -> Vec<(Ticket, Answer)> {
        // A caller with a disk has taken these already.
        self.holdings.moves.clear();
        std::mem::take(&mut self.answers)
    }

    /// The changes to make on disk. Take them before the answers.
    pub(crate) fn take_moves(&mut self) -> Vec<Move> {
        std::mem::take(&mut self.holdings.moves)
    }

    /// Takes the root of a trusted key.
    pub(crate) fn on_root(&mut self, root: Root) -> Result<(), Rejected> {
        self.incoming
            .on_root(root, self.shelf.as_ref().map(|shelf| &shelf.directory))?;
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

    /// Takes a page that an earlier run left in the cache.
    pub(crate) fn restore(&mut self, page: ObjectRef) {
        let fits = self.holdings.cached_bytes() + u64::from(page.len) <= self.settings.cache_size;
        self.holdings.update(page, |holding| {
            (holding.room, holding.cached, holding.loose) = (Some(Room::Cache), fits, !fits)
        });
    }

    /// Forgets a page that turned out to be damaged or gone.
    pub(crate) fn lose(&mut self, page: ObjectRef) {
        if let Some(shelf) = &mut self.shelf {
            shelf.remove(page);
        }
        let room = self.holdings.update(page, |holding| {
            (holding.cached, holding.loose) = (false, false);
            holding.room.take()
        });
        self.holdings.moves.extend(room.map(|from| Move {
            page,
            from,
            to: None,
            demanded: false,
        }));
    }

    pub(crate) fn room_of(&self, page: ObjectRef) -> Option<Room> {
        self.holdings.room(page.id.tag())
    }

    pub(crate) fn cached_bytes(&self) -> u64 {
        self.holdings.cached_bytes()
    }

    /// The complete directory in use.
    pub(crate) fn complete_directory(&self) -> Option<&Directory> {
        self.shelf.as_ref().map(|shelf| &shelf.directory)
    }

    /// Until a first directory is complete, its parts answer what they can.
    fn directory(&self) -> Option<&Directory> {
        self.complete_directory()
            .or(self.incoming.directory.as_ref())
    }

    fn expects_directory(&self) -> bool {
        let on_air = self.on_air.map(|(edition, _)| edition);
        self.shelf
            .as_ref()
            .is_none_or(|shelf| Some(shelf.edition()) != on_air)
    }

    fn interest_in_page(&mut self, object: ObjectKey) -> Interest {
        let len = object.shape.object_len();
        if let Some(holding) = self.holdings.get(object.tag) {
            return if holding.page.len == len {
                Interest::Demand
            } else {
                Interest::None
            };
        }
        if let Some(shelf) = &mut self.shelf
            && let Some(page) = shelf.page(object.tag)
        {
            return if page.len == len && shelf.would_prefetch(page) {
                Interest::Prefetch
            } else {
                Interest::None
            };
        }
        let free_cache = self
            .settings
            .cache_size
            .saturating_sub(self.holdings.cached_bytes());
        let loose_room = free_cache.max(LEAST_LOOSE_ROOM).min(
            self.settings
                .room_for_requests()
                .saturating_sub(self.holdings.needed_bytes()),
        );
        let fits = self.holdings.loose_bytes() + u64::from(len) <= loose_room;
        if fits && self.expects_directory() {
            Interest::Unlisted
        } else {
            Interest::None
        }
    }

    fn on_directory_grown(&mut self) -> Result<(), Rejected> {
        match self
            .incoming
            .directory
            .take_if(|directory| directory.is_complete())
        {
            Some(directory) => self.install(Shelf::new(directory, self.settings)?),
            None => std::mem::take(&mut self.unresolved)
                .into_iter()
                .for_each(|ticket| self.resolve(ticket)),
        }
        Ok(())
    }

    /// Loose pages go only at the end, when waiting requests have claimed theirs.
    fn install(&mut self, mut shelf: Shelf) {
        if let Some((_, position)) = self
            .on_air
            .filter(|&(edition, _)| edition == shelf.edition())
        {
            shelf.now = position;
        }
        shelf.take_over(&mut self.holdings);
        self.shelf = Some(shelf);
        for page in self
            .holdings
            .select(|holding| holding.lingers_until.is_some())
        {
            let deadline = self.linger_deadline(&[page]);
            self.holdings
                .update(page, |holding| holding.lingers_until = Some(deadline));
        }
        self.resolve_anew();
        for page in self.holdings.select(|holding| holding.loose) {
            self.holdings.update(page, |holding| holding.loose = false);
        }
    }
}

#[cfg(test)]
mod tests;
