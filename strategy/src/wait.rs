//! The mean wait of a client without a cache: what a program gives, and the least that any can.

use bdisk_protocol::{PageNo, Timetable};

use crate::schedule::Item;

/// The square-root bound, `(sum of sqrt(p * l))^2 / 2`, in air time.
pub fn bound(items: &[Item]) -> f64 {
    let total: f64 = items.iter().map(|item| item.probability).sum();
    let roots: f64 = items
        .iter()
        .map(|item| (item.probability * item.air_length() as f64).sqrt())
        .sum();
    roots * roots / (2.0 * total)
}

/// The mean air time from a random instant until a requested item is complete.
///
/// A receiver holds the start of the page on air, so a page is there when its airing ends.
/// Items that never air make it infinite.
pub fn expected(items: &[Item], timetable: &Timetable) -> f64 {
    let total: f64 = items.iter().map(|item| item.probability).sum();
    let wanted = items.iter().filter(|item| item.probability > 0.0);
    wanted
        .map(|item| item.probability * of_item(item, timetable))
        .sum::<f64>()
        / total
}

/// As [`expected`], for a cycle that has not been laid out yet.
pub(crate) fn of_cycle(items: &[Item], cycle: &[PageNo]) -> f64 {
    let pieces = || items.iter().flat_map(|item| &item.pieces);
    let page_count = pieces().map(|piece| piece.page.index() + 1).max();
    let mut air_lengths = vec![0; page_count.unwrap_or(0)];
    for piece in pieces() {
        air_lengths[piece.page.index()] = piece.air_length;
    }
    Timetable::new(&[], cycle, air_lengths)
        .map_or(f64::INFINITY, |timetable| expected(items, &timetable))
}

/// Relies on an item's pieces airing in turn, so that any run of as many airings holds them all.
fn of_item(item: &Item, timetable: &Timetable) -> f64 {
    let mut ends: Vec<u64> = Vec::new();
    for piece in &item.pieces {
        let starts = timetable.cycle_starts(piece.page);
        if starts.is_empty() {
            return f64::INFINITY;
        }
        ends.extend(
            starts
                .iter()
                .map(|start| start + u64::from(piece.air_length)),
        );
    }
    ends.sort_unstable();
    let cycle = timetable.cycle_length() as f64;
    let end = |index: usize| ends[index % ends.len()] as f64 + (index / ends.len()) as f64 * cycle;
    let area = |before: usize| {
        let gap = end(before + 1) - end(before);
        gap * (gap / 2.0 + end(before + item.pieces.len()) - end(before + 1))
    };
    (0..ends.len()).map(area).sum::<f64>() / cycle
}
