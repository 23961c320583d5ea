//! Repair symbols that are made once. On a fast link an airing repeats the page's own symbols anyway, and
//! making fresh repair for each would take most of the server's time.

use std::collections::HashMap;
use std::sync::Arc;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::fountain::{Encoder, SymbolId};
use bdisk_protocol::packet::ObjectKey;
use rayon::prelude::*;

use crate::plan::{Airing, Plan};

/// That is for about 2 GB of pages. The rarer ones beyond it get fresh repair.
const MEMORY_LEN: usize = 64 << 20;

/// For each page, the symbols that follow its own.
#[derive(Default)]
pub(crate) struct StoredRepair(HashMap<ObjectKey, Arc<[u8]>>);

impl StoredRepair {
    /// Takes over what it can from `before`.
    pub(crate) fn new(
        plan: &Plan,
        before: &StoredRepair,
        load: impl Fn(ObjectRef) -> Option<Vec<u8>> + Sync,
    ) -> StoredRepair {
        let ids = |airing: &Airing| airing.key.shape.source_symbols()..airing.symbols;
        let mut pages: Vec<_> = plan
            .cycle
            .iter()
            .copied()
            .filter(|_| plan.settings.rate.is_too_fast_to_decode())
            .collect();
        pages.sort_unstable_by_key(|&page| (plan.period(page).to_bits(), page));
        pages.dedup();
        let mut len = 0;
        let airings = pages
            .into_iter()
            .map(|page| plan.airing(page))
            .filter(|airing| !ids(airing).is_empty())
            .take_while(|airing| {
                len += ids(airing).len() * airing.key.shape.symbol_size();
                len <= MEMORY_LEN
            });
        let make = |airing: Airing| {
            let (encoder, mut symbols) = (
                Encoder::new(airing.key.shape, load(airing.object)?),
                Vec::new(),
            );
            ids(&airing).for_each(|id| {
                encoder.with_symbol(SymbolId::new(id), |symbol| {
                    symbols.extend_from_slice(symbol)
                })
            });
            Some(symbols.into())
        };
        let row = |airing: Airing| {
            Some((
                airing.key,
                before
                    .0
                    .get(&airing.key)
                    .cloned()
                    .or_else(|| make(airing))?,
            ))
        };
        StoredRepair(
            airings
                .collect::<Vec<_>>()
                .into_par_iter()
                .filter_map(row)
                .collect(),
        )
    }

    /// The symbol with this id, if it is stored.
    pub(super) fn get(&self, object: ObjectKey, id: u32) -> Option<&[u8]> {
        let index = id.checked_sub(object.shape.source_symbols())?;
        self.0
            .get(&object)?
            .chunks(object.shape.symbol_size())
            .nth(index as usize)
    }
}
