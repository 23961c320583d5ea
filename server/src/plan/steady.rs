//! Keeping the cycle through an update. In a new order, a rare page could be put off again and again.

use std::collections::HashSet;

use bdisk_protocol::{PageNo, Timetable};
use bdisk_strategy::schedule::Item;
use bdisk_strategy::wait;

use super::Plan;

/// How much longer the wait may be than with a cycle planned anew.
const TOLERANCE: f64 = 1.01;
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

/// The cycle of `before` with pages taken out and put in, if that is about as good as `fresh`.
pub(super) fn cycle(
    before: &Plan,
    fresh: &[PageNo],
    items: &[Item],
    air_lengths: &[u32],
) -> Option<Vec<PageNo>> {
    let large_files: HashSet<&[PageNo]> = before
        .files
        .iter()
        .map(|file| file.place.pages())
        .filter(|pages| pages.len() > 1)
        .collect();
    // The pieces of a file must air in turn.
    let is_in_turn = |item: &Item| {
        item.pieces.len() == 1
            || large_files.contains(
                &item
                    .pieces
                    .iter()
                    .map(|piece| piece.page)
                    .collect::<Vec<_>>()[..],
            )
    };
    items.iter().all(is_in_turn).then_some(())?;
    let lay_out = |cycle: &[PageNo]| Timetable::new(&[], cycle, air_lengths.into()).ok();
    let (fresh, slots) = (lay_out(fresh)?, before.cycle.len() as f64);
    let is_in_use = |page: PageNo| {
        air_lengths
            .get(page.index())
            .is_some_and(|&length| length > 0)
    };
    let mut placed: Vec<(f64, PageNo)> = (0..)
        .map(f64::from)
        .zip(before.cycle.iter().copied())
        .filter(|&(_, page)| is_in_use(page))
        .collect();
    let new = (0..air_lengths.len() as u32)
        .map(PageNo)
        .filter(|&page| is_in_use(page) && before.timetable.cycle_starts(page).is_empty());
    for page in new {
        let count = (fresh.frequency(page) * before.timetable.cycle_length() as f64)
            .round()
            .clamp(1.0, slots);
        let phase = (f64::from(page.0) * GOLDEN_RATIO).fract();
        placed.extend(
            (0..count as u32).map(|airing| ((f64::from(airing) + phase) * slots / count, page)),
        );
        if placed.len() > bdisk_protocol::limits::MAX_SLOTS {
            return None;
        }
    }
    placed.sort_by(|a, b| a.0.total_cmp(&b.0));
    let cycle: Vec<PageNo> = placed.into_iter().map(|(_, page)| page).collect();
    (wait::expected(items, &lay_out(&cycle)?) <= TOLERANCE * wait::expected(items, &fresh))
        .then_some(cycle)
}
