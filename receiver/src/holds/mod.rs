//! The ledger of the spool: who holds which pages, why, and whether there is room for more.
//!
//! The cache keeps the pages that its policy chooses. Any other page stays on disk only while a *hold* names it, and
//! then lies in the spool. A hold on a page that has yet to come sets its room aside, and makes the receiver listen for it.
//!
//! Everything in the spool counts against one total, under three rules:
//!
//! 1. A page counts once, under the strongest [`Reason`] for which it is held. A page in the cache counts nothing.
//! 2. A new hold is admitted if it fits beside those that are as strong or stronger. Weaker ones then give way.
//! 3. No single reason may take more than three quarters of the spool, so that none starves all the weaker ones.

mod page;
mod reason;
mod table;

use std::collections::BTreeMap;

use bdisk_protocol::ObjectRef;

pub use page::{FileChange, LocalCopy, Location, PageFiles, PageMove, RequestId};
pub(crate) use page::{PageState, Written};
use reason::ByReason;
pub(crate) use reason::Reason;
pub(crate) use table::PageTable;

/// Names a hold. Ids sort from the strongest and oldest hold to the weakest and newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HoldId {
    reason: Reason,
    serial: u64,
}

/// A hold was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NoRoom {
    /// The bytes of the spool that the hold would have needed.
    pub(crate) needed: u64,
}

pub(crate) struct Holds {
    pub(crate) table: PageTable,
    spool_size: u64,
    holds: BTreeMap<HoldId, Box<[ObjectRef]>>,
    /// The bytes of what is not a page: the shelf, spilled symbols and the scratch file.
    other_bytes: ByReason<u64>,
    issued: u64,
}

impl Holds {
    pub(crate) fn new(spool_size: u64) -> Holds {
        Holds {
            table: PageTable::new(),
            spool_size,
            holds: BTreeMap::new(),
            other_bytes: ByReason::default(),
            issued: 0,
        }
    }

    /// Holds `pages`, on disk or not, if there is room for them.
    pub(crate) fn hold(&mut self, reason: Reason, pages: &[ObjectRef]) -> Result<HoldId, NoRoom> {
        let needed: u64 = pages
            .iter()
            .map(|&page| self.cost_of_holding(page, reason))
            .sum();
        // A reader is never refused what is on disk already, since holding it adds nothing to the disk.
        let is_admitted = needed == 0
            || needed <= self.room_for(reason)
            || (!Reason::Wish.is_stronger_than(reason) && self.table.has_all(pages));
        if is_admitted {
            Ok(self.keep(reason, pages))
        } else {
            Err(NoRoom { needed })
        }
    }

    /// Holds pages that are on disk, without asking for room. If there is too little, the weakest holds give way afterwards.
    pub(crate) fn keep(&mut self, reason: Reason, pages: &[ObjectRef]) -> HoldId {
        self.issued += 1;
        let id = HoldId {
            reason,
            serial: self.issued,
        };
        for &page in pages {
            self.table.update(page, |state| state.holds[reason] += 1);
        }
        self.holds.insert(id, pages.into());
        id
    }

    /// Ends a hold, unless it has given way already.
    ///
    /// Its pages stay on disk until the receiver's next event is polled. So to swap one version's pages for the next,
    /// release and then hold: the two never count together, and what they share is not lost.
    pub(crate) fn release(&mut self, id: HoldId) {
        for &page in self.holds.remove(&id).as_deref().unwrap_or_default() {
            self.table.update(page, |state| state.holds[id.reason] -= 1);
        }
    }

    /// Whether a hold is still in force.
    pub(crate) fn contains(&self, id: HoldId) -> bool {
        self.holds.contains_key(&id)
    }

    /// Whether a hold names a page that takes room for the hold's reason. Ending any other hold frees nothing.
    pub(crate) fn takes_room(&self, id: HoldId) -> bool {
        let takes_room = |state: &PageState| {
            state.charged_to() == Some(id.reason) && state.spool_len(id.reason) > 0
        };
        let pages = self.holds.get(&id).into_iter().flatten();
        pages
            .filter_map(|page| self.table.by_tag(page.id.tag()))
            .any(takes_room)
    }

    /// The newest hold for `reason` that takes room.
    pub(crate) fn newest_taking_room(&self, reason: Reason) -> Option<HoldId> {
        let first = HoldId { reason, serial: 0 };
        let last = HoldId {
            reason,
            serial: u64::MAX,
        };
        let mut ids = self.holds.range(first..=last).map(|(&id, _)| id);
        ids.rfind(|&id| self.takes_room(id))
    }

    /// Takes the bytes that something other than pages has in the spool for `reason`.
    pub(crate) fn set_other_bytes(&mut self, reason: Reason, len: u64) {
        self.other_bytes[reason] = len;
    }

    pub(crate) fn other_bytes(&self, reason: Reason) -> u64 {
        self.other_bytes[reason]
    }

    /// The bytes of the spool that are charged to `reason`.
    pub(crate) fn charged(&self, reason: Reason) -> u64 {
        self.table.totals().spool[reason] + self.other_bytes[reason]
    }

    /// The most that any single reason may take.
    pub(crate) fn ceiling(&self) -> u64 {
        self.spool_size / 4 * 3
    }

    /// The bytes that `reason` and all stronger ones leave over.
    pub(crate) fn left_by(&self, reason: Reason) -> u64 {
        let taken = self.table.totals().spool.up_to(reason) + self.other_bytes.up_to(reason);
        self.spool_size.saturating_sub(taken)
    }

    /// How many more bytes `reason` may take, at the cost of weaker ones.
    pub(crate) fn room_for(&self, reason: Reason) -> u64 {
        let below_ceiling = self.ceiling().saturating_sub(self.charged(reason));
        self.left_by(reason).min(below_ceiling)
    }

    /// The bytes that are charged to all reasons together.
    pub(crate) fn total(&self) -> u64 {
        self.table.totals().spool.total() + self.other_bytes.total()
    }

    /// By how many bytes the spool is too full.
    pub(crate) fn excess(&self) -> u64 {
        self.total().saturating_sub(self.spool_size)
    }

    /// The reason that has to give way next, while the spool is too full.
    pub(crate) fn weakest_in_excess(&self) -> Option<Reason> {
        if self.excess() == 0 {
            return None;
        }
        Reason::ALL
            .into_iter()
            .rfind(|&reason| self.charged(reason) > 0)
    }

    /// What holding `page` would add to the charges of `reason` and the stronger ones.
    fn cost_of_holding(&self, page: ObjectRef, reason: Reason) -> u64 {
        match self.table.by_tag(page.id.tag()) {
            None => page.len.into(),
            Some(state)
                if state
                    .charged_to()
                    .is_some_and(|charged| !reason.is_stronger_than(charged)) =>
            {
                0
            }
            Some(state) => state.spool_len(reason),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(number: u8) -> ObjectRef {
        ObjectRef {
            len: 100,
            ..ObjectRef::of(&[number])
        }
    }

    #[test]
    fn a_page_counts_once_under_its_strongest_reason() {
        let mut holds = Holds::new(400);
        holds.hold(Reason::Linger, &[page(1), page(2)]).unwrap();
        let request = holds.hold(Reason::Request, &[page(2)]).unwrap();
        assert_eq!(holds.charged(Reason::Request), 100);
        assert_eq!(holds.charged(Reason::Linger), 100);
        holds.release(request);
        assert_eq!(holds.charged(Reason::Linger), 200);
        assert_eq!(holds.total(), 200);
    }

    #[test]
    fn a_weaker_reason_gives_way_and_an_equal_one_does_not() {
        let mut holds = Holds::new(400);
        let old = holds
            .hold(Reason::OldVersion, &[1, 2, 3].map(page))
            .unwrap();
        assert_eq!(
            holds.hold(Reason::OldVersion, &[page(4)]),
            Err(NoRoom { needed: 100 })
        );
        assert!(holds.hold(Reason::Linger, &[4, 5].map(page)).is_err());
        holds.hold(Reason::Wish, &[4, 5].map(page)).unwrap();
        assert_eq!(holds.weakest_in_excess(), Some(Reason::OldVersion));
        assert_eq!(holds.newest_taking_room(Reason::OldVersion), Some(old));
    }

    #[test]
    fn a_page_that_is_released_and_held_again_in_one_step_stays_on_disk() {
        let mut holds = Holds::new(400);
        let first = holds.hold(Reason::Request, &[1, 2, 3].map(page)).unwrap();
        for number in [1, 2] {
            holds
                .table
                .add_aired(page(number), Location::Spool, Written::As(0));
        }
        holds.release(first);
        holds.hold(Reason::Request, &[2, 4, 5].map(page)).unwrap();
        holds.table.plan_moves();
        assert_eq!(
            holds.table.poll_move().map(|removal| removal.page),
            Some(page(1))
        );
        assert_eq!(holds.table.poll_move(), None);
    }
}
