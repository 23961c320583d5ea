//! MAD (Su and Tassiulas, as given by Liberatore 2001, section 6.1), for uneven lengths.
//!
//! It always sends the item with the largest `age^2 * probability / length`. Each item then comes
//! round at nearly even gaps, proportional to `sqrt(length / probability)`: the square-root law.

use bdisk_protocol::PageNo;

use super::tournament::Tournament;
use super::{Item, MAX_SLOTS, first_near_best, flat};

/// The cycles tried, in periods of the coldest item. Longer ones round the periods more finely.
const CYCLE_MULTIPLES: [f64; 6] = [0.7, 1.0, 1.4, 2.0, 3.0, 4.0];
/// No period exceeds this many flat cycles, however unlikely its item.
const LONGEST_PERIOD: f64 = 64.0;

/// The endless sequence of MAD's choices, as indexes of items.
pub struct Mad {
    tournament: Tournament,
    lengths: Vec<i64>,
    now: i64,
}

impl Mad {
    /// Starts at time 0, with every item last sent at -1. There must be an item.
    pub fn new(items: &[Item]) -> Mad {
        Mad {
            tournament: Tournament::new(
                items.iter().map(Item::ideal_frequency).collect(),
                vec![-1; items.len()],
            ),
            lengths: items.iter().map(|item| item.air_length() as i64).collect(),
            now: 0,
        }
    }
}

impl Iterator for Mad {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let item = self.tournament.most_urgent(self.now);
        self.tournament.mark_sent(item, self.now);
        self.now += self.lengths[item];
        Some(item)
    }
}

/// MAD cut to a cycle that repeats with hardly a seam.
pub(super) fn cycle(items: &[Item]) -> Vec<PageNo> {
    let flat = flat::cycle(items);
    let periods = ideal_periods(items);
    let longest = periods.iter().copied().fold(0.0, f64::max);
    let slots_per_air: f64 = items
        .iter()
        .zip(&periods)
        .map(|(item, period)| item.pieces.len() as f64 / period)
        .sum();
    // Every slot is directory that a new client has to wait for.
    let slot_budget = (64 * flat.len()).clamp(4096, MAX_SLOTS / 2) as f64;
    let mut lengths = CYCLE_MULTIPLES
        .map(|multiple| (longest * multiple).min(slot_budget / slots_per_air))
        .to_vec();
    lengths.dedup();
    let cycles = lengths
        .into_iter()
        .map(|length| Run::new(items, &periods, length).cycle());
    first_near_best(items, std::iter::once(flat).chain(cycles))
}

fn ideal_periods(items: &[Item]) -> Vec<f64> {
    let flat_length: f64 = items.iter().map(|item| item.air_length() as f64).sum();
    let roots: f64 = items
        .iter()
        .map(|item| item.ideal_frequency() * item.air_length() as f64)
        .sum();
    items
        .iter()
        .map(|item| (roots / item.ideal_frequency()).min(LONGEST_PERIOD * flat_length))
        .collect()
}

/// MAD with every period a whole fraction of one cycle, so that a cycle ends much as it began.
struct Run<'a> {
    items: &'a [Item],
    lengths: Vec<f64>,
    periods: Vec<f64>,
    cycle_length: f64,
    tournament: Tournament,
    now: i64,
    slots: Vec<PageNo>,
    aired: Vec<bool>,
}

impl<'a> Run<'a> {
    fn new(items: &'a [Item], ideal_periods: &[f64], about: f64) -> Run<'a> {
        // n airings beat n + 1 up to the geometric mean of the two.
        let round = |ideal: f64| ((0.25 + ideal * ideal).sqrt() - 0.5).ceil().max(1.0);
        let counts: Vec<f64> = ideal_periods
            .iter()
            .map(|period| round(about / period))
            .collect();
        let lengths: Vec<f64> = items.iter().map(|item| item.air_length() as f64).collect();
        let cycle_length: f64 = counts
            .iter()
            .zip(&lengths)
            .map(|(count, length)| count * length)
            .sum();
        let periods: Vec<f64> = counts.iter().map(|count| cycle_length / count).collect();
        // Golden-ratio phases spread any group of items evenly over their period.
        let phase = |index: usize| (index as f64 * 0.618_033_988_749_895).fract();
        let last_sent = periods
            .iter()
            .enumerate()
            .map(|(index, period)| ((phase(index) - 1.0) * period) as i64);
        Run {
            tournament: Tournament::new(
                periods.iter().map(|period| period.recip()).collect(),
                last_sent.collect(),
            ),
            aired: vec![false; items.len()],
            slots: Vec::new(),
            now: 0,
            items,
            lengths,
            periods,
            cycle_length,
        }
    }

    fn cycle(mut self) -> Vec<PageNo> {
        // The first round only lets the items settle around one another.
        self.round();
        self.round();
        self.slots
    }

    fn round(&mut self) {
        self.slots.clear();
        self.aired.fill(false);
        let end = self.now as f64 + self.cycle_length;
        let mut unaired: f64 = self.lengths.iter().sum();
        let mut unaired_items = self.items.len();
        // A round lasts one cycle, or up to half as long again until every item has aired.
        while unaired_items > 0 || (self.now as f64) < end {
            let item = self.tournament.most_urgent(self.now);
            let overrun = self.now as f64 + unaired - end;
            if overrun > self.cycle_length / 2.0
                || (unaired_items == 0 && overrun + self.lengths[item] / 2.0 > 0.0)
            {
                break;
            }
            for sent in self.send_with_cuts(item) {
                if !std::mem::replace(&mut self.aired[sent], true) {
                    unaired -= self.lengths[sent];
                    unaired_items -= 1;
                }
            }
        }
        for item in 0..self.items.len() {
            if !self.aired[item] {
                self.send_with_cuts(item);
            }
        }
    }

    /// Sends an item, letting hot ones in between its pieces, and gives all that were sent.
    fn send_with_cuts(&mut self, item: usize) -> Vec<usize> {
        let mut sent = vec![item];
        self.tournament.mark_sent(item, self.now);
        let mut remaining = self.lengths[item];
        for piece in &self.items[item].pieces {
            self.slots.push(piece.page);
            self.now += i64::from(piece.air_length);
            remaining -= f64::from(piece.air_length);
            while let Some(hot) = self.cutter(item, remaining) {
                self.tournament.mark_sent(hot, self.now);
                self.slots.extend(self.items[hot].pages());
                self.now += self.lengths[hot] as i64;
                sent.push(hot);
            }
        }
        sent
    }

    /// An item that is due, and whose requests would lose more by waiting for the `remaining` part of
    /// `large` than those for `large` lose by letting it in.
    fn cutter(&mut self, large: usize, remaining: f64) -> Option<usize> {
        if remaining <= 0.0 {
            return None;
        }
        let hot = self.tournament.most_urgent(self.now);
        let (age, period) = (self.tournament.age(hot, self.now), self.periods[hot]);
        let harm_of_waiting = remaining * (age + remaining / 2.0) / (period * period);
        let harm_of_cutting = self.lengths[large] / self.periods[large];
        (hot != large && age >= period && harm_of_waiting > harm_of_cutting).then_some(hot)
    }
}
