//! Deciding which symbols to keep, and when an object is worth decoding.

use std::collections::BTreeMap;

use bdisk_protocol::packet::{Kind, ObjectKey};
// Its seed is random, and a sender on a one-way link learns nothing of it.
use foldhash::HashMap;

use super::reserve::Levels;

/// The memory for all partial objects.
const MEMORY_LEN: u64 = 16 << 20;
/// What a partial object and each of its symbols cost in memory besides their bytes.
const OBJECT_OVERHEAD: u64 = 512;
const SYMBOL_OVERHEAD: u64 = 64;
/// A symbol on disk keeps its id in memory, so it counts as at least this.
const LEAST_SPILLED_SYMBOL: u64 = 1024;
/// Each partial object on disk keeps an entry in memory.
const MOST_SPILLED_OBJECTS: usize = 16_384;
/// An object that this many spare symbols do not give back never will come back.
const MOST_SPARE_SYMBOLS: u32 = 16;

/// So many of the objects heard last are never cut down to make room for a reserve.
const MOST_ON_AIR: usize = 6;

/// What the client would do with an object if it were complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// Something waits for it.
    Demand,
    /// The cache would take it.
    Prefetch,
    /// No directory vouches for it yet, but one may.
    Unlisted,
    /// Nothing.
    None,
}

/// What the assembler asks about objects.
pub(crate) trait Judge {
    fn interest(&mut self, object: ObjectKey) -> Interest;

    /// How much of it is worth keeping against loss.
    fn reserve_levels(&self, _object: ObjectKey) -> Option<Levels> {
        None
    }
}

impl<F: FnMut(ObjectKey) -> Interest> Judge for F {
    fn interest(&mut self, object: ObjectKey) -> Interest {
        self(object)
    }
}

/// Where the symbols themselves are.
pub trait SymbolStore {
    /// A symbol, or what stands for it in a simulation.
    type Symbol<'a>;

    /// Keeps the symbols, and says how many of them are new.
    fn add<'a>(
        &mut self,
        object: ObjectKey,
        symbols: impl ExactSizeIterator<Item = Self::Symbol<'a>>,
    ) -> u32;

    /// Moves the object's symbols from memory to disk, and says whether that worked.
    fn spill(&mut self, object: ObjectKey) -> bool;

    /// Drops the object's symbols.
    fn discard(&mut self, object: ObjectKey);

    /// Drops all but `count` of the symbols, which are in memory, and says whether it could.
    fn trim(&mut self, _object: ObjectKey, _count: u32) -> bool {
        false
    }
}

#[derive(Clone, Copy, Default)]
struct Partial {
    in_memory: u32,
    on_disk: u32,
    last_heard: u64,
    /// While it is being decoded, how many symbols there were when that began.
    decoding: Option<u32>,
    /// If it is only a reserve, the bits of its worth.
    worth: Option<u64>,
}

impl Partial {
    fn count(self) -> u32 {
        self.in_memory + self.on_disk
    }

    fn memory(self, object: ObjectKey) -> u64 {
        let symbols =
            u64::from(self.in_memory) * (object.shape.symbol_size() as u64 + SYMBOL_OVERHEAD);
        if self.in_memory == 0 {
            0
        } else {
            OBJECT_OVERHEAD + symbols
        }
    }
}

fn disk_len(object: ObjectKey, symbols: u32) -> u64 {
    u64::from(symbols) * LEAST_SPILLED_SYMBOL.max(object.shape.symbol_size() as u64)
}

/// Counts the symbols of partial objects, within limits. It never sees their bytes.
///
/// Objects that nobody wants are collected too, since a request may come in mid-airing. When memory
/// runs out, the one heard longest ago goes to disk if it is wanted, and is dropped otherwise.
/// On a lossy link a reserve of it stays, and the reserves that save least give way first.
#[derive(Default)]
pub(crate) struct Assembler {
    partials: HashMap<ObjectKey, Partial>,
    /// Those with symbols in memory are in one of these two.
    by_age: BTreeMap<u64, ObjectKey>,
    reserves: BTreeMap<(u64, u64), ObjectKey>,
    heard: u64,
    memory: u64,
    disk: u64,
    disk_limit: u64,
}

impl Assembler {
    /// An assembler for a client with this `--spool-size`, of which it may use a quarter.
    pub(crate) fn new(spool_size: u64) -> Assembler {
        Assembler {
            disk_limit: (spool_size / 4).min(512 << 20),
            ..Assembler::default()
        }
    }

    /// How many more symbols the object needs at the least.
    pub(crate) fn lacking(&self, object: ObjectKey) -> u32 {
        let have = self
            .partials
            .get(&object)
            .map_or(0, |partial| partial.count());
        object.shape.source_symbols().saturating_sub(have)
    }

    /// How many symbols to add next: those that make it worth decoding, or spares meanwhile.
    pub(super) fn room_for(&self, object: ObjectKey) -> u32 {
        let (partial, needed) = (
            self.partials.get(&object).copied().unwrap_or_default(),
            object.shape.source_symbols(),
        );
        match partial.decoding {
            Some(_) => (needed + MOST_SPARE_SYMBOLS).saturating_sub(partial.count()),
            None => needed.saturating_sub(partial.count()).max(1),
        }
    }

    /// Notes `count` new symbols in `store`, and says whether to decode the object now.
    ///
    /// If that works, call [`Assembler::forget`], and otherwise [`Assembler::tries_again`].
    pub(crate) fn add(
        &mut self,
        object: ObjectKey,
        count: u32,
        store: &mut impl SymbolStore,
        judge: &mut impl Judge,
    ) -> bool {
        self.heard += 1;
        let partial = self.partials.entry(object).or_default();
        self.memory -= partial.memory(object);
        match partial.worth.take() {
            Some(worth) => self.reserves.remove(&(worth, partial.last_heard)),
            None => self.by_age.remove(&partial.last_heard),
        };
        partial.in_memory += count;
        partial.last_heard = self.heard;
        self.memory += partial.memory(object);
        self.by_age.insert(self.heard, object);
        let (count, is_decoding) = (partial.count(), partial.decoding.is_some());
        let spare = count
            .checked_sub(object.shape.source_symbols())
            .filter(|_| !is_decoding);
        while self.memory > MEMORY_LEN {
            let least = self
                .reserves
                .values()
                .next()
                .filter(|_| self.by_age.len() <= MOST_ON_AIR);
            let Some(&next) = least.or_else(|| self.by_age.values().next()) else {
                break;
            };
            self.evict(next, store, judge);
        }
        let worth_trying = spare.is_some_and(|spare| {
            spare <= MOST_SPARE_SYMBOLS && judge.interest(object) != Interest::None
        });
        if worth_trying {
            self.partials
                .entry(object)
                .and_modify(|partial| partial.decoding = Some(count));
        } else if spare.is_some() {
            self.keep_reserve(object, store, judge);
        }
        worth_trying
    }

    /// After decoding has failed, says whether more symbols have come since it began.
    pub(crate) fn tries_again(&mut self, object: ObjectKey) -> bool {
        self.partials.get_mut(&object).is_some_and(|partial| {
            partial.decoding =
                Some(partial.count()).filter(|&count| Some(count) > partial.decoding);
            partial.decoding.is_some()
        })
    }

    /// The pages that wait to be decoded, in the order in which they were last heard.
    pub(super) fn pages_being_decoded(&self) -> impl Iterator<Item = ObjectKey> {
        let pages = self
            .partials
            .iter()
            .filter(|(object, partial)| object.kind == Kind::Page && partial.decoding.is_some());
        let by_age: BTreeMap<_, _> = pages
            .map(|(&object, partial)| (partial.last_heard, object))
            .collect();
        by_age.into_values()
    }

    /// Drops what there is of an object.
    pub(crate) fn forget(&mut self, object: ObjectKey, store: &mut impl SymbolStore) {
        if let Some(partial) = self.partials.remove(&object) {
            self.unlist(partial);
            self.memory -= partial.memory(object);
            self.disk -= disk_len(object, partial.on_disk);
            store.discard(object);
        }
    }

    /// Cuts an object down to its reserve, or a reserve down by one level.
    pub(super) fn keep_reserve(
        &mut self,
        object: ObjectKey,
        store: &mut impl SymbolStore,
        judge: &impl Judge,
    ) {
        let Some(&old) = self.partials.get(&object) else {
            return;
        };
        let level = judge
            .reserve_levels(object)
            .filter(|_| old.on_disk == 0)
            .and_then(|levels| match old.worth {
                Some(_) => levels
                    .into_iter()
                    .rfind(|level| level.symbols < old.in_memory),
                None => levels
                    .into_iter()
                    .find(|level| level.symbols >= old.in_memory)
                    .or(levels.last().copied()),
            });
        let Some(level) =
            level.filter(|level| store.trim(object, level.symbols.min(old.in_memory)))
        else {
            return self.forget(object, store);
        };
        let new = Partial {
            in_memory: level.symbols.min(old.in_memory),
            decoding: None,
            worth: Some(level.worth.to_bits()),
            ..old
        };
        self.unlist(old);
        self.reserves
            .insert((level.worth.to_bits(), new.last_heard), object);
        self.memory -= old.memory(object) - new.memory(object);
        self.partials.insert(object, new);
    }

    fn unlist(&mut self, partial: Partial) {
        match partial.worth {
            Some(worth) => self.reserves.remove(&(worth, partial.last_heard)),
            None => self.by_age.remove(&partial.last_heard),
        };
    }

    /// Frees the disk of objects that are no longer wanted. Call it now and then.
    pub(crate) fn sweep(
        &mut self,
        store: &mut impl SymbolStore,
        mut interest: impl FnMut(ObjectKey) -> Interest,
    ) {
        let spilled = self
            .partials
            .iter()
            .filter(|(_, partial)| partial.on_disk > 0);
        let mut spilled: Vec<_> = spilled
            .map(|(&object, partial)| (partial.last_heard, object))
            .collect();
        spilled.sort_unstable_by_key(|&(last_heard, _)| last_heard);
        for (_, object) in spilled {
            if !matches!(interest(object), Interest::Demand | Interest::Prefetch) {
                self.forget(object, store);
            }
        }
    }

    /// Drops the objects that `is_obsolete` selects.
    pub(crate) fn forget_all(
        &mut self,
        store: &mut impl SymbolStore,
        is_obsolete: impl Fn(ObjectKey) -> bool,
    ) {
        let obsolete: Vec<_> = self
            .partials
            .keys()
            .copied()
            .filter(|&object| is_obsolete(object))
            .collect();
        obsolete
            .into_iter()
            .for_each(|object| self.forget(object, store));
    }

    /// A full disk refuses newcomers: on a cyclic broadcast, dropping the oldest would finish nothing.
    fn evict(&mut self, object: ObjectKey, store: &mut impl SymbolStore, judge: &mut impl Judge) {
        let old = self.partials[&object];
        let room = match judge.interest(object) {
            Interest::Demand => self.disk_limit,
            Interest::Prefetch if old.worth.is_none() => self.disk_limit / 2,
            _ => 0,
        };
        let spilled = self.partials.len() - self.by_age.len() - self.reserves.len();
        let len = disk_len(object, old.in_memory);
        let admitted = (self.disk + len <= room && spilled < MOST_SPILLED_OBJECTS)
            || (old.on_disk > 0 && self.disk + len <= self.disk_limit);
        if !admitted {
            return self.keep_reserve(object, store, judge);
        } else if !store.spill(object) {
            return self.forget(object, store);
        }
        self.unlist(old);
        self.memory -= old.memory(object);
        self.disk += len;
        self.partials.insert(
            object,
            Partial {
                in_memory: 0,
                on_disk: old.count(),
                worth: None,
                ..old
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::Tag;
    use bdisk_protocol::fountain::{Encoder, Shape};
    use bdisk_protocol::packet::{Kind, Symbol};

    use super::*;
    use crate::store::SymbolBuffers;

    fn page(tag: u64) -> ObjectKey {
        ObjectKey {
            kind: Kind::Page,
            tag: Tag(tag),
            shape: Shape::new(10_000, 1000).unwrap(),
        }
    }

    #[test]
    fn a_wanted_page_survives_a_flood_on_disk_and_its_next_airing_completes_it() {
        let folder = tempfile::tempdir().unwrap();
        let (mut assembler, mut store) = (
            Assembler::new(1 << 30),
            SymbolBuffers::new(folder.path().into()),
        );
        let content: Vec<u8> = (0..10_000u32).map(|index| (index % 251) as u8).collect();
        let encoder = Encoder::new(page(0).shape, content.clone());
        let mut hear = |object: ObjectKey, serial| {
            let id = object.shape.repair_id(serial);
            let mut interest = |object| {
                if object == page(0) {
                    Interest::Demand
                } else {
                    Interest::None
                }
            };
            let is_new = encoder.with_symbol(id, |payload| {
                store.add(
                    object,
                    [Symbol {
                        object,
                        id,
                        payload,
                    }]
                    .into_iter(),
                ) == 1
            });
            let decoded = (is_new && assembler.add(object, 1, &mut store, &mut interest))
                .then(|| store.encoded(object)?.decode());
            assert!(assembler.memory <= MEMORY_LEN);
            (decoded.flatten(), assembler.lacking(page(1)))
        };
        assert!((0..6).all(|serial| hear(page(0), serial).0.is_none()));
        let lacking: Vec<u32> = (1..12_000).map(|tag| hear(page(tag), 0).1).collect();
        assert_eq!((lacking[0], lacking[11_998]), (9, 10));
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
        assert_eq!(
            (3..12).find_map(|serial| hear(page(0), serial).0),
            Some(content)
        );
        assembler.sweep(&mut store, |_| Interest::None);
        assert_eq!(
            (
                assembler.disk,
                std::fs::read_dir(folder.path()).unwrap().count()
            ),
            (0, 0)
        );
    }
}
