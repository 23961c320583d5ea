use bdisk_protocol::Tag;
use bdisk_protocol::fountain::{Encoder, Shape};
use bdisk_protocol::packet::Symbol;

use super::*;
use crate::assemble::{SpillChange, SymbolBuffers};

fn page(tag: u64) -> ObjectKey {
    ObjectKey {
        kind: Kind::Page,
        tag: Tag(tag),
        shape: Shape::new(10_000, 1000).unwrap(),
    }
}

struct Bench {
    assembler: Assembler,
    store: SymbolBuffers,
    disk: HashMap<ObjectKey, Vec<u8>>,
    encoder: Encoder,
}

impl Bench {
    /// Only page 0 is wanted. Gives the object if this symbol completes it.
    fn hear(&mut self, object: ObjectKey, serial: u64) -> Option<Vec<u8>> {
        let id = object.shape.repair_id(serial);
        let mut interest = |object| {
            if object == page(0) {
                Interest::Demand
            } else {
                Interest::None
            }
        };
        let new = self.encoder.with_symbol(id, |payload| {
            let symbol = Symbol {
                object,
                id,
                payload,
            };
            self.store.add(object, [symbol].into_iter())
        });
        let is_due = new > 0
            && self
                .assembler
                .add(object, new, &mut self.store, &mut interest);
        assert!(self.assembler.memory <= MAX_MEMORY);
        self.write();
        if !is_due {
            return None;
        }
        let spilled = self.disk.get(&object).cloned().unwrap_or_default();
        self.store.encoded(object)?.decode(&spilled)
    }

    fn write(&mut self) {
        while let Some(change) = self.store.poll_spill() {
            match change {
                SpillChange::Append(object, bytes) => {
                    self.disk.entry(object).or_default().extend(bytes)
                }
                SpillChange::Remove(object) => drop(self.disk.remove(&object)),
            }
        }
    }
}

#[test]
fn a_wanted_page_survives_a_flood_on_disk_and_its_next_airing_completes_it() {
    let content: Vec<u8> = (0..10_000u32).map(|index| (index % 251) as u8).collect();
    let mut bench = Bench {
        assembler: Assembler::new(1 << 30),
        store: SymbolBuffers::default(),
        disk: HashMap::default(),
        encoder: Encoder::new(page(0).shape, content.clone()),
    };
    assert!((0..6).all(|serial| bench.hear(page(0), serial).is_none()));
    for tag in 1..12_000 {
        bench.hear(page(tag), 0);
    }
    assert_eq!(bench.assembler.lacking(page(1)), 10);
    assert_eq!(bench.disk.len(), 1);
    assert_eq!(
        (3..12).find_map(|serial| bench.hear(page(0), serial)),
        Some(content)
    );

    bench.assembler.sweep(&mut bench.store, |_| Interest::None);
    bench.write();
    assert_eq!(bench.assembler.disk_bytes(), 0);
    assert!(bench.disk.is_empty());
}
