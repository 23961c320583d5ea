//! Which pages are on disk or awaited, and why.

use std::collections::{BTreeSet, VecDeque};

use bdisk_protocol::page::ContentId;
use bdisk_protocol::{AirTime, ObjectRef, Tag};
use bdisk_strategy::Arrival;
use foldhash::HashMap;

/// A file takes a block of disk, however small it is.
const LEAST_PROVISIONAL_LEN: u64 = 4096;

/// Names an open request. Later ones are larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(crate) u64);

/// Where on disk a page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    Cache,
    Spool,
}

/// A change to make on disk. In their order, moves never overfill the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageMove {
    pub(crate) page: ObjectRef,
    pub(crate) from: Location,
    /// `None` deletes the page.
    pub(crate) to: Option<Location>,
    /// Whether a request asked for it.
    pub(crate) demanded: bool,
    /// Whether there is only a copy that patches have made. It stays in the spool until it is removed.
    pub(crate) is_patched: bool,
}

#[derive(Debug)]
pub(crate) struct PageState {
    pub(crate) page: ObjectRef,
    /// `None` while it has not arrived.
    pub(crate) location: Option<Location>,
    /// What it holds, if it was made from patches and so has not the bytes that were aired.
    pub(crate) patched: Option<ContentId>,
    /// The cache has taken it.
    pub(crate) cached: bool,
    /// It is kept until a directory says whether it is of use.
    pub(crate) provisional: bool,
    /// The open requests that need it.
    pub(crate) pins: u32,
    /// Those of them that wait for it.
    pub(crate) waiting: BTreeSet<RequestId>,
    /// It stays wanted until then, for a request that is likely to come.
    pub(crate) lingers_until: Option<AirTime>,
    /// The last request that the policy should know of.
    pub(crate) last_use: Option<RequestId>,
}

impl PageState {
    pub(crate) fn is_needed(&self) -> bool {
        self.pins > 0 || self.lingers_until.is_some()
    }

    pub(super) fn arrival(&self) -> Arrival {
        self.last_use.map_or(Arrival::Prefetch, |_| Arrival::Demand)
    }

    /// The move that removes it from the disk.
    pub(super) fn removal(&self) -> Option<PageMove> {
        Some(PageMove {
            page: self.page,
            from: self.location?,
            to: None,
            demanded: self.last_use.is_some(),
            is_patched: self.patched.is_some(),
        })
    }

    fn totals(&self) -> [u64; 5] {
        let len = u64::from(self.page.len);
        [
            len * u64::from(self.location == Some(Location::Cache)),
            len * u64::from(self.is_needed()),
            len.max(LEAST_PROVISIONAL_LEN) * u64::from(self.provisional),
            len * u64::from(self.patched.is_some()),
            len * u64::from(self.is_needed() && self.location.is_none()),
        ]
    }
}

/// Pages are read by their whole hash, so two with one tag could fail a request but not falsify it.
#[derive(Default)]
pub(crate) struct PageTable {
    pages: HashMap<Tag, PageState>,
    expiries: BTreeSet<(AirTime, ObjectRef)>,
    totals: [u64; 5],
    pub(crate) moves: VecDeque<PageMove>,
}

impl PageTable {
    pub(crate) fn get(&self, tag: Tag) -> Option<&PageState> {
        self.pages.get(&tag)
    }

    pub(crate) fn location(&self, page: ObjectRef) -> Option<Location> {
        self.get(page.id.tag())
            .filter(|state| state.page == page)?
            .location
    }

    pub(crate) fn has(&self, page: ObjectRef) -> bool {
        self.location(page).is_some()
    }

    pub(crate) fn has_all(&self, pages: &[ObjectRef]) -> bool {
        pages.iter().all(|&page| self.has(page))
    }

    /// Whether a request waits for the page, has it open, or is about to come for it.
    pub(crate) fn needs(&self, page: ObjectRef) -> bool {
        self.get(page.id.tag()).is_some_and(PageState::is_needed)
    }

    pub(crate) fn on_disk(&self) -> Vec<ObjectRef> {
        self.select(|state| state.location.is_some())
    }

    pub(crate) fn pin(&mut self, pages: &[ObjectRef]) {
        pages
            .iter()
            .for_each(|&page| self.update(page, |state| state.pins += 1));
    }

    pub(crate) fn unpin(&mut self, pages: &[ObjectRef]) {
        pages
            .iter()
            .for_each(|&page| self.update(page, |state| state.pins -= 1));
    }

    /// The pages that `keep` selects, the least recently used first.
    pub(crate) fn select(&self, keep: impl Fn(&PageState) -> bool) -> Vec<ObjectRef> {
        let mut pages: Vec<_> = self.pages.values().filter(|state| keep(state)).collect();
        pages.sort_unstable_by_key(|state| (state.last_use, state.page));
        pages.into_iter().map(|state| state.page).collect()
    }

    pub(crate) fn cached_bytes(&self) -> u64 {
        self.totals[0]
    }

    pub(crate) fn needed_bytes(&self) -> u64 {
        self.totals[1]
    }

    pub(crate) fn provisional_bytes(&self) -> u64 {
        self.totals[2]
    }

    pub(super) fn patched_bytes(&self) -> u64 {
        self.totals[3]
    }

    pub(super) fn awaited_bytes(&self) -> u64 {
        self.totals[4]
    }

    /// Applies `change`, then moves the page to where it now belongs.
    pub(crate) fn update<T>(
        &mut self,
        page: ObjectRef,
        change: impl FnOnce(&mut PageState) -> T,
    ) -> T {
        let state = self.pages.entry(page.id.tag()).or_insert(PageState {
            page,
            location: None,
            patched: None,
            cached: false,
            provisional: false,
            pins: 0,
            waiting: BTreeSet::new(),
            lingers_until: None,
            last_use: None,
        });
        let (page, totals_before, expiry_before) =
            (state.page, state.totals(), state.lingers_until);
        let result = change(state);
        let to = if state.cached {
            Some(Location::Cache)
        } else {
            (state.is_needed() || state.provisional).then_some(Location::Spool)
        };
        if let Some(removal) = state.removal().filter(|removal| Some(removal.from) != to) {
            self.moves.push_back(PageMove { to, ..removal });
            (state.location, state.patched) = (to, to.and(state.patched));
        }
        if state.lingers_until != expiry_before {
            expiry_before.map(|expiry| self.expiries.remove(&(expiry, page)));
            self.expiries
                .extend(state.lingers_until.map(|expiry| (expiry, page)));
        }
        let totals_after = state.totals();
        self.totals = std::array::from_fn(|index| {
            self.totals[index] + totals_after[index] - totals_before[index]
        });
        if to.is_none() {
            self.pages.remove(&page.id.tag());
        }
        result
    }

    /// Removes a page from the disk, whoever needs it.
    pub(super) fn remove(&mut self, page: ObjectRef) {
        let removal = self.update(page, |state| {
            let removal = state.removal();
            (
                state.cached,
                state.provisional,
                state.location,
                state.patched,
            ) = (false, false, None, None);
            removal
        });
        self.moves.extend(removal);
    }

    /// Lets go of the pages that have lingered long enough.
    pub(crate) fn expire(&mut self, now: AirTime) {
        while let Some(&(_, page)) = self.expiries.first().filter(|&&(expiry, _)| expiry <= now) {
            self.update(page, |state| state.lingers_until = None);
        }
    }
}
