//! GR1 (as given by Liberatore 2001, section 6.1): every airing is drawn at random.
//!
//! The shares follow the square-root law, as MAD's do, but the uneven gaps double the mean wait.

use bdisk_protocol::PageNo;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::{Item, MAX_SLOTS};

/// A cycle has about this many slots per page. Every slot is directory that a client waits for.
const SLOTS_PER_PAGE: usize = 32;
/// Fixed, so that a restart changes no program.
const CYCLE_SEED: u64 = 1;

/// The endless sequence of GR1's choices, as indexes of items.
pub struct Gr1 {
    /// The running total of the items' shares.
    totals: Vec<f64>,
    rng: ChaCha8Rng,
}

impl Gr1 {
    /// The same seed gives the same sequence. It is empty if no item has a probability.
    pub fn new(items: &[Item], seed: u64) -> Gr1 {
        let totals = items.iter().scan(0.0, |total, item| {
            *total += item.ideal_frequency();
            Some(*total)
        });
        Gr1 {
            totals: totals.collect(),
            rng: ChaCha8Rng::seed_from_u64(seed),
        }
    }
}

impl Iterator for Gr1 {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let point = self.rng.random::<f64>() * self.totals.last()?;
        let item = self.totals.partition_point(|&total| total <= point);
        (item < self.totals.len()).then_some(item)
    }
}

/// A run of draws, with the items that it missed shuffled in.
pub(super) fn cycle(items: &[Item]) -> Vec<PageNo> {
    let pages: usize = items.iter().map(|item| item.pieces.len()).sum();
    let budget = (SLOTS_PER_PAGE * pages).min(MAX_SLOTS / 2);
    let mut draws = Gr1::new(items, CYCLE_SEED);
    let mut missed = vec![true; items.len()];
    let (mut order, mut slots) = (Vec::new(), 0);
    while let Some(item) = draws.next().filter(|_| slots < budget) {
        order.push(item);
        missed[item] = false;
        slots += items[item].pieces.len();
    }
    order.extend((0..items.len()).filter(|&item| missed[item]));
    order.shuffle(&mut draws.rng);
    order.iter().flat_map(|&item| items[item].pages()).collect()
}
