//! Deciding which symbols to keep, and when an object is worth decoding.

use std::collections::BTreeMap;

use bdisk_protocol::packet::{Kind, ObjectKey};
// This map's seed is random, and a sender on a one-way link learns nothing of it.
use foldhash::HashMap;

use super::reserve::Level;
use super::store::{Interest, Judge, SymbolStore};

/// The memory for all partial objects.
const MAX_MEMORY: u64 = 16 << 20;
/// What a partial object and each of its symbols cost in memory besides their bytes.
const OBJECT_OVERHEAD: u64 = 512;
const SYMBOL_OVERHEAD: u64 = 64;
/// Symbols and objects on disk keep their ids in memory. These three limits bound that memory.
const MAX_DISK: u64 = 512 << 20;
const MIN_SPILLED_SYMBOL_LEN: u64 = 1024;
const MAX_SPILLED_OBJECTS: usize = 16_384;
/// If this many symbols beyond an object's length do not decode it, some are forged, and more will not help.
const MAX_SPARE_SYMBOLS: u32 = 16;
/// The objects heard last may still be on air. This many of them are never cut down to make room for a reserve.
const MAX_ON_AIR: usize = 6;

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    Collecting,
    /// The caller is decoding the object, from the `symbols` that it had when that began.
    Decoding { symbols: u32 },
    /// Trimmed to a reserve against loss. `worth` is its eviction priority, as `f64::to_bits` so that it sorts.
    Reserve { worth: u64 },
}

#[derive(Clone, Copy, Default)]
struct Partial {
    in_memory: u32,
    on_disk: u32,
    /// The assembler's `clock` when a symbol last came.
    last_heard: u64,
    stage: Stage,
}

impl Partial {
    fn count(self) -> u32 {
        self.in_memory + self.on_disk
    }

    fn memory(self, object: ObjectKey) -> u64 {
        if self.in_memory == 0 {
            return 0;
        }
        let symbol_len = object.shape.symbol_size() as u64 + SYMBOL_OVERHEAD;
        OBJECT_OVERHEAD + u64::from(self.in_memory) * symbol_len
    }

    fn is_decoding(self) -> bool {
        matches!(self.stage, Stage::Decoding { .. })
    }

    fn is_reserve(self) -> bool {
        matches!(self.stage, Stage::Reserve { .. })
    }
}

fn disk_len(object: ObjectKey, symbols: u32) -> u64 {
    u64::from(symbols) * MIN_SPILLED_SYMBOL_LEN.max(object.shape.symbol_size() as u64)
}

/// The partial objects that have symbols in memory, in the order in which they give that up.
#[derive(Default)]
struct EvictionOrder {
    /// Those that are not reserves, by when they were last heard.
    by_age: BTreeMap<u64, ObjectKey>,
    /// The reserves, by their worth and then by when they were last heard.
    reserves: BTreeMap<(u64, u64), ObjectKey>,
}

impl EvictionOrder {
    fn insert(&mut self, object: ObjectKey, partial: Partial) {
        match partial.stage {
            Stage::Reserve { worth } => self.reserves.insert((worth, partial.last_heard), object),
            _ => self.by_age.insert(partial.last_heard, object),
        };
    }

    fn remove(&mut self, partial: Partial) {
        match partial.stage {
            Stage::Reserve { worth } => self.reserves.remove(&(worth, partial.last_heard)),
            _ => self.by_age.remove(&partial.last_heard),
        };
    }

    fn first(&self) -> Option<ObjectKey> {
        let oldest = self.by_age.values().next();
        if self.by_age.len() > MAX_ON_AIR {
            return oldest.copied();
        }
        self.reserves.values().next().or(oldest).copied()
    }

    fn len(&self) -> usize {
        self.by_age.len() + self.reserves.len()
    }
}

/// Counts the symbols of partial objects, within limits. It never sees their bytes.
///
/// Objects that nobody wants are collected too, since a request may come in mid-airing. When memory runs out, the
/// object heard longest ago is *spilled* to disk if it is wanted, and dropped otherwise. On a lossy link a few of its
/// symbols stay as a *reserve*, to make up for what the next airing loses.
///
/// The assembler knows no directory. It asks a [`Judge`] who wants an object, and what a reserve of it is worth.
#[derive(Default)]
pub(crate) struct Assembler {
    partials: HashMap<ObjectKey, Partial>,
    /// Lists exactly the partial objects that have symbols in memory.
    eviction_order: EvictionOrder,
    /// Ticks whenever symbols come.
    clock: u64,
    memory: u64,
    disk: u64,
    disk_limit: u64,
}

impl Assembler {
    /// Partial objects never take more than a quarter of the spool, so that they leave room for whole ones.
    pub(crate) fn new(spool_size: u64) -> Assembler {
        Assembler {
            disk_limit: (spool_size / 4).min(MAX_DISK),
            ..Assembler::default()
        }
    }

    /// The bytes of the spilled symbols.
    pub(crate) fn disk_bytes(&self) -> u64 {
        self.disk
    }

    /// How many more symbols the object needs at the least.
    pub(crate) fn lacking(&self, object: ObjectKey) -> u32 {
        let count = self.partial(object).count();
        object.shape.source_symbols().saturating_sub(count)
    }

    /// How many symbols to add next: those that make the object worth decoding, or spares while it is decoded.
    pub(crate) fn room_for(&self, object: ObjectKey) -> u32 {
        let partial = self.partial(object);
        let needed = object.shape.source_symbols();
        if partial.is_decoding() {
            (needed + MAX_SPARE_SYMBOLS).saturating_sub(partial.count())
        } else {
            needed.saturating_sub(partial.count()).max(1)
        }
    }

    /// Notes `count` new symbols in `store`, and says whether to decode the object now.
    ///
    /// If decoding works, call [`Assembler::forget`], and otherwise [`Assembler::tries_again`].
    pub(crate) fn add(
        &mut self,
        object: ObjectKey,
        count: u32,
        store: &mut impl SymbolStore,
        judge: &mut impl Judge,
    ) -> bool {
        let partial = self.count_in(object, count);
        while self.memory > MAX_MEMORY
            && let Some(victim) = self.eviction_order.first()
        {
            self.evict(victim, store, judge);
        }
        let needed = object.shape.source_symbols();
        if partial.is_decoding() || partial.count() < needed {
            return false;
        }
        let is_hopeless = partial.count() > needed + MAX_SPARE_SYMBOLS;
        if is_hopeless || judge.interest(object) == Interest::None {
            self.keep_reserve(object, store, judge);
            return false;
        }
        // An object too large for the memory may have just been evicted itself.
        if let Some(kept) = self.partials.get_mut(&object)
            && !kept.is_reserve()
        {
            kept.stage = Stage::Decoding {
                symbols: partial.count(),
            };
        }
        true
    }

    /// After decoding has failed, says whether to try again because more symbols have come meanwhile.
    pub(crate) fn tries_again(&mut self, object: ObjectKey) -> bool {
        let Some(partial) = self.partials.get_mut(&object) else {
            return false;
        };
        let Stage::Decoding { symbols: tried } = partial.stage else {
            return false;
        };
        let symbols = partial.count();
        partial.stage = if symbols > tried {
            Stage::Decoding { symbols }
        } else {
            Stage::Collecting
        };
        partial.is_decoding()
    }

    /// The pages that wait to be decoded, in the order in which they were last heard.
    pub(crate) fn pages_being_decoded(&self) -> Vec<ObjectKey> {
        self.select(|object, partial| object.kind == Kind::Page && partial.is_decoding())
    }

    /// Drops what there is of an object.
    pub(crate) fn forget(&mut self, object: ObjectKey, store: &mut impl SymbolStore) {
        if let Some(partial) = self.partials.remove(&object) {
            self.eviction_order.remove(partial);
            self.memory -= partial.memory(object);
            self.disk -= disk_len(object, partial.on_disk);
            store.discard(object);
        }
    }

    /// Drops the objects that `is_obsolete` selects.
    pub(crate) fn forget_all(
        &mut self,
        store: &mut impl SymbolStore,
        is_obsolete: impl Fn(ObjectKey) -> bool,
    ) {
        for object in self.select(|object, _| is_obsolete(object)) {
            self.forget(object, store);
        }
    }

    /// Frees the disk of objects that are no longer wanted. Call it now and then.
    pub(crate) fn sweep(
        &mut self,
        store: &mut impl SymbolStore,
        mut interest: impl FnMut(ObjectKey) -> Interest,
    ) {
        for object in self.select(|_, partial| partial.on_disk > 0) {
            if !matches!(interest(object), Interest::Demand | Interest::Prefetch) {
                self.forget(object, store);
            }
        }
    }

    /// Drops spilled objects, those heard longest ago first, until the rest takes at most `max_len` bytes.
    pub(crate) fn shrink_disk(&mut self, max_len: u64, store: &mut impl SymbolStore) {
        for object in self.select(|_, partial| partial.on_disk > 0) {
            if self.disk <= max_len {
                break;
            }
            self.forget(object, store);
        }
    }

    /// Cuts an object down to its reserve, or a reserve down by one level. Drops it if no reserve would pay.
    pub(crate) fn keep_reserve(
        &mut self,
        object: ObjectKey,
        store: &mut impl SymbolStore,
        judge: &impl Judge,
    ) {
        let Some(&before) = self.partials.get(&object) else {
            return;
        };
        let Some(level) = next_level(object, before, judge) else {
            return self.forget(object, store);
        };
        let after = Partial {
            in_memory: level.symbols.min(before.in_memory),
            stage: Stage::Reserve {
                worth: level.worth.to_bits(),
            },
            ..before
        };
        if !store.trim(object, after.in_memory) {
            return self.forget(object, store);
        }
        self.eviction_order.remove(before);
        self.eviction_order.insert(object, after);
        self.memory -= before.memory(object) - after.memory(object);
        self.partials.insert(object, after);
    }

    fn partial(&self, object: ObjectKey) -> Partial {
        self.partials.get(&object).copied().unwrap_or_default()
    }

    /// The objects that `is_selected` picks, the one heard longest ago first.
    fn select(&self, is_selected: impl Fn(ObjectKey, Partial) -> bool) -> Vec<ObjectKey> {
        let mut by_age = BTreeMap::new();
        for (&object, &partial) in &self.partials {
            if is_selected(object, partial) {
                by_age.insert(partial.last_heard, object);
            }
        }
        by_age.into_values().collect()
    }

    /// Adds `count` symbols in memory to the books, and gives how the object then stands.
    fn count_in(&mut self, object: ObjectKey, count: u32) -> Partial {
        self.clock += 1;
        let partial = self.partials.entry(object).or_default();
        self.memory -= partial.memory(object);
        self.eviction_order.remove(*partial);
        if partial.is_reserve() {
            partial.stage = Stage::Collecting;
        }
        partial.in_memory += count;
        partial.last_heard = self.clock;
        self.memory += partial.memory(object);
        self.eviction_order.insert(object, *partial);
        *partial
    }

    /// Takes an object's symbols out of memory: to the disk if it is wanted and fits, or else all but a reserve.
    fn evict(&mut self, object: ObjectKey, store: &mut impl SymbolStore, judge: &mut impl Judge) {
        let before = self.partials[&object];
        if !self.may_spill(object, before, judge) {
            return self.keep_reserve(object, store, judge);
        }
        if !store.spill(object) {
            return self.forget(object, store);
        }
        let mut after = before;
        after.in_memory = 0;
        after.on_disk = before.count();
        if after.is_reserve() {
            after.stage = Stage::Collecting;
        }
        self.eviction_order.remove(before);
        self.memory -= before.memory(object);
        self.disk += disk_len(object, before.in_memory);
        self.partials.insert(object, after);
    }

    /// When the disk is full, newcomers are refused: on a cyclic broadcast, dropping the oldest would finish nothing.
    fn may_spill(&self, object: ObjectKey, partial: Partial, judge: &mut impl Judge) -> bool {
        let limit = self.disk_limit.min(judge.disk_allowance());
        let room = match judge.interest(object) {
            Interest::Demand => limit,
            // The other half is kept for pages that somebody waits for.
            Interest::Prefetch if !partial.is_reserve() => limit / 2,
            _ => 0,
        };
        let disk_after = self.disk + disk_len(object, partial.in_memory);
        if partial.on_disk > 0 {
            return disk_after <= limit;
        }
        // An object with no symbols in memory is not in the eviction order, and lies wholly on disk.
        let spilled_objects = self.partials.len() - self.eviction_order.len();
        disk_after <= room && spilled_objects < MAX_SPILLED_OBJECTS
    }
}

/// The size of reserve that a partial object is cut down to next. A [`Level`] is a number of symbols to keep, with the
/// wait that they save. `None` if nothing of the object is worth keeping.
fn next_level(object: ObjectKey, partial: Partial, judge: &impl Judge) -> Option<Level> {
    if partial.on_disk > 0 {
        return None;
    }
    let levels = judge.reserve_levels(object)?;
    let mut rising = levels.into_iter();
    if partial.is_reserve() {
        return rising.rfind(|level| level.symbols < partial.in_memory);
    }
    let fitting = rising.find(|level| level.symbols >= partial.in_memory);
    fitting.or(levels.last().copied())
}

#[cfg(test)]
mod tests;
