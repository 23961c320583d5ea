//! Keeping the spool within its size: when the ledger's total is too high, the weakest reason gives way.

use super::Receiver;
use crate::assemble::SymbolStore;
use crate::event::Event;
use crate::holds::{PageState, Reason};

/// The scratch file takes at most one part in this many of what the ledger allows for a reason, which is a sixteenth of
/// the spool. Nor is it larger than the cache, or than `MAX_SCRATCH_LEN`.
const SCRATCH_PARTS: u64 = 12;
const MAX_SCRATCH_LEN: u64 = 256 << 20;

impl<S: SymbolStore> Receiver<S> {
    /// Asks for room for a file that only saves the caller time. If there is any, [`Event::ResizeScratch`] grants it.
    pub fn want_scratch(&mut self) {
        let holds = &mut self.stock.holds;
        let len = (holds.ceiling() / SCRATCH_PARTS)
            .min(self.stock.cache.size())
            .min(MAX_SCRATCH_LEN);
        if len > 0
            && holds.other_bytes(Reason::Derived) == 0
            && len <= holds.room_for(Reason::Derived)
        {
            holds.set_other_bytes(Reason::Derived, len);
            self.events.push_back(Event::ResizeScratch(len));
        }
    }

    /// The bytes that an import may put on its shelf in all.
    ///
    /// An import must not cost a reader anything, so it displaces only old versions and weaker reasons. And each object
    /// on the shelf needs room once more as a patched copy.
    pub fn room_for_shelf(&self) -> u64 {
        let holds = &self.stock.holds;
        let available = holds.other_bytes(Reason::Import) + holds.left_by(Reason::Patched);
        available.min(holds.ceiling() / 2)
    }

    /// Takes the bytes that are on the shelf of an import, or are about to be.
    pub fn set_shelf_len(&mut self, len: u64) {
        self.stock.holds.set_other_bytes(Reason::Import, len);
    }

    pub(super) fn make_room(&mut self) {
        self.count_spilled_symbols();
        if self.stock.holds.excess() == 0 {
            return;
        }
        while let Some(reason) = self.stock.holds.weakest_in_excess() {
            if !self.give_way(reason) {
                break;
            }
        }
        self.stock.forget_ended_holds();
        self.stale.forget_ended_holds(&self.stock.holds);
    }

    /// Frees some of the room that is charged to `reason`. Says whether it could.
    fn give_way(&mut self, reason: Reason) -> bool {
        match reason {
            Reason::Import => false,
            Reason::Wish => self.wishes.give_way(&mut self.stock.holds),
            Reason::Patched => self.drop_patched_copy(),
            Reason::Partial => self.drop_spilled_symbols(),
            Reason::Derived => self.drop_quick_copy() || self.drop_scratch(),
            Reason::Request | Reason::OldVersion | Reason::Linger | Reason::Provisional => {
                let Some(hold) = self.stock.holds.newest_taking_room(reason) else {
                    return false;
                };
                // Requests exceed the spool only if the policy has evicted pages that they had found in the cache.
                if reason == Reason::Request {
                    self.requests.give_way(hold, &mut self.stock);
                }
                self.stock.holds.release(hold);
                true
            }
        }
    }

    fn drop_patched_copy(&mut self) -> bool {
        let is_charged = |state: &&PageState| state.charged_to() == Some(Reason::Patched);
        let found = self.stock.holds.table.with_copies().find(is_charged);
        let Some(page) = found.map(|state| state.page) else {
            return false;
        };
        self.stock.lose(page);
        true
    }

    fn drop_quick_copy(&mut self) -> bool {
        let table = &mut self.stock.holds.table;
        let found = table.with_copies().find(|state| !state.is_patched());
        let Some(page) = found.map(|state| state.page) else {
            return false;
        };
        table.remove_copy(page);
        true
    }

    fn drop_scratch(&mut self) -> bool {
        let had_room = self.stock.holds.other_bytes(Reason::Derived) > 0;
        self.stock.holds.set_other_bytes(Reason::Derived, 0);
        self.events.push_back(Event::ResizeScratch(0));
        had_room
    }

    fn drop_spilled_symbols(&mut self) -> bool {
        let before = self.assembler.disk_bytes();
        let max_len = before.saturating_sub(self.stock.holds.excess());
        self.assembler.shrink_disk(max_len, &mut self.symbols);
        self.count_spilled_symbols();
        self.assembler.disk_bytes() < before
    }

    fn count_spilled_symbols(&mut self) {
        self.stock
            .holds
            .set_other_bytes(Reason::Partial, self.assembler.disk_bytes());
    }
}
