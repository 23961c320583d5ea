//! Old pages that are kept because a patch may refer to them. Such a page is a *base*.

use std::collections::BTreeMap;

use bdisk_protocol::ObjectRef;

use crate::holds::{HoldId, Holds, Reason};
use crate::stock::Stock;

/// Where updates come faster than their patches are heard, bases would otherwise pile up.
const MAX_UPDATES_OUTLASTED: u32 = 2;

struct Base {
    hold: HoldId,
    updates_outlasted: u32,
}

#[derive(Default)]
pub(super) struct Bases {
    /// The pages that the receiver had itself.
    own: BTreeMap<ObjectRef, Base>,
    /// The holds on the pages that a mirror has put together again from its files.
    mirrored: Vec<HoldId>,
}

impl Bases {
    /// Holds the pages on disk that the directory now in use has left behind, the most recently used first.
    pub(super) fn on_directory(&mut self, stock: &mut Stock) {
        let ages: BTreeMap<ObjectRef, u32> = self
            .own
            .iter()
            .map(|(&page, base)| (page, base.updates_outlasted + 1))
            .collect();
        self.release_all(&mut stock.holds);
        for page in stock.holds.table.on_disk().into_iter().rev() {
            let updates_outlasted = ages.get(&page).copied().unwrap_or(0);
            if updates_outlasted <= MAX_UPDATES_OUTLASTED
                && stock.directories.page(page.id.tag()).is_none()
                && let Ok(hold) = stock.holds.hold(Reason::OldVersion, &[page])
            {
                self.own.insert(
                    page,
                    Base {
                        hold,
                        updates_outlasted,
                    },
                );
            }
        }
    }

    pub(super) fn add_mirrored(&mut self, page: ObjectRef, holds: &mut Holds) {
        self.mirrored.push(holds.keep(Reason::OldVersion, &[page]));
    }

    pub(super) fn release_mirrored(&mut self, holds: &mut Holds) {
        for hold in self.mirrored.drain(..) {
            holds.release(hold);
        }
    }

    pub(super) fn release_all(&mut self, holds: &mut Holds) {
        self.release_mirrored(holds);
        for base in std::mem::take(&mut self.own).into_values() {
            holds.release(base.hold);
        }
    }
}
