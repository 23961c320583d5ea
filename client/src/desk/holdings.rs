//! Which pages are on disk or awaited, and why.

use std::collections::{BTreeSet, HashMap};

use bdisk_protocol::{AirTime, ObjectRef, Tag};

use super::Ticket;

/// A file takes a block of disk, however small it is.
const LEAST_LOOSE_LEN: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    Cache,
    Spool,
}

/// A change to make on disk. In their order, moves never overfill the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Move {
    pub(crate) page: ObjectRef,
    pub(crate) from: Room,
    /// `None` deletes the page.
    pub(crate) to: Option<Room>,
    /// Whether a request asked for it.
    pub(crate) demanded: bool,
}

#[derive(Debug)]
pub(super) struct Holding {
    pub(super) page: ObjectRef,
    /// `None` while it has not arrived.
    pub(super) room: Option<Room>,
    /// The cache has taken it.
    pub(super) cached: bool,
    /// It is kept until a directory says whether it is of use.
    pub(super) loose: bool,
    /// The open requests that need it.
    pub(super) pins: u32,
    /// Those of them that wait for it.
    pub(super) waiting: BTreeSet<Ticket>,
    /// It stays wanted until then, for a request that is likely to come.
    pub(super) lingers_until: Option<AirTime>,
    /// The last request that the policy should know of.
    pub(super) last_use: Option<Ticket>,
}

impl Holding {
    pub(super) fn is_needed(&self) -> bool {
        self.pins > 0 || self.lingers_until.is_some()
    }

    fn totals(&self) -> [u64; 3] {
        let len = u64::from(self.page.len);
        [
            if self.room == Some(Room::Cache) {
                len
            } else {
                0
            },
            if self.is_needed() { len } else { 0 },
            if self.loose {
                len.max(LEAST_LOOSE_LEN)
            } else {
                0
            },
        ]
    }
}

/// Pages are read by their whole hash, so two with one tag could fail a request but not falsify it.
#[derive(Default)]
pub(super) struct Holdings {
    pages: HashMap<Tag, Holding>,
    expiries: BTreeSet<(AirTime, ObjectRef)>,
    totals: [u64; 3],
    pub(super) moves: Vec<Move>,
}

impl Holdings {
    pub(super) fn get(&self, tag: Tag) -> Option<&Holding> {
        self.pages.get(&tag)
    }

    pub(super) fn room(&self, tag: Tag) -> Option<Room> {
        self.get(tag)?.room
    }

    /// The pages that `keep` selects, the least recently used first.
    pub(super) fn select(&self, keep: impl Fn(&Holding) -> bool) -> Vec<ObjectRef> {
        let mut pages: Vec<_> = self
            .pages
            .values()
            .filter(|holding| keep(holding))
            .collect();
        pages.sort_unstable_by_key(|holding| (holding.last_use, holding.page));
        pages.into_iter().map(|holding| holding.page).collect()
    }

    pub(super) fn cached_bytes(&self) -> u64 {
        self.totals[0]
    }

    pub(super) fn needed_bytes(&self) -> u64 {
        self.totals[1]
    }

    pub(super) fn loose_bytes(&self) -> u64 {
        self.totals[2]
    }

    /// Applies `change`, then moves the page to where it now belongs.
    pub(super) fn update<T>(
        &mut self,
        page: ObjectRef,
        change: impl FnOnce(&mut Holding) -> T,
    ) -> T {
        let holding = self.pages.entry(page.id.tag()).or_insert(Holding {
            page,
            room: None,
            cached: false,
            loose: false,
            pins: 0,
            waiting: BTreeSet::new(),
            lingers_until: None,
            last_use: None,
        });
        let (page, totals_before, expiry_before) =
            (holding.page, holding.totals(), holding.lingers_until);
        let result = change(holding);
        let to = if holding.cached {
            Some(Room::Cache)
        } else {
            (holding.is_needed() || holding.loose).then_some(Room::Spool)
        };
        if let Some(from) = holding.room.filter(|&from| Some(from) != to) {
            self.moves.push(Move {
                page,
                from,
                to,
                demanded: holding.last_use.is_some(),
            });
            holding.room = to;
        }
        if holding.lingers_until != expiry_before {
            expiry_before.map(|expiry| self.expiries.remove(&(expiry, page)));
            self.expiries
                .extend(holding.lingers_until.map(|expiry| (expiry, page)));
        }
        let totals_after = holding.totals();
        self.totals = std::array::from_fn(|index| {
            self.totals[index] + totals_after[index] - totals_before[index]
        });
        if to.is_none() {
            self.pages.remove(&page.id.tag());
        }
        result
    }

    /// Lets go of the pages that have lingered long enough.
    pub(super) fn expire(&mut self, now: AirTime) {
        while let Some(&(_, page)) = self.expiries.first().filter(|&&(expiry, _)| expiry <= now) {
            self.update(page, |holding| holding.lingers_until = None);
        }
    }
}
