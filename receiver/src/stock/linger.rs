//! Pages that stay wanted for a while, because a request for them is likely to come.
//!
//! A browser asks for a document's pictures just after the document, and a download that broke off is tried again.

use std::collections::BTreeSet;

use bdisk_protocol::{AirTime, ObjectRef};
use foldhash::HashMap;

use crate::directory::CurrentDirectory;
use crate::holds::{HoldId, Holds, Reason};

/// How long after its next airing a page stays wanted.
const LINGER_SECONDS: f64 = 10.0;

#[derive(Clone, Copy)]
struct Lingerer {
    hold: HoldId,
    /// A position on air, so that nothing expires while there is no signal.
    until: AirTime,
}

/// Each page has one hold here, however many requests leave it behind.
#[derive(Default)]
pub(crate) struct Lingering {
    pages: HashMap<ObjectRef, Lingerer>,
    deadlines: BTreeSet<(AirTime, ObjectRef)>,
}

/// The position a little after the last of `pages` that is missing has aired.
pub(super) fn deadline_for(
    pages: &[ObjectRef],
    current: &CurrentDirectory,
    holds: &Holds,
) -> AirTime {
    let missing = pages.iter().filter(|&&page| !holds.table.has(page));
    let last_end = missing.filter_map(|&page| current.next_end(page)).max();
    let margin = LINGER_SECONDS * current.page_rate().bytes_per_second();
    last_end.unwrap_or(current.now()) + margin as u64
}

impl Lingering {
    /// Keeps a page wanted until at least `until`, if there is room.
    pub(crate) fn add(&mut self, page: ObjectRef, until: AirTime, holds: &mut Holds) {
        if let Some(&known) = self.pages.get(&page)
            && holds.contains(known.hold)
        {
            return self.set(page, known.hold, until.max(known.until));
        }
        if holds.table.has(page) {
            self.set(page, holds.keep(Reason::Linger, &[page]), until);
        } else if let Ok(hold) = holds.hold(Reason::Linger, &[page]) {
            self.set(page, hold, until);
        }
    }

    /// Lets go of the pages whose time is up.
    pub(crate) fn expire(&mut self, now: AirTime, holds: &mut Holds) {
        while let Some(&(until, page)) = self.deadlines.first()
            && until <= now
        {
            self.remove(page, holds);
        }
    }

    /// The position has jumped from `then`, by an update or a gap in reception. Each page keeps the time that it had left,
    /// and a missing one at least its next airing. Pages that are no longer listed go.
    pub(crate) fn on_jump(&mut self, then: AirTime, current: &CurrentDirectory, holds: &mut Holds) {
        for (until, page) in self.deadlines.clone() {
            if current.number(page).is_none() {
                self.remove(page, holds);
                continue;
            }
            let mut moved = current.now() + (until - then);
            if !holds.table.has(page) {
                moved = moved.max(deadline_for(&[page], current, holds));
            }
            self.set(page, self.pages[&page].hold, moved);
        }
    }

    fn set(&mut self, page: ObjectRef, hold: HoldId, until: AirTime) {
        let before = self.pages.insert(page, Lingerer { hold, until });
        if let Some(before) = before {
            if before.until == until {
                return;
            }
            self.deadlines.remove(&(before.until, page));
        }
        self.deadlines.insert((until, page));
    }

    fn remove(&mut self, page: ObjectRef, holds: &mut Holds) {
        if let Some(lingerer) = self.pages.remove(&page) {
            self.deadlines.remove(&(lingerer.until, page));
            holds.release(lingerer.hold);
        }
    }
}
