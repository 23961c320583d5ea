//! Pages in order of the expected wait that holding them saves, per byte.
//!
//! Each saving falls at its own speed as the page's next airing nears. In this kinetic tournament
//! each match remembers how long its result is sure to hold, so a step replays only a few.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use bdisk_protocol::{AirTime, PageNo};

use crate::Air;

/// Savings this close count as equal, so that rounding does not decide a tie.
const TIE: f64 = 1e-12;
const NEVER: AirTime = AirTime(u64::MAX);

/// How a policy values a page.
#[derive(Clone, Copy)]
pub(super) struct Valuation {
    /// The share of its own airing that counts as part of a page's wait.
    pub(super) airing_share: f64,
    /// Given a page and its next start: of equal savings, the lowest goes first.
    pub(super) tie_break: fn(PageNo, AirTime) -> u64,
}

/// What holding one page saves at one instant.
#[derive(Clone, Copy)]
pub(super) struct Saving {
    per_byte: f64,
    tie_break: u64,
}

impl Saving {
    /// Whether this is the smaller by more than rounding.
    pub(super) fn is_below(self, other: Saving) -> bool {
        self.per_byte * (1.0 + TIE) < other.per_byte
    }

    /// Whether this is the smaller, or loses the tie.
    pub(super) fn goes_before(self, other: Saving) -> bool {
        self.is_below(other) || (!other.is_below(self) && self.tie_break < other.tie_break)
    }
}

#[derive(Clone, Copy)]
struct Entry {
    page: PageNo,
    /// Probability per byte: the speed at which the saving falls.
    slope: f64,
    start: AirTime,
    wait_after_start: f64,
    tie_break: u64,
}

impl Entry {
    fn new(page: PageNo, valuation: Valuation, air: Air) -> Entry {
        let start = air.next_start(page);
        Entry {
            page,
            slope: air.broadcast.probability(page) / air.size(page) as f64,
            start,
            wait_after_start: valuation.airing_share * air.broadcast.air_length(page) as f64,
            tie_break: (valuation.tie_break)(page, start),
        }
    }

    fn saving(&self, now: AirTime) -> Saving {
        Saving {
            per_byte: self.slope * ((self.start - now) as f64 + self.wait_after_start),
            tie_break: self.tie_break,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Match {
    /// The seat with the least saving below this match.
    least: Option<usize>,
    /// The result holds before this time; 0 marks a match that must be replayed.
    expires: AirTime,
}

pub(super) struct Savings {
    valuation: Valuation,
    /// Their number is a power of two.
    seats: Vec<Option<Entry>>,
    free_seats: Vec<usize>,
    seat_of_page: Vec<Option<u32>>,
    /// A binary tree with its root at 1, and seat `i` at `seats.len() + i`.
    matches: Vec<Match>,
    latest: AirTime,
}

impl Savings {
    pub(super) fn new(valuation: Valuation, page_count: usize) -> Savings {
        Savings {
            valuation,
            seats: vec![None],
            free_seats: vec![0],
            seat_of_page: vec![None; page_count],
            matches: vec![Match::default(); 2],
            latest: AirTime(0),
        }
    }

    /// The saving of any page, held or not.
    pub(super) fn of(&self, page: PageNo, air: Air) -> Saving {
        Entry::new(page, self.valuation, air).saving(air.now)
    }

    pub(super) fn insert(&mut self, page: PageNo, air: Air) {
        self.move_to(air);
        let seat = self.free_seats.pop().unwrap_or_else(|| self.add_seats());
        self.seat_of_page[page.index()] = Some(seat as u32);
        self.reseat(seat, Some(Entry::new(page, self.valuation, air)));
    }

    pub(super) fn remove(&mut self, page: PageNo) {
        if let Some(seat) = self.seat_of_page[page.index()].take() {
            self.reseat(seat as usize, None);
            self.free_seats.push(seat as usize);
        }
    }

    /// The pages, from the least saving to the most.
    pub(super) fn least_first(&mut self, air: Air) -> impl Iterator<Item = (Saving, PageNo)> {
        self.move_to(air);
        self.replay(1, air);
        let this = &*self;
        let mut runners_up = BinaryHeap::new();
        let mut last: Option<Branch> = None;
        std::iter::from_fn(move || {
            let next = match &last {
                None => this.branch(1, air.now),
                Some(branch) => {
                    let mut node = this.seats.len() + branch.seat;
                    while node != branch.root {
                        runners_up.extend(this.branch(node ^ 1, air.now));
                        node /= 2;
                    }
                    runners_up.pop()
                }
            };
            let branch = last.insert(next?);
            Some((branch.saving, this.seats[branch.seat]?.page))
        })
    }

    fn branch(&self, root: usize, now: AirTime) -> Option<Branch> {
        let seat = self.matches[root].least?;
        let saving = self.seats[seat]?.saving(now);
        Some(Branch { saving, root, seat })
    }

    /// Doubles the seats, and gives one of the new ones.
    fn add_seats(&mut self) -> usize {
        let count = self.seats.len();
        self.seats.resize(2 * count, None);
        self.free_seats.extend(count + 1..2 * count);
        self.matches = vec![Match::default(); 4 * count];
        count
    }

    fn reseat(&mut self, seat: usize, entry: Option<Entry>) {
        self.seats[seat] = entry;
        let mut node = self.seats.len() + seat;
        while node > 0 {
            self.matches[node].expires = AirTime(0);
            node /= 2;
        }
    }

    /// Going back in time costs a pass over all pages.
    fn move_to(&mut self, air: Air) {
        if air.now < self.latest {
            for entry in self.seats.iter_mut().flatten() {
                *entry = Entry::new(entry.page, self.valuation, air);
            }
            self.matches.fill(Match::default());
        }
        self.latest = air.now;
    }

    fn replay(&mut self, node: usize, air: Air) {
        if self.matches[node].expires > air.now {
            return;
        }
        self.matches[node] = match node.checked_sub(self.seats.len()) {
            Some(seat) => self.refresh(seat, air),
            None => {
                self.replay(2 * node, air);
                self.replay(2 * node + 1, air);
                self.play(self.matches[2 * node], self.matches[2 * node + 1], air.now)
            }
        };
    }

    fn refresh(&mut self, seat: usize, air: Air) -> Match {
        let Some(entry) = &mut self.seats[seat] else {
            return Match {
                least: None,
                expires: NEVER,
            };
        };
        if entry.start < air.now {
            *entry = Entry::new(entry.page, self.valuation, air);
        }
        Match {
            least: Some(seat),
            expires: entry.start + 1,
        }
    }

    fn play(&self, left: Match, right: Match, now: AirTime) -> Match {
        let expires = left.expires.min(right.expires);
        let entry = |side: Match| self.seats[side.least?].as_ref();
        let (Some(a), Some(b)) = (entry(left), entry(right)) else {
            let least = left.least.or(right.least);
            return Match { least, expires };
        };
        let (least, low, high) = if b.saving(now).goes_before(a.saving(now)) {
            (right.least, b, a)
        } else {
            (left.least, a, b)
        };
        let lead = high.saving(now).per_byte - low.saving(now).per_byte * (1.0 + 2.0 * TIE);
        let closing_speed = high.slope - low.slope;
        let overtaken = if closing_speed > 0.0 {
            now + ((lead / closing_speed) as u64).max(1)
        } else {
            NEVER
        };
        Match {
            least,
            expires: expires.min(overtaken),
        }
    }
}

/// A part of the tree, and the least page in it. A heap gives the least of these first.
struct Branch {
    saving: Saving,
    root: usize,
    seat: usize,
}

impl Ord for Branch {
    fn cmp(&self, other: &Branch) -> Ordering {
        let (own, other) = (self.saving, other.saving);
        (other.per_byte.total_cmp(&own.per_byte)).then(other.tie_break.cmp(&own.tie_break))
    }
}

impl PartialOrd for Branch {
    fn partial_cmp(&self, other: &Branch) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Branch {
    fn eq(&self, other: &Branch) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Branch {}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use bdisk_protocol::Timetable;
    use proptest::prelude::*;

    use super::*;
    use crate::{Listing, PageFacts};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_order_is_the_one_a_sort_gives(
            pages in prop::collection::vec((0u32..6, 0u32..3), 12),
            repeats in prop::collection::vec(0u32..12, 0..12),
            steps in prop::collection::vec(((0u32..12).prop_map(PageNo), -2i64..9), 80),
        ) {
            // Sizes are powers of two, so that equal savings are exactly equal.
            let cycle: Vec<_> = (0..12).chain(repeats).map(PageNo).collect();
            let facts = |&(weight, size): &(u32, u32)| PageFacts { size: 1 << size, probability: weight.into(), parent: None, siblings: 0 };
            let broadcast = &Listing {
                timetable: Timetable::new(&[], &cycle, pages.iter().map(|page| 1 << page.1).collect()).unwrap(),
                pages: pages.iter().map(facts).collect(),
            };
            let mut savings = Savings::new(Valuation { airing_share: 0.5, tie_break: |page, _| page.0.into() }, 12);
            let (mut held, mut now) = (BTreeSet::new(), 0u64);
            for (page, step) in steps {
                now = now.saturating_add_signed(step);
                let air = Air { broadcast, now: AirTime(now) };
                if held.insert(page) {
                    savings.insert(page, air);
                } else {
                    held.remove(&page);
                    savings.remove(page);
                }
                let mut sorted: Vec<_> = held.iter().copied().collect();
                sorted.sort_by_key(|&page| savings.of(page, air).per_byte.to_bits());
                prop_assert_eq!(savings.least_first(air).map(|(_, page)| page).collect::<Vec<_>>(), sorted);
            }
        }
    }
}
