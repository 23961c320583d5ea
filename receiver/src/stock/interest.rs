//! Which of the objects on air the receiver wants.

use bdisk_protocol::directory::EditionId;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::{ObjectRef, Tag};
use bdisk_strategy::Broadcast;

use super::{MirrorNeeds, Stock};
use crate::assemble::{Airing, Interest, Levels, LossEstimate};
use crate::holds::Reason;

/// Pages that are heard before their directory are kept up to the free room in the cache, within these bounds.
/// Anyone on the link can fill that room, at the cost of some memory for each page.
const MIN_PROVISIONAL_ROOM: u64 = 8 << 20;
const MAX_PROVISIONAL_ROOM: u64 = 256 << 20;

impl Stock {
    /// Whether an object's symbols could be of use. This is cheap enough to ask of every packet.
    pub(crate) fn listens_to(&self, object: ObjectKey) -> bool {
        let directories = &self.directories;
        match object.kind {
            Kind::Root => !directories.next.has_root(object.tag),
            Kind::Shard => {
                directories.awaits_shard(object.tag)
                    || (directories.expect_another()
                        && !directories.next.has_early_shard(object.tag))
            }
            Kind::Page => {
                let state = self.holds.table.by_tag(object.tag);
                state.is_none_or(|state| state.files.aired.is_none())
            }
        }
    }

    /// Whether an object is on disk already, or belongs to no directory that is or may come in use.
    pub(crate) fn is_obsolete(&self, object: ObjectKey) -> bool {
        let directories = &self.directories;
        let is_listed =
            directories.page(object.tag).is_some() || directories.awaits_shard(object.tag);
        !self.listens_to(object) || !(is_listed || directories.expect_another())
    }

    /// What would become of the object if it were complete now.
    pub(crate) fn interest(&mut self, object: ObjectKey) -> Interest {
        match object.kind {
            _ if !self.listens_to(object) => Interest::None,
            Kind::Shard if self.directories.awaits_shard(object.tag) => Interest::Demand,
            Kind::Root | Kind::Shard => Interest::Unlisted,
            Kind::Page if self.mirror.lacks(object.tag) => Interest::Demand,
            Kind::Page => self.interest_in_page(object.tag, object.shape.object_len()),
        }
    }

    /// Whether a page would stay in the cache or the spool if it were written now.
    pub(crate) fn would_keep(&mut self, page: ObjectRef) -> bool {
        let state = self.holds.table.by_tag(page.id.tag());
        let is_superfluous =
            state.is_some_and(|state| state.page != page || state.files.aired.is_some());
        !is_superfluous && self.interest_in_page(page.id.tag(), page.len) != Interest::None
    }

    /// Whether a copy of `len` bytes would stay if it were written now.
    pub(crate) fn would_keep_copy(&mut self, page: ObjectRef, len: u32) -> bool {
        let len = u64::from(len);
        let Some(state) = self.holds.table.get(page) else {
            return len <= self.holds.room_for(Reason::Patched) && self.would_keep(page);
        };
        if state.files.copy.is_some() {
            return false;
        }
        if state.files.aired.is_some() {
            return len <= self.holds.room_for(Reason::Derived);
        }
        match state.charged_to() {
            // A reader's hold has set the length as aired aside, and a copy is somewhat longer.
            Some(reason) if reason.is_stronger_than(Reason::Patched) => {
                len.saturating_sub(page.len.into()) <= self.holds.left_by(Reason::Patched)
            }
            _ => len <= self.holds.room_for(Reason::Patched),
        }
    }

    /// Whether the cache holds all of this edition as it was aired, so that no packet of it can be of use.
    pub(crate) fn has_all_of(&self, edition: EditionId) -> bool {
        let Some(current) = self.directories.current() else {
            return false;
        };
        let totals = self.holds.table.totals();
        current.edition() == edition
            && current.packed_bytes() == totals.cached_bytes
            && totals.patched_pages == 0
            && self.directories.awaits_nothing()
            && self.mirror.are_met()
    }

    /// The reserves of symbols that would pay for a page, if a request may miss it.
    pub(crate) fn reserve_levels(&self, object: ObjectKey, loss: &LossEstimate) -> Option<Levels> {
        let current = self.directories.current()?;
        let fits_cache = current.packed_bytes() <= self.cache.size();
        // A fast link repeats the same symbols in every airing, so old ones would not help.
        if loss.is_clean() || fits_cache || current.page_rate().is_too_fast_to_decode() {
            return None;
        }
        let (number, sent) = current.airing_of(object)?;
        let share = self
            .cache
            .history
            .share(number, current.probability(number));
        loss.levels(&Airing {
            needed: object.shape.source_symbols(),
            sent,
            symbol_len: object.shape.symbol_size(),
            cost: share / current.frequency(number),
        })
    }

    fn interest_in_page(&mut self, tag: Tag, len: u32) -> Interest {
        // The table has a page that is not on disk as aired only if it is held, or if it is a patched copy.
        if let Some(state) = self.holds.table.by_tag(tag) {
            return if state.page.len == len {
                Interest::Demand
            } else {
                Interest::None
            };
        }
        let mut is_undecided = self.directories.expect_another();
        if let Some(current) = self.directories.current()
            && let Some(page) = current.page(tag)
        {
            if page.len == len && self.cache.would_prefetch(page, current, &self.holds.table) {
                return Interest::Prefetch;
            }
            is_undecided = false;
        }
        if (is_undecided || self.mirror.is_undecided()) && self.has_provisional_room(len) {
            Interest::Unlisted
        } else {
            Interest::None
        }
    }

    fn has_provisional_room(&self, len: u32) -> bool {
        let of_use = if self.mirror == MirrorNeeds::NoMirror {
            let cached_bytes = self.holds.table.totals().cached_bytes;
            self.cache.size().saturating_sub(cached_bytes)
        } else {
            MAX_PROVISIONAL_ROOM
        };
        let limit = of_use.clamp(MIN_PROVISIONAL_ROOM, MAX_PROVISIONAL_ROOM);
        let below_limit = limit.saturating_sub(self.holds.charged(Reason::Provisional));
        u64::from(len) <= below_limit.min(self.holds.room_for(Reason::Provisional))
    }
}
