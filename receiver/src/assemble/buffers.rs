//! The bytes of the symbols of partial objects.

use std::collections::VecDeque;

use bdisk_protocol::fountain::{self, Shape, SymbolId};
use bdisk_protocol::packet::{ObjectKey, Symbol};
use foldhash::HashMap;

use super::store::SymbolStore;

/// Growing a buffer copies it, so an object that is well under way gets room for all its symbols at once.
/// Anyone can announce an object, so only a few get that room, and only up to a size.
const MAX_PRESIZED_OBJECTS: usize = 3;
const PRESIZED_FROM_LEN: usize = 16 << 10;
const MAX_PRESIZED_LEN: usize = 768 << 10;

/// A change to the file in which the caller keeps an object's spilled symbols.
pub enum SpillChange {
    /// Add these bytes to the end of the object's file. If that fails, call
    /// [`handle_decoded`](crate::Receiver::handle_decoded) with [`Decoded::Skipped`](crate::Decoded::Skipped).
    Append(ObjectKey, Vec<u8>),
    /// Remove the object's file.
    Remove(ObjectKey),
}

#[derive(Default)]
struct Symbols {
    /// The ids in the order of the symbols' bytes, which start in the object's file and go on in `in_memory`.
    arrivals: Vec<SymbolId>,
    /// The same ids, sorted, to find duplicates.
    sorted: Vec<SymbolId>,
    /// How many of the first symbols are the object's own bytes, in their order.
    in_order: u32,
    spilled_len: usize,
    in_memory: Vec<u8>,
}

/// A [`SymbolStore`] for real symbols. It keeps them in memory, and asks its caller to write what does not fit.
#[derive(Default)]
pub struct SymbolBuffers {
    objects: HashMap<ObjectKey, Symbols>,
    /// The objects that have been given room for all their symbols, the oldest first.
    presized: VecDeque<ObjectKey>,
    spill_changes: VecDeque<SpillChange>,
}

impl SymbolBuffers {
    /// The next change to make on disk. Make them in their order, and before reading any object's file.
    pub fn poll_spill(&mut self) -> Option<SpillChange> {
        self.spill_changes.pop_front()
    }

    /// Whether the object's own bytes are in memory, so that there is nothing to solve.
    pub fn is_plain(&self, object: ObjectKey) -> bool {
        self.objects.get(&object).is_some_and(|symbols| {
            symbols.in_order == object.shape.source_symbols() && symbols.spilled_len == 0
        })
    }

    /// All that decoding the object takes, so that another thread can do it.
    pub fn encoded(&mut self, object: ObjectKey) -> Option<Encoded> {
        let is_plain = self.is_plain(object);
        let symbols = self.objects.get_mut(&object)?;
        let form = if is_plain {
            // This cannot fail to decode, so the symbols are not needed again.
            Form::Plain(std::mem::take(&mut symbols.in_memory))
        } else {
            Form::Coded {
                ids: symbols.arrivals.clone(),
                in_memory: symbols.in_memory.clone(),
            }
        };
        Some(Encoded {
            shape: object.shape,
            spilled_len: symbols.spilled_len,
            form,
        })
    }

    /// Keeps a symbol, and says whether it is new.
    fn push(
        &mut self,
        Symbol {
            object,
            id,
            payload,
        }: Symbol,
    ) -> bool {
        let symbols = self.objects.entry(object).or_default();
        let needed = object.shape.source_symbols();
        if symbols.in_order == needed {
            return false;
        }
        let Err(place) = symbols.sorted.binary_search(&id) else {
            return false;
        };
        if id.get() == symbols.in_order && symbols.arrivals.len() == id.get() as usize {
            symbols.in_order += 1;
        }
        symbols.sorted.insert(place, id);
        symbols.arrivals.push(id);

        let buffer = &mut symbols.in_memory;
        let must_grow = buffer.capacity() - buffer.len() < payload.len();
        let rest_len = (needed as usize + 1).saturating_sub(symbols.arrivals.len()) * payload.len();
        let presizes =
            must_grow && buffer.len() >= PRESIZED_FROM_LEN && rest_len <= MAX_PRESIZED_LEN;
        if presizes {
            buffer.reserve_exact(rest_len);
        }
        buffer.extend_from_slice(payload);
        if presizes {
            self.note_presized(object);
        }
        true
    }

    fn note_presized(&mut self, object: ObjectKey) {
        self.presized.push_back(object);
        if self.presized.len() > MAX_PRESIZED_OBJECTS
            && let Some(oldest) = self.presized.pop_front()
            && let Some(symbols) = self.objects.get_mut(&oldest)
        {
            // Shrinking in place would leave the block in two, and the heap in crumbs.
            symbols.in_memory = symbols.in_memory.to_vec();
        }
    }
}

enum Form {
    /// The object's own bytes, with some padding.
    Plain(Vec<u8>),
    Coded {
        ids: Vec<SymbolId>,
        in_memory: Vec<u8>,
    },
}

/// An object's symbols, ready to be decoded.
pub struct Encoded {
    shape: Shape,
    spilled_len: usize,
    form: Form,
}

impl Encoded {
    /// How many bytes from the start of the object's file decoding needs.
    pub fn spilled_len(&self) -> usize {
        self.spilled_len
    }

    /// The object, if the symbols suffice. `spilled` is the start of its file. Its hash is not checked.
    pub fn decode(self, spilled: &[u8]) -> Option<Vec<u8>> {
        match self.form {
            Form::Plain(mut bytes) => {
                bytes.truncate(self.shape.object_len() as usize);
                Some(bytes)
            }
            Form::Coded { ids, in_memory } => {
                let size = self.shape.symbol_size();
                let spilled = spilled.get(..self.spilled_len)?;
                let payloads = spilled.chunks(size).chain(in_memory.chunks(size));
                fountain::decode(self.shape, ids.into_iter().zip(payloads))
            }
        }
    }
}

impl SymbolStore for SymbolBuffers {
    type Symbol<'a> = Symbol<'a>;

    fn add<'a>(&mut self, _: ObjectKey, symbols: impl ExactSizeIterator<Item = Symbol<'a>>) -> u32 {
        let mut new = 0;
        for symbol in symbols {
            if self.push(symbol) {
                new += 1;
            }
        }
        new
    }

    fn spill(&mut self, object: ObjectKey) -> bool {
        let Some(symbols) = self.objects.get_mut(&object) else {
            return false;
        };
        let bytes = std::mem::take(&mut symbols.in_memory);
        if !bytes.is_empty() {
            symbols.spilled_len += bytes.len();
            self.spill_changes
                .push_back(SpillChange::Append(object, bytes));
        }
        true
    }

    fn trim(&mut self, object: ObjectKey, count: u32) -> bool {
        let len = count as usize * object.shape.symbol_size();
        let Some(symbols) = self.objects.get_mut(&object) else {
            return false;
        };
        if symbols.spilled_len > 0 || symbols.in_memory.len() < len {
            return false;
        }
        let arrivals = symbols.arrivals[..count as usize].to_vec();
        let mut sorted = arrivals.clone();
        sorted.sort_unstable();
        *symbols = Symbols {
            arrivals,
            sorted,
            in_order: symbols.in_order.min(count),
            spilled_len: 0,
            in_memory: symbols.in_memory[..len].to_vec(),
        };
        true
    }

    fn discard(&mut self, object: ObjectKey) {
        if let Some(symbols) = self.objects.remove(&object)
            && symbols.spilled_len > 0
        {
            self.spill_changes.push_back(SpillChange::Remove(object));
        }
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::Tag;
    use bdisk_protocol::packet::Kind;

    use super::*;

    #[test]
    fn announcing_large_objects_sets_little_memory_aside() {
        let mut store = SymbolBuffers::default();
        for (tag, id) in (0..200).flat_map(|tag| (0..=tag % 40).map(move |id| (tag, id))) {
            let shape = Shape::new([500_000, 5_000_000][tag as usize % 2], 1000).unwrap();
            let object = ObjectKey {
                kind: Kind::Page,
                tag: Tag(tag.into()),
                shape,
            };
            assert!(store.push(Symbol {
                object,
                id: SymbolId::new(id),
                payload: &[0; 1000]
            }));
        }
        let total = |size: fn(&Vec<u8>) -> usize| {
            store
                .objects
                .values()
                .map(|symbols| size(&symbols.in_memory))
                .sum::<usize>()
        };
        assert!(
            total(Vec::capacity) <= 2 * total(Vec::len) + MAX_PRESIZED_OBJECTS * MAX_PRESIZED_LEN
        );
    }
}
