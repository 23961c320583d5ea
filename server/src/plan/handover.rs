//! How an edition takes over from the one before: changes first, and the cycle where it left off.

use std::collections::HashSet;
use std::fmt;

use bdisk_daemon::units::show_size;
use bdisk_protocol::{PageNo, Tag};
use serde::Serialize;

use super::{Airing, CATALOGUE_LANE, Edition, Plan, SIDE_LANES};

/// What must get through before the next update airs this often, which covers a loss of 60%.
const REPEATS: usize = 3;
/// Changed pages beyond this much air wait for their turn in the cycle.
const LONGEST_PRELUDE_SECONDS: f64 = 60.0;

/// The slots that are on air: in each lane, then in the plan's cycle.
type Slots = [usize; SIDE_LANES + 1];

/// How far an edition has come.
pub(crate) struct Progress {
    pub(crate) slots: Slots,
    /// The symbols sent of the page on air.
    pub(crate) symbols: u32,
    /// In air time.
    pub(crate) aired: u64,
}

/// What an update takes for a client that holds the site, in bytes on air.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct UpdateCost {
    changed_pages: usize,
    patched_pages: usize,
    /// The new part of the directory, the patches, and the changed pages that have none.
    pub(crate) cost_bytes: u64,
    pub(crate) saved_bytes: u64,
}

impl fmt::Display for UpdateCost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} changed pages, {} as patches, in {} of air",
            self.changed_pages,
            self.patched_pages,
            show_size(self.cost_bytes)
        )?;
        if self.saved_bytes > 0 {
            write!(f, " ({} saved)", show_size(self.saved_bytes))?;
        }
        Ok(())
    }
}

fn air_length(airings: &[Airing]) -> u64 {
    airings
        .iter()
        .map(|airing| u64::from(airing.air_length()))
        .sum()
}

/// How an edition starts. By default it starts at the top of its cycle.
#[derive(Clone, Default)]
pub(crate) struct Handover {
    /// Directory objects and patches that air before anything else.
    pub(crate) opening: Vec<Airing>,
    /// Pages that air next, those without a patch first.
    pub(crate) prelude: Vec<PageNo>,
    /// After so many airings of the opening, the rest of it waits for so many of the prelude.
    pub(crate) pause: (usize, usize),
    /// The symbols of the first of those that the last edition has sent.
    pub(crate) resumed: u32,
    pub(crate) slots: Slots,
    /// The pages that this edition brought.
    changed: HashSet<PageNo>,
    pub(crate) cost: UpdateCost,
}

impl Handover {
    /// Lacks the opening, which needs the directory that announces the rest.
    pub(super) fn new(
        plan: &Plan,
        before: &Edition,
        Progress {
            slots,
            symbols,
            aired,
        }: Progress,
    ) -> Handover {
        let known: HashSet<_> = before.plan.pages().flatten().collect();
        let numbered = (0..).map(PageNo).zip(plan.pages());
        let mut changed: Vec<PageNo> = numbered
            .filter_map(|(number, page)| (!known.contains(&page?)).then_some(number))
            .collect();
        changed.sort_by_cached_key(|&page| (plan.has_patch(page), plan.period(page).to_bits()));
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
        let cycle_slot = (slots[SIDE_LANES] * plan.cycle.len()).div_ceil(before.plan.cycle.len())
            % plan.cycle.len();
        // An airing that is well under way goes on where it stopped, unless clients with patches would wait for that.
        let page = before.plan.cycle[slots[SIDE_LANES]];
        let resumes = plan.cycle[cycle_slot] == page
            && plan.airing(page).object == before.plan.airing(page).object
            && (plan.airing(page).symbols / 3..plan.airing(page).symbols).contains(&symbols)
            && symbols > 0
            && changed.iter().all(|&page| plan.has_patch(page));
        let cycle_slot = (cycle_slot + usize::from(resumes)) % plan.cycle.len();
        Handover {
            resumed: symbols * u32::from(resumes),
            opening: Vec::new(),
            pause: (0, 0),
            prelude: resumes.then_some(page).into_iter().chain(fitting).collect(),
            slots: [slots[0], slots[1], slots[2], slots[3], cycle_slot],
            cost: UpdateCost::default(),
            changed: changed.into_iter().collect(),
        }
    }

    /// The opening holds the new directory objects and patches, and those that were cut off, so the
    /// lanes always move on.
    pub(super) fn open(&mut self, edition: &Edition, before: &Edition) {
        let known = before.lanes.iter().flat_map(|lane| &lane.airings);
        let mut seen: HashSet<Tag> = known.map(|airing| airing.key.tag).collect();
        let [lookup, program, mut patches, _] = edition.lanes.each_ref().map(|lane| {
            let new = lane
                .airings
                .iter()
                .filter(|airing| seen.insert(airing.key.tag));
            new.copied().collect::<Vec<_>>()
        });
        patches.retain(|bundle| edition.plan.cheap.contains(&bundle.object));
        let directory = [lookup, program].concat();
        // Large patches have their lane for those who lost some.
        let repeated = if air_length(&patches) <= air_length(&directory) {
            &patches[..]
        } else {
            &[]
        };
        self.opening = [
            &directory[..],
            &patches,
            &[&directory[..], repeated].concat().repeat(REPEATS - 1),
        ]
        .concat();
        for (index, (lane, slot)) in edition
            .lanes
            .iter()
            .zip(&mut self.slots)
            .enumerate()
            .filter(|(_, (lane, _))| !lane.airings.is_empty())
        {
            let cut_off = lane.airings[*slot % lane.airings.len()];
            // No request waits for the catalogue, whose symbols add up over the editions.
            if index != CATALOGUE_LANE
                && self.opening.iter().all(|airing| airing.key != cut_off.key)
            {
                self.opening.push(cut_off);
            }
            *slot = (*slot + 1) % lane.airings.len();
        }
        let (patched, whole): (Vec<_>, Vec<_>) = self
            .changed
            .iter()
            .partition(|&&page| edition.plan.has_patch(page));
        let [patched, whole] = [patched, whole].map(|pages| {
            pages
                .into_iter()
                .map(|&page| edition.plan.airing(page))
                .collect::<Vec<_>>()
        });
        // A clean client should not wait for the repeats, nor a lossy one for many pages.
        if air_length(&whole) <= 2 * REPEATS as u64 * air_length(&directory) {
            self.pause = (
                directory.len() + patches.len(),
                whole.len().min(self.prelude.len()),
            );
        }
        self.cost = UpdateCost {
            changed_pages: self.changed.len(),
            patched_pages: patched.len(),
            cost_bytes: air_length(&directory) + air_length(&patches) + air_length(&whole),
            saved_bytes: air_length(&patched).saturating_sub(air_length(&patches)),
        };
    }

    /// The link's bytes that opening and prelude take.
    pub(crate) fn length(&self, plan: &Plan) -> u64 {
        let prelude: Vec<_> = self.prelude.iter().map(|&page| plan.airing(page)).collect();
        air_length(&self.opening) + air_length(&prelude)
    }
}
