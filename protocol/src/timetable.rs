//! When each page is on air.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::AirTime;

/// A page's number in the directory and the program. It outlives edits of the page's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PageNo(pub u32);

impl PageNo {
    /// The number as an index into a table of pages.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for PageNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Why a program cannot be followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadProgram {
    /// The cycle has no slots.
    #[error("the program is empty")]
    Empty,
    /// A slot names a page that has no air length.
    #[error("the program names page {0}, which does not exist")]
    UnknownPage(PageNo),
}

/// A program laid out in air time: a prelude that airs once, then a cycle that repeats.
#[derive(Clone, Debug)]
pub struct Timetable {
    air_lengths: Vec<u32>,
    prelude: Section,
    cycle: Section,
}

/// A run of slots, indexed by page.
#[derive(Clone, Debug)]
struct Section {
    length: u64,
    /// The offsets of all airings, grouped by page and rising within each group.
    starts: Vec<u64>,
    /// Where each page's group begins in `starts`, and the end of the last.
    groups: Vec<usize>,
}

impl Section {
    fn new(slots: &[PageNo], air_lengths: &[u32]) -> Result<Section, BadProgram> {
        let mut groups = vec![0; air_lengths.len() + 1];
        for &page in slots {
            if air_lengths
                .get(page.index())
                .is_none_or(|&length| length == 0)
            {
                return Err(BadProgram::UnknownPage(page));
            }
            groups[page.index() + 1] += 1;
        }
        for index in 1..groups.len() {
            groups[index] += groups[index - 1];
        }
        let mut next = groups.clone();
        let mut starts = vec![0; slots.len()];
        let mut length = 0;
        for page in slots.iter().map(|page| page.index()) {
            starts[next[page]] = length;
            next[page] += 1;
            length += u64::from(air_lengths[page]);
        }
        Ok(Section {
            length,
            starts,
            groups,
        })
    }

    fn starts_of(&self, page: PageNo) -> &[u64] {
        match self.groups.get(page.index()..=page.index() + 1) {
            Some(&[first, end]) => &self.starts[first..end],
            _ => &[],
        }
    }

    fn first_from(&self, page: PageNo, offset: u64) -> Option<u64> {
        let starts = self.starts_of(page);
        starts
            .get(starts.partition_point(|&start| start < offset))
            .copied()
    }
}

impl Timetable {
    /// Lays out a program. `air_lengths` is indexed by page number; 0 marks a number not in use.
    pub fn new(
        prelude: &[PageNo],
        cycle: &[PageNo],
        air_lengths: Vec<u32>,
    ) -> Result<Timetable, BadProgram> {
        if cycle.is_empty() {
            return Err(BadProgram::Empty);
        }
        Ok(Timetable {
            prelude: Section::new(prelude, &air_lengths)?,
            cycle: Section::new(cycle, &air_lengths)?,
            air_lengths,
        })
    }

    /// The first airing of `page` that starts at `now` or later, if there will be one.
    pub fn next_start(&self, page: PageNo, now: AirTime) -> Option<AirTime> {
        if let Some(start) = self.prelude.first_from(page, now.0) {
            return Some(AirTime(start));
        }
        let into_cycles = now.0.saturating_sub(self.prelude.length);
        let offset = into_cycles % self.cycle.length;
        let start = match self.cycle.first_from(page, offset) {
            Some(start) => start,
            None => self.cycle.length + self.cycle.starts_of(page).first()?,
        };
        Some(AirTime(self.prelude.length) + (into_cycles - offset) + start)
    }

    /// The end of the first airing of `page` that is not over at `now`.
    pub fn next_end(&self, page: PageNo, now: AirTime) -> Option<AirTime> {
        let length = self.air_length(page);
        let earliest = AirTime((now + 1).0.saturating_sub(length));
        Some(self.next_start(page, earliest)? + length)
    }

    /// The air that one airing of `page` takes, or 0 for an unknown page.
    pub fn air_length(&self, page: PageNo) -> u64 {
        self.air_lengths
            .get(page.index())
            .map_or(0, |&length| length.into())
    }

    /// The air that one cycle takes.
    pub fn cycle_length(&self) -> u64 {
        self.cycle.length
    }

    /// The offsets within the cycle at which `page` starts, rising.
    pub fn cycle_starts(&self, page: PageNo) -> &[u64] {
        self.cycle.starts_of(page)
    }

    /// Airings of `page` per unit of air, over the cycle.
    pub fn frequency(&self, page: PageNo) -> f64 {
        self.cycle_starts(page).len() as f64 / self.cycle.length as f64
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_program_with_holes_is_refused() {
        let new = |cycle: &[PageNo]| Timetable::new(&[], cycle, vec![3, 0]).map(|_| ());
        assert_eq!(new(&[]), Err(BadProgram::Empty));
        assert_eq!(new(&[PageNo(1)]), Err(BadProgram::UnknownPage(PageNo(1))));
        assert_eq!(new(&[PageNo(2)]), Err(BadProgram::UnknownPage(PageNo(2))));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn lookups_agree_with_playing_the_program(
            prelude in prop::collection::vec((0u32..5).prop_map(PageNo), 0..4),
            cycle in prop::collection::vec((0u32..5).prop_map(PageNo), 1..12),
            lengths in prop::collection::vec(1u32..9, 5),
            page in (0u32..6).prop_map(PageNo),
            now in 0u64..300,
        ) {
            let mut airings = Vec::new();
            let mut time = 0;
            for &slot in prelude.iter().chain(cycle.iter().cycle()).take(500) {
                let end = time + u64::from(lengths[slot.index()]);
                airings.extend((slot == page).then_some((time, end)));
                time = end;
            }
            let timetable = Timetable::new(&prelude, &cycle, lengths).unwrap();
            let start = airings.iter().find(|airing| airing.0 >= now).map(|airing| AirTime(airing.0));
            let end = airings.iter().find(|airing| airing.1 > now).map(|airing| AirTime(airing.1));
            prop_assert_eq!(timetable.next_start(page, AirTime(now)), start);
            prop_assert_eq!(timetable.next_end(page, AirTime(now)), end);
        }
    }
}
