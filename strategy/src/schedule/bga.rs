//! BGA, breadth-first group assignment (Kim, Choi and Choi 2002, section 3).
//!
//! Pages are grouped by their distance from the start page. The groups take turns, one page each,
//! and each goes round its own pages. Pages to which no links lead form a last group.

use std::collections::BTreeMap;

use bdisk_protocol::PageNo;

use super::multidisk::common_multiple;
use super::{Item, MAX_SLOTS, TooLong};

/// Pages further away join the group at this distance, or a chain of "next" links would get as
/// much air for each of its pages as the start page does.
const MAX_CLICKS: u32 = 15;
/// Up to this many slots, the cycle lasts until all groups come round together.
const MAX_EXACT_SLOTS: usize = 4096;

pub(super) fn cycle(items: &[Item]) -> Result<Vec<PageNo>, TooLong> {
    let mut walk: Vec<&Item> = items.iter().collect();
    walk.sort_by_key(|item| item.reach);
    let mut groups: BTreeMap<u32, Vec<&Item>> = BTreeMap::new();
    for item in walk {
        let clicks = item.reach.map(|reach| reach.clicks.min(MAX_CLICKS));
        groups
            .entry(clicks.unwrap_or(u32::MAX))
            .or_default()
            .push(item);
    }
    let page_counts = groups.values().map(|group| {
        group
            .iter()
            .map(|item| item.pieces.len() as u64)
            .sum::<u64>()
    });
    // Otherwise it lasts one round of the largest. The others start over early, which lengthens no gap.
    let turns = common_multiple(page_counts.clone())
        .filter(|&turns| turns as usize * groups.len() <= MAX_EXACT_SLOTS)
        .or(page_counts.max())
        .unwrap_or(0) as usize;
    if turns * groups.len() > MAX_SLOTS {
        return Err(TooLong);
    }
    let lanes: Vec<_> = groups.values().map(|group| lane(group, turns)).collect();
    let turn = |turn: usize| lanes.iter().filter_map(move |lane| lane.get(turn));
    Ok((0..turns).flat_map(turn).copied().collect())
}

/// What a group sends in its turns. It sits out the last few if they would hold only part of an item.
fn lane(group: &[&Item], turns: usize) -> Vec<PageNo> {
    let mut pages = Vec::with_capacity(turns);
    for item in group.iter().cycle() {
        if pages.len() + item.pieces.len() > turns {
            break;
        }
        pages.extend(item.pages());
    }
    pages
}
