//! How an edition takes over from the one before: changes first, and the cycle where it left off.

use std::collections::HashSet;

use bdisk_protocol::{PageNo, Tag};

use super::{Airing, Edition, Plan};

/// What must get through before the next update airs this often, which covers a loss of 60%.
const REPEATS: usize = 3;
/// Changed pages beyond this much air wait for their turn in the cycle.
const LONGEST_PRELUDE_SECONDS: f64 = 60.0;

/// The slots that are on air: in the directory's two lanes, then in the plan's cycle.
pub(crate) type Slots = [usize; 3];

/// How an edition starts. By default it starts at the top of its cycle.
#[derive(Clone, Default)]
pub(crate) struct Handover {
    /// Directory objects that air before anything else.
    pub(crate) opening: Vec<Airing>,
    /// Pages that air next.
    pub(crate) prelude: Vec<PageNo>,
    pub(crate) slots: Slots,
    /// The pages that this edition brought.
    changed: HashSet<PageNo>,
}

impl Handover {
    /// Lacks the opening, which needs the directory that announces the rest.
    pub(super) fn new(plan: &Plan, before: &Edition, slots: Slots, aired: u64) -> Handover {
        let known: HashSet<_> = before.plan.pages().flatten().collect();
        let numbered = (0..).map(PageNo).zip(plan.pages());
        let mut changed: Vec<PageNo> = numbered
            .filter_map(|(number, page)| (!known.contains(&page?)).then_some(number))
            .collect();
        changed.sort_by(|&a, &b| plan.period(a).total_cmp(&plan.period(b)));
        // A page that changes again before it has aired a few times would never reach a lossy client.
        let is_restless = |page: &&PageNo| {
            before.handover.changed.contains(page)
                && (aired as f64) < REPEATS as f64 * before.plan.period(**page)
        };
        let restless = changed.iter().filter(is_restless);
        let mut room = LONGEST_PRELUDE_SECONDS * plan.settings.rate.bytes_per_second();
        let wanted = changed
            .iter()
            .chain(std::iter::repeat_n(restless, REPEATS - 1).flatten());
        let fitting = wanted.copied().take_while(|&page| {
            let had_room = room > 0.0;
            room -= f64::from(plan.airing(page).air_length());
            had_room
        });
        let cycle_slot =
            (slots[2] * plan.cycle.len()).div_ceil(before.plan.cycle.len()) % plan.cycle.len();
        Handover {
            opening: Vec::new(),
            prelude: fitting.collect(),
            slots: [slots[0], slots[1], cycle_slot],
            changed: changed.into_iter().collect(),
        }
    }

    /// The opening holds the new objects, and the two that were cut off, so the lanes always move on.
    pub(super) fn open(&mut self, edition: &Edition, before: &Edition) {
        let mut seen: HashSet<Tag> = HashSet::new();
        let new = edition.lanes.iter().flat_map(|lane| &lane.airings);
        let new: Vec<Airing> = new
            .filter(|airing| {
                before.directory_object(airing.key.tag).is_none() && seen.insert(airing.key.tag)
            })
            .copied()
            .collect();
        self.opening = new.repeat(REPEATS);
        for (lane, slot) in edition.lanes.iter().zip(&mut self.slots) {
            let cut_off = lane.airings[*slot % lane.airings.len()];
            self.opening
                .extend(seen.insert(cut_off.key.tag).then_some(cut_off));
            *slot = (*slot + 1) % lane.airings.len();
        }
    }

    pub(crate) fn changed_pages(&self) -> usize {
        self.changed.len()
    }

    /// The link's bytes that opening and prelude take.
    pub(crate) fn length(&self, plan: &Plan) -> u64 {
        let airings = self
            .opening
            .iter()
            .copied()
            .chain(self.prelude.iter().map(|&page| plan.airing(page)));
        airings.map(|airing| u64::from(airing.air_length())).sum()
    }
}
