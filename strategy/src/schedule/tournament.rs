//! Finds the most overdue item without looking at all of them.
//!
//! An item's urgency is its age times its own slope. In this kinetic tournament each match
//! remembers how long its result is sure to hold, so a step replays only a few matches.

/// Urgencies this close count as equal, so that rounding does not decide a tie.
const TIE: f64 = 1e-12;

#[derive(Clone, Copy)]
struct Match {
    winner: usize,
    /// The first time at which this match, or one below it, may have another winner.
    expires: i64,
}

pub(super) struct Tournament {
    slopes: Vec<f64>,
    last_sent: Vec<i64>,
    /// A binary tree with its root at 1, and item `i` at `slopes.len() + i`.
    matches: Vec<Match>,
}

impl Tournament {
    /// Takes one slope and one time of last airing per item; there must be an item.
    pub(super) fn new(slopes: Vec<f64>, last_sent: Vec<i64>) -> Tournament {
        let unplayed = Match {
            winner: 0,
            expires: i64::MIN,
        };
        let mut matches = vec![unplayed; slopes.len()];
        matches.extend((0..slopes.len()).map(|winner| Match {
            winner,
            expires: i64::MAX,
        }));
        Tournament {
            slopes,
            last_sent,
            matches,
        }
    }

    /// The item with the highest urgency, the lowest of equals. Time must not go back.
    pub(super) fn most_urgent(&mut self, now: i64) -> usize {
        self.replay(1, now);
        self.matches[1].winner
    }

    pub(super) fn age(&self, item: usize, now: i64) -> f64 {
        (now - self.last_sent[item]) as f64
    }

    pub(super) fn mark_sent(&mut self, item: usize, now: i64) {
        self.last_sent[item] = now;
        let mut node = (self.slopes.len() + item) / 2;
        while node > 0 {
            self.matches[node].expires = i64::MIN;
            node /= 2;
        }
    }

    fn replay(&mut self, node: usize, now: i64) {
        if self.matches[node].expires > now {
            return;
        }
        self.replay(2 * node, now);
        self.replay(2 * node + 1, now);
        let (left, right) = (self.matches[2 * node], self.matches[2 * node + 1]);
        let (low, high) = (left.winner.min(right.winner), left.winner.max(right.winner));
        let urgency = |item: usize| self.slopes[item] * self.age(item, now);
        let (winner, loser) = if urgency(high) > urgency(low) * (1.0 + TIE) {
            (high, low)
        } else {
            (low, high)
        };
        let closing_speed = self.slopes[loser] - self.slopes[winner];
        let lead = urgency(winner) - urgency(loser) * (1.0 + 2.0 * TIE);
        let holds_for = if closing_speed > 0.0 {
            ((lead / closing_speed) as i64).max(1)
        } else {
            i64::MAX
        };
        let expires = now
            .saturating_add(holds_for)
            .min(left.expires)
            .min(right.expires);
        self.matches[node] = Match { winner, expires };
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_winner_is_the_one_a_scan_finds(items in prop::collection::vec((0i64..9, 1i64..20), 1..30)) {
            let mut last_sent = vec![-1; items.len()];
            let slopes = items.iter().map(|item| item.0 as f64 / 7.0).collect();
            let mut tournament = Tournament::new(slopes, last_sent.clone());
            let mut now = 0;
            for _ in 0..200 {
                let scanned = (0..items.len()).min_by_key(|&i| -items[i].0 * (now - last_sent[i])).unwrap();
                prop_assert_eq!(tournament.most_urgent(now), scanned);
                tournament.mark_sent(scanned, now);
                last_sent[scanned] = now;
                now += items[scanned].1;
            }
        }
    }
}
