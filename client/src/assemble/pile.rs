//! The symbols of partial objects, in memory and in the spool.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use bdisk_protocol::fountain::{self, SymbolId};
use bdisk_protocol::packet::{ObjectKey, Symbol};

use super::Pile;

#[derive(Default)]
struct Symbols {
    /// Sorted.
    ids: Vec<SymbolId>,
    /// In the order of the object's file, which holds nothing but their bytes.
    on_disk: Vec<SymbolId>,
    in_memory: Vec<(SymbolId, Box<[u8]>)>,
}

pub(crate) struct SymbolPile {
    folder: PathBuf,
    objects: HashMap<ObjectKey, Symbols>,
}

impl SymbolPile {
    pub(crate) fn new(folder: PathBuf) -> SymbolPile {
        SymbolPile {
            folder,
            objects: HashMap::new(),
        }
    }

    /// Says whether the symbol is new.
    pub(crate) fn push(&mut self, symbol: Symbol) -> bool {
        let symbols = self.objects.entry(symbol.object).or_default();
        let Err(place) = symbols.ids.binary_search(&symbol.id) else {
            return false;
        };
        symbols.ids.insert(place, symbol.id);
        symbols.in_memory.push((symbol.id, symbol.payload.into()));
        true
    }

    /// The object, if its symbols suffice. Its hash is not checked.
    pub(crate) fn decode(&self, object: ObjectKey) -> Option<Vec<u8>> {
        let symbols = self.objects.get(&object)?;
        let spilled = if symbols.on_disk.is_empty() {
            Vec::new()
        } else {
            fs::read(self.path_of(object)).ok()?
        };
        let on_disk = symbols
            .on_disk
            .iter()
            .copied()
            .zip(spilled.chunks(object.shape.symbol_size()));
        fountain::decode(
            object.shape,
            on_disk.chain(
                symbols
                    .in_memory
                    .iter()
                    .map(|(id, payload)| (*id, &payload[..])),
            ),
        )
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

impl Pile for SymbolPile {
    fn spill(&mut self, object: ObjectKey) -> bool {
        let path = self.path_of(object);
        let Some(symbols) = self.objects.get_mut(&object) else {
            return false;
        };
        let (ids, payloads): (Vec<_>, Vec<_>) =
            std::mem::take(&mut symbols.in_memory).into_iter().unzip();
        symbols.on_disk.extend(ids);
        let file = File::options().create(true).append(true).open(path);
        file.and_then(|mut file| file.write_all(&payloads.concat()))
            .is_ok()
    }

    fn discard(&mut self, object: ObjectKey) {
        if self
            .objects
            .remove(&object)
            .is_some_and(|symbols| !symbols.on_disk.is_empty())
        {
            // The spool is emptied at the next start in any case.
            let _ = fs::remove_file(self.path_of(object));
        }
    }
}
