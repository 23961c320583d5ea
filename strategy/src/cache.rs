//! The bookkeeping that every policy shares: what is held, and that it fits.

use std::collections::BTreeSet;

use bdisk_protocol::PageNo;

use crate::policy::Policy;
use crate::{Air, Broadcast};

/// Why a page is offered to the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// A request was waiting for it.
    Demand,
    /// It merely passed.
    Prefetch,
}

/// What to do with room that the policy does not use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FreeRoom {
    /// Keep any passing page there, as a live client does.
    Fill,
    /// Leave it empty, as the papers do.
    LeaveEmpty,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Slot {
    Absent,
    /// Held in free room. The policy does not know of it, and it goes first.
    Spare,
    /// Held by the policy's choice.
    Chosen,
}

/// A set of pages that never exceeds its capacity. It holds page numbers, not bytes.
///
/// Tell it of every request, and offer it every page that arrives, with time never going back.
pub struct Cache {
    policy: Box<dyn Policy>,
    capacity: u64,
    free_room: FreeRoom,
    is_settling: bool,
    slots: Vec<Slot>,
    chosen_size: u64,
    spare_size: u64,
    spares: BTreeSet<(u64, PageNo)>,
}

/// Orders spare pages by the mean wait that they save per byte.
fn spare_rank(page: PageNo, broadcast: &dyn Broadcast) -> (u64, PageNo) {
    let cost = broadcast.frequency(page) * broadcast.size(page) as f64;
    // Floats that are not negative sort as their bits do.
    ((broadcast.probability(page) / cost).abs().to_bits(), page)
}

impl Cache {
    /// An empty cache for the pages of `broadcast`.
    pub fn new(
        policy: Box<dyn Policy>,
        capacity: u64,
        free_room: FreeRoom,
        broadcast: &dyn Broadcast,
    ) -> Cache {
        Cache {
            policy,
            capacity,
            free_room,
            is_settling: false,
            slots: vec![Slot::Absent; broadcast.page_count()],
            chosen_size: 0,
            spare_size: 0,
            spares: BTreeSet::new(),
        }
    }

    /// While it settles, a prefetch displaces only pages that save less over a whole period. With no
    /// requests, the cache then soon stops changing.
    pub fn set_settling(&mut self, is_settling: bool) {
        self.is_settling = is_settling;
    }

    /// See [`Policy::relies_on_swapping`].
    pub fn relies_on_swapping(&self) -> bool {
        self.policy.relies_on_swapping()
    }

    /// Whether the page is held.
    pub fn contains(&self, page: PageNo) -> bool {
        self.slots
            .get(page.index())
            .is_some_and(|&slot| slot != Slot::Absent)
    }

    /// The pages held, by rising number.
    pub fn pages(&self) -> impl Iterator<Item = PageNo> {
        (0..self.slots.len() as u32)
            .map(PageNo)
            .filter(|&page| self.contains(page))
    }

    /// The room taken.
    pub fn used(&self) -> u64 {
        self.chosen_size + self.spare_size
    }

    /// Notes a request, and says whether it is a hit.
    pub fn request(&mut self, page: PageNo, air: Air) -> bool {
        if !self.can_ever_hold(page, air) {
            return false;
        }
        if self.slots[page.index()] == Slot::Spare {
            self.remove(page, air);
            self.insert_chosen(page, air);
        }
        let hit = self.contains(page);
        self.policy.on_request(page, hit, air);
        hit
    }

    /// Whether the policy might pick the page up as it passes. Cheap, and never wrongly false.
    pub fn may_prefetch(&self, page: PageNo) -> bool {
        !self.contains(page) && self.policy.prefetches(page)
    }

    /// Whether [`Cache::offer`] would take the page now, though nobody asked for it.
    pub fn would_prefetch(&mut self, page: PageNo, air: Air) -> bool {
        self.can_ever_hold(page, air)
            && !self.contains(page)
            && (self.fits_as_spare(page, air)
                || self.victims(page, Arrival::Prefetch, air).is_some())
    }

    /// Offers a page whose airing has just ended. If it is taken, gives the pages that made way.
    pub fn offer(&mut self, page: PageNo, arrival: Arrival, air: Air) -> Option<Vec<PageNo>> {
        if !self.can_ever_hold(page, air) || self.contains(page) {
            return None;
        }
        let Some(mut evicted) = self.victims(page, arrival, air) else {
            return self.keep_as_spare(page, air).then(Vec::new);
        };
        for &victim in &evicted {
            self.remove(victim, air);
        }
        while self.used() + air.size(page) > self.capacity {
            let &(_, spare) = self
                .spares
                .first()
                .expect("the policy freed the room asked for");
            self.remove(spare, air);
            evicted.push(spare);
        }
        self.insert_chosen(page, air);
        Some(evicted)
    }

    /// Holds a page in free room, if there is enough, without asking the policy.
    pub fn keep_as_spare(&mut self, page: PageNo, air: Air) -> bool {
        let fits =
            self.can_ever_hold(page, air) && !self.contains(page) && self.fits_as_spare(page, air);
        if fits {
            self.slots[page.index()] = Slot::Spare;
            self.spare_size += air.size(page);
            self.spares.insert(spare_rank(page, air.broadcast));
        }
        fits
    }

    /// Takes over a page from an earlier cache, if there is room. The policy hears of it if it
    /// `was_requested`, or is one that the policy would pick up.
    pub fn adopt(&mut self, page: PageNo, was_requested: bool, air: Air) {
        if self.keep_as_spare(page, air) && (was_requested || self.policy.prefetches(page)) {
            self.remove(page, air);
            self.insert_chosen(page, air);
        }
    }

    /// Drops a page, if it is held.
    pub fn remove(&mut self, page: PageNo, air: Air) {
        let Some(slot) = self.slots.get_mut(page.index()) else {
            return;
        };
        match std::mem::replace(slot, Slot::Absent) {
            Slot::Absent => {}
            Slot::Spare => {
                self.spare_size -= air.size(page);
                self.spares.remove(&spare_rank(page, air.broadcast));
            }
            Slot::Chosen => {
                self.chosen_size -= air.size(page);
                self.policy.on_remove(page, air);
            }
        }
    }

    fn can_ever_hold(&self, page: PageNo, air: Air) -> bool {
        page.index() < self.slots.len() && air.size(page) <= self.capacity
    }

    fn fits_as_spare(&self, page: PageNo, air: Air) -> bool {
        self.free_room == FreeRoom::Fill && self.used() + air.size(page) <= self.capacity
    }

    fn victims(&mut self, page: PageNo, arrival: Arrival, air: Air) -> Option<Vec<PageNo>> {
        if arrival == Arrival::Prefetch && !self.policy.prefetches(page) {
            return None;
        }
        match (self.chosen_size + air.size(page)).saturating_sub(self.capacity) {
            0 => Some(Vec::new()),
            need => self
                .policy
                .make_room(page, need, arrival, air)
                .filter(|victims| {
                    let saving = |page| {
                        self.policy.request_share(page, air.broadcast)
                            / (air.broadcast.frequency(page) * air.size(page) as f64)
                    };
                    !self.is_settling
                        || arrival == Arrival::Demand
                        || victims.iter().all(|&victim| saving(victim) < saving(page))
                }),
        }
    }

    fn insert_chosen(&mut self, page: PageNo, air: Air) {
        self.slots[page.index()] = Slot::Chosen;
        self.chosen_size += air.size(page);
        self.policy.on_insert(page, air);
    }
}
