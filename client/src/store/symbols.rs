//! The symbols of partial objects, in memory and in the spool.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::PathBuf;

use bdisk_protocol::fountain::{self, Shape, SymbolId};
use bdisk_protocol::packet::{ObjectKey, Symbol};
use foldhash::HashMap;

use crate::receiver::SymbolStore;

/// Only so many objects have room set aside for all their symbols, since anyone can announce one.
const MOST_RESERVED: usize = 3;
/// Room is set aside once so many bytes have come, and for no more than so many.
const RESERVED_FROM: usize = 16 << 10;
const MOST_RESERVED_LEN: usize = 768 << 10;

#[derive(Default)]
struct Symbols {
    /// Sorted.
    ids: Vec<SymbolId>,
    /// In the order of their bytes, which start in the object's file and go on in `in_memory`.
    arrivals: Vec<SymbolId>,
    /// How many of the first are the object's own bytes, in order.
    in_order: u32,
    has_file: bool,
    in_memory: Vec<u8>,
}

pub(crate) struct SymbolBuffers {
    folder: PathBuf,
    objects: HashMap<ObjectKey, Symbols>,
    reserved: VecDeque<ObjectKey>,
}

impl SymbolBuffers {
    pub(crate) fn new(folder: PathBuf) -> SymbolBuffers {
        SymbolBuffers {
            folder,
            objects: HashMap::default(),
            reserved: VecDeque::new(),
        }
    }

    /// Says whether the symbol is new.
    fn push(
        &mut self,
        Symbol {
            object,
            id,
            payload,
        }: Symbol,
    ) -> bool {
        let symbols = self.objects.entry(object).or_default();
        let is_whole = symbols.in_order == object.shape.source_symbols();
        let (Err(place), false) = (symbols.ids.binary_search(&id), is_whole) else {
            return false;
        };
        symbols.in_order +=
            u32::from(id.get() == symbols.in_order && symbols.ids.len() == id.get() as usize);
        symbols.ids.insert(place, id);
        symbols.arrivals.push(id);
        let room = symbols.in_memory.capacity() - symbols.in_memory.len();
        let lacking = (object.shape.source_symbols() as usize + 1)
            .saturating_sub(symbols.ids.len())
            * payload.len();
        let reserves = room < payload.len()
            && symbols.in_memory.len() >= RESERVED_FROM
            && lacking <= MOST_RESERVED_LEN;
        if reserves {
            symbols.in_memory.reserve_exact(lacking);
        }
        symbols.in_memory.extend_from_slice(payload);
        if reserves {
            self.reserved.push_back(object);
            if self.reserved.len() > MOST_RESERVED
                && let Some(oldest) = self
                    .reserved
                    .pop_front()
                    .and_then(|oldest| self.objects.get_mut(&oldest))
            {
                // Shrinking in place would leave the block in two, and the heap in crumbs.
                oldest.in_memory = oldest.in_memory.to_vec();
            }
        }
        true
    }

    /// Whether the object's own bytes are in memory, so that there is nothing to solve.
    pub(crate) fn is_plain(&self, object: ObjectKey) -> bool {
        let symbols = self.objects.get(&object);
        symbols.is_some_and(|symbols| {
            symbols.in_order == object.shape.source_symbols() && !symbols.has_file
        })
    }

    /// What decoding takes, so that it can be done elsewhere. If it works, discard the symbols.
    pub(crate) fn encoded(&mut self, object: ObjectKey) -> Option<Encoded> {
        let (path, is_plain) = (self.path_of(object), self.is_plain(object));
        let symbols = self.objects.get_mut(&object)?;
        Some(Encoded {
            shape: object.shape,
            file: symbols
                .has_file
                .then(|| File::open(path))
                .transpose()
                .ok()?,
            ids: (!is_plain).then(|| symbols.arrivals.clone()),
            bytes: if is_plain {
                std::mem::take(&mut symbols.in_memory)
            } else {
                symbols.in_memory.clone()
            },
        })
    }

    fn path_of(&self, ObjectKey { kind, tag, shape }: ObjectKey) -> PathBuf {
        self.folder.join(format!(
            "partial-{}-{:016x}-{}-{}",
            kind as u8,
            tag.0,
            shape.object_len(),
            shape.symbol_size()
        ))
    }
}

/// An object's symbols: first those in `file`, then `bytes`.
pub(crate) struct Encoded {
    shape: Shape,
    /// `None` if the bytes are the object's own.
    ids: Option<Vec<SymbolId>>,
    file: Option<File>,
    bytes: Vec<u8>,
}

impl Encoded {
    /// The object, if the symbols suffice. Its hash is not checked.
    pub(crate) fn decode(mut self) -> Option<Vec<u8>> {
        let Some(ids) = self.ids else {
            self.bytes.truncate(self.shape.object_len() as usize);
            return Some(self.bytes);
        };
        let size = self.shape.symbol_size();
        let mut spilled = vec![0; ids.len() * size - self.bytes.len()];
        self.file
            .map_or(Ok(()), |mut file| file.read_exact(&mut spilled))
            .ok()?;
        fountain::decode(
            self.shape,
            ids.into_iter()
                .zip(spilled.chunks(size).chain(self.bytes.chunks(size))),
        )
    }
}

impl SymbolStore for SymbolBuffers {
    type Symbol<'a> = Symbol<'a>;

    fn add<'a>(&mut self, _: ObjectKey, symbols: impl ExactSizeIterator<Item = Symbol<'a>>) -> u32 {
        symbols.filter(|&symbol| self.push(symbol)).count() as u32
    }

    fn spill(&mut self, object: ObjectKey) -> bool {
        let path = self.path_of(object);
        let Some(symbols) = self.objects.get_mut(&object) else {
            return false;
        };
        symbols.has_file = true;
        let file = File::options().create(true).append(true).open(path);
        file.and_then(|mut file| file.write_all(&std::mem::take(&mut symbols.in_memory)))
            .is_ok()
    }

    fn trim(&mut self, object: ObjectKey, count: u32) -> bool {
        let len = count as usize * object.shape.symbol_size();
        let Some(symbols) = self
            .objects
            .get_mut(&object)
            .filter(|symbols| !symbols.has_file && symbols.in_memory.len() >= len)
        else {
            return false;
        };
        let arrivals = symbols.arrivals[..count as usize].to_vec();
        let mut ids = arrivals.clone();
        ids.sort_unstable();
        *symbols = Symbols {
            ids,
            arrivals,
            in_order: symbols.in_order.min(count),
            has_file: false,
            in_memory: symbols.in_memory[..len].to_vec(),
        };
        true
    }

    fn discard(&mut self, object: ObjectKey) {
        if self
            .objects
            .remove(&object)
            .is_some_and(|symbols| symbols.has_file)
        {
            // Partial pages are removed at the next start in any case.
            let _ = fs::remove_file(self.path_of(object));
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
        let mut store = SymbolBuffers::new(PathBuf::new());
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
        assert!(total(Vec::capacity) <= 2 * total(Vec::len) + MOST_RESERVED * MOST_RESERVED_LEN);
    }
}
