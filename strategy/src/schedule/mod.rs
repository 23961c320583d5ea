//! Schedules: the order in which pages go on air. One algorithm a file.

mod bga;
mod filter;
mod flat;
mod gr1;
mod mad;
mod multidisk;
mod tournament;

use bdisk_protocol::PageNo;

pub use filter::lru_misses;
pub use gr1::Gr1;
pub use mad::Mad;
pub use multidisk::{BadDisks, Disks, padded_multidisk_cycle};

/// The most slots that a cycle may have.
const MAX_SLOTS: usize = bdisk_protocol::limits::MAX_SLOTS;

/// One page of an [`Item`].
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    /// The page.
    pub page: PageNo,
    /// The air that one airing takes; at least 1.
    pub air_length: u32,
}

/// Where a breadth-first walk from the start page meets an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reach {
    /// The fewest clicks that lead there.
    pub clicks: u32,
    /// Its place in the walk.
    pub order: u32,
}

/// What a request waits for: one page, or all the pages of a large file.
#[derive(Clone, Debug)]
pub struct Item {
    /// Its share of requests. The shares need not add up to 1.
    pub probability: f64,
    /// Its pages; at least one. Every schedule airs them in turn.
    pub pieces: Vec<Piece>,
    /// `None` if no links lead to it.
    pub reach: Option<Reach>,
}

impl Item {
    /// An item of a single page, to which no links lead.
    pub fn single(page: PageNo, probability: f64, air_length: u32) -> Item {
        Item {
            probability,
            pieces: vec![Piece { page, air_length }],
            reach: None,
        }
    }

    /// The air that all its pieces take.
    pub fn air_length(&self) -> u64 {
        self.pieces
            .iter()
            .map(|piece| u64::from(piece.air_length))
            .sum()
    }

    /// The square-root law: airings should be in proportion to this.
    fn ideal_frequency(&self) -> f64 {
        (self.probability / self.air_length() as f64).sqrt()
    }

    fn pages(&self) -> impl Iterator<Item = PageNo> {
        self.pieces.iter().map(|piece| piece.page)
    }
}

/// Choices that only some schedules heed.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The disks of `multidisk`; `None` chooses them for least wait.
    pub disks: Option<Disks>,
}

/// The cycle would have more slots than a directory can carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the program would have more than {MAX_SLOTS} slots")]
pub struct TooLong;

/// A schedule that can be chosen by name.
#[derive(Clone, Copy)]
pub struct ScheduleKind {
    /// The value of `--schedule`.
    pub name: &'static str,
    /// One line for `--help`.
    pub summary: &'static str,
    has_disks: bool,
    is_for_whole_site: bool,
    cycle: fn(&[Item], &Settings) -> Result<Vec<PageNo>, TooLong>,
}

impl ScheduleKind {
    /// Every schedule.
    pub const ALL: &[ScheduleKind] = &[
        ScheduleKind {
            name: "mad",
            summary: "evenly spaced airings, by the square-root law",
            has_disks: false,
            is_for_whole_site: false,
            cycle: |items, _| Ok(mad::cycle(items)),
        },
        ScheduleKind {
            name: "multidisk",
            summary: "a few disks that spin at different speeds",
            has_disks: true,
            is_for_whole_site: false,
            cycle: |items, settings| multidisk::cycle(items, settings.disks.as_ref()),
        },
        ScheduleKind {
            name: "flat",
            summary: "every page once a cycle",
            has_disks: false,
            is_for_whole_site: true,
            cycle: |items, _| Ok(flat::cycle(items)),
        },
        ScheduleKind {
            name: "bga",
            summary: "equal turns for each distance from the start page",
            has_disks: false,
            is_for_whole_site: false,
            cycle: |items, _| bga::cycle(items),
        },
        ScheduleKind {
            name: "gr1",
            summary: "random airings, by the square-root law",
            has_disks: false,
            is_for_whole_site: false,
            cycle: |items, _| Ok(gr1::cycle(items)),
        },
    ];

    /// The schedule called `name`.
    pub fn named(name: &str) -> Option<ScheduleKind> {
        ScheduleKind::ALL
            .iter()
            .copied()
            .find(|kind| kind.name == name)
    }

    /// Whether it heeds [`Settings::disks`].
    pub fn has_disks(self) -> bool {
        self.has_disks
    }

    /// Whether it suits clients that want every page.
    pub fn is_for_whole_site(self) -> bool {
        self.is_for_whole_site
    }

    /// A cycle in which every item airs at least once.
    pub fn cycle(self, items: &[Item], settings: &Settings) -> Result<Vec<PageNo>, TooLong> {
        if items.is_empty() {
            return Ok(Vec::new());
        }
        let cycle = (self.cycle)(items, settings)?;
        if cycle.len() > MAX_SLOTS {
            Err(TooLong)
        } else {
            Ok(cycle)
        }
    }
}

/// The first cycle whose wait is within 1% of the least. Callers put short cycles first, since
/// those cost less directory.
fn first_near_best(items: &[Item], cycles: impl Iterator<Item = Vec<PageNo>>) -> Vec<PageNo> {
    let mut rated: Vec<(f64, Vec<PageNo>)> = Vec::new();
    for cycle in cycles {
        let wait = crate::wait::of_cycle(items, &cycle);
        rated.retain(|(earlier, _)| *earlier <= wait * 1.01);
        rated.push((wait, cycle));
    }
    rated
        .into_iter()
        .next()
        .map(|(_, cycle)| cycle)
        .unwrap_or_default()
}
