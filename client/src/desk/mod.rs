//! The client's logic: the directory, the cache and the waiting requests.

mod directories;
mod former;
mod holdings;
mod incoming;
mod outlook;
mod part;
mod requests;
mod shelf;
mod wishes;

use std::collections::{BTreeMap, BTreeSet};

use bdisk_protocol::directory::Edition;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::{AirTime, ObjectRef, Tag};
use bdisk_strategy::Arrival;
use bdisk_strategy::policy::PolicyKind;

use crate::assemble::Interest;
use former::Former;
pub(crate) use former::MOST_FORMER_DIRECTORIES;
use holdings::Holdings;
pub(crate) use holdings::{Move, Room};
use incoming::Incoming;
pub(crate) use outlook::Outlook;
pub(crate) use part::{ByteRange, Part};
use requests::Request;
pub use requests::{Answer, Ticket};
use shelf::Shelf;
use wishes::Wishes;

/// Even a client with no free cache keeps this much of what it hears before the directory.
const LEAST_LOOSE_ROOM: u64 = 8 << 20;
/// Anyone on the link can fill this, at the cost of some memory for each page.
const MOST_LOOSE_ROOM: u64 = 256 << 20;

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

#[derive(Clone, Copy)]
struct OnAir {
    edition: Edition,
    position: AirTime,
    heard_since: AirTime,
}

/// Matches requests with pages, and decides what stays on disk. It never sees a page's bytes.
///
/// After every call that changes it, collect [`Desk::take_answers`].
pub struct Desk {
    settings: DeskSettings,
    shelf: Option<Shelf>,
    incoming: Incoming,
    former: Former,
    wishes: Wishes,
    on_air: Option<OnAir>,
    holdings: Holdings,
    requests: BTreeMap<Ticket, Request>,
    /// Requests that wait for the directory.
    unresolved: BTreeSet<Ticket>,
    answers: Vec<(Ticket, Answer)>,
    tickets_issued: u64,
    claimed_pages: usize,
}

impl Desk {
    /// A desk that has heard nothing.
    pub fn new(settings: DeskSettings) -> Desk {
        Desk {
            settings,
            shelf: None,
            incoming: Incoming::default(),
            former: Former::default(),
            wishes: Wishes::NoMirror,
            on_air: None,
            holdings: Holdings::default(),
            requests: BTreeMap::new(),
            unresolved: BTreeSet::new(),
            answers: Vec::new(),
            tickets_issued: 0,
            claimed_pages: 0,
        }
    }

    /// Notes where the program on air stands.
    pub fn on_position(&mut self, edition: Edition, position: AirTime) {
        let before = self.on_air.filter(|on_air| on_air.edition == edition);
        let heard_since = before.map_or(position, |on_air| on_air.heard_since);
        self.on_air = Some(OnAir {
            edition,
            position,
            heard_since,
        });
        if let Some(shelf) = self
            .shelf
            .as_mut()
            .filter(|shelf| shelf.edition() == edition)
        {
            let then = shelf.now;
            shelf.now = then.max(position);
            let now = shelf.now;
            if before.is_none() {
                self.move_deadlines(then);
            }
            self.holdings.expire(now);
        }
    }

    /// Forgets where the program stands, as after a time without signal.
    pub(crate) fn lose_position(&mut self) {
        self.on_air = None;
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

    /// Whether an object is on disk already, or belongs to no directory that is or may come in use.
    pub(crate) fn is_obsolete(&self, object: ObjectKey) -> bool {
        let is_listed = self
            .shelf
            .as_ref()
            .is_some_and(|shelf| shelf.page(object.tag).is_some());
        !self.listens_to(object)
            || !(is_listed || self.expects_directory() || self.incoming.lacks_shard(object.tag))
    }

    /// What would become of the object if it were complete now.
    pub fn interest(&mut self, object: ObjectKey) -> Interest {
        match object.kind {
            _ if !self.listens_to(object) => Interest::None,
            Kind::Shard if self.incoming.lacks_shard(object.tag) => Interest::Demand,
            Kind::Root | Kind::Shard => Interest::Unlisted,
            Kind::Page if self.wishes.has(object.tag) => Interest::Demand,
            Kind::Page => self.interest_in_page(object.tag, object.shape.object_len()),
        }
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
        let is_for_mirror = matches!(self.wishes, Wishes::Undecided);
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
            self.holdings
                .update(page, |holding| holding.loose = is_for_mirror);
        }
        self.count_successor(page);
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

    /// Takes a page that an earlier run left on disk.
    pub(crate) fn restore(&mut self, page: ObjectRef, room: Room) {
        let fits = room == Room::Cache
            && self.holdings.cached_bytes() + u64::from(page.len) <= self.settings.cache_size;
        self.holdings.update(page, |holding| {
            (holding.room, holding.cached, holding.loose) = (Some(room), fits, !fits)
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
        self.holdings
            .get(page.id.tag())
            .filter(|holding| holding.page == page)?
            .room
    }

    pub(crate) fn cached_bytes(&self) -> u64 {
        self.holdings.cached_bytes()
    }

    pub(crate) fn pages_on_disk(&self) -> Vec<ObjectRef> {
        self.holdings.select(|holding| holding.room.is_some())
    }

    /// Whether a request waits for the page, has it open, or is about to come for it.
    pub(crate) fn needs(&self, page: ObjectRef) -> bool {
        self.holdings
            .get(page.id.tag())
            .is_some_and(|holding| holding.is_needed())
    }

    /// Whether the page would stay on disk if it were given to [`Desk::on_page`] now.
    pub(crate) fn would_keep(&mut self, page: ObjectRef) -> bool {
        self.room_of(page).is_none()
            && self.interest_in_page(page.id.tag(), page.len) != Interest::None
    }

    /// Whether the cache holds all of this edition, so that no packet of it can be of use.
    pub(crate) fn has_everything(&self, edition: Edition) -> bool {
        let is_whole =
            |shelf: &Shelf| shelf.edition() == edition && shelf.packed_bytes == self.cached_bytes();
        self.shelf.as_ref().is_some_and(is_whole)
            && self.wishes.are_met()
            && self.incoming.directory.is_none()
    }

    /// A directory vouches for `page`. A file of its name and another length is a damaged copy.
    fn drop_misfit(&mut self, page: ObjectRef) {
        if let Some(misfit) = self
            .holdings
            .get(page.id.tag())
            .map(|holding| holding.page)
            .filter(|&held| held != page)
        {
            self.lose(misfit);
        }
    }

    fn interest_in_page(&mut self, tag: Tag, len: u32) -> Interest {
        if let Some(holding) = self.holdings.get(tag) {
            return if holding.page.len == len {
                Interest::Demand
            } else {
                Interest::None
            };
        }
        let is_for_mirror = matches!(self.wishes, Wishes::Undecided);
        if let Some(shelf) = &mut self.shelf
            && let Some(page) = shelf.page(tag)
        {
            if page.len == len && shelf.would_prefetch(page) {
                return Interest::Prefetch;
            } else if !is_for_mirror {
                return Interest::None;
            }
        }
        let free_cache = self
            .settings
            .cache_size
            .saturating_sub(self.holdings.cached_bytes());
        let least = if matches!(self.wishes, Wishes::NoMirror) {
            LEAST_LOOSE_ROOM
        } else {
            MOST_LOOSE_ROOM
        };
        let free_spool = self
            .settings
            .room_for_requests()
            .saturating_sub(self.holdings.needed_bytes());
        let fits = self.holdings.loose_bytes() + u64::from(len)
            <= free_cache.clamp(least, MOST_LOOSE_ROOM).min(free_spool);
        if fits && (is_for_mirror || self.expects_directory()) {
            Interest::Unlisted
        } else {
            Interest::None
        }
    }
}

#[cfg(test)]
mod tests;
