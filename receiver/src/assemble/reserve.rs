//! How many symbols of a page to keep against loss, so that one more airing completes it.
//!
//! Symbols never go stale. A *reserve* of a few from earlier airings makes up for those that the next one loses.

/// Losses are summed over this many packets, so that a burst shows in their variance.
const WINDOW: u64 = 64;
/// The estimate reflects about this many of the last packets.
const HORIZON: f64 = 30_000.0;
/// A longer gap is an outage, against which no reserve helps.
const MAX_BURST: u64 = 1000;
/// A reserve covers the mean shortfall of an airing and this many standard deviations.
/// It starts at the last margin, and steps down where memory is short.
const MARGINS: [f64; 3] = [1.3, 2.5, 4.5];
/// A page whose airing falls short less often than this gets no reserve.
const MIN_RISK: f64 = 0.002;

/// The mean and the variance of the link's loss.
#[derive(Default)]
pub(crate) struct LossEstimate {
    window_lost: u64,
    window_sent: u64,
    /// Sums over the closed windows, in which older windows count less.
    lost: f64,
    sent: f64,
    squared_deviations: f64,
}

/// What a reserve's size depends on, of one page.
pub(crate) struct Airing {
    /// The symbols that decode the page.
    pub(crate) needed: u32,
    /// The symbols in one airing.
    pub(crate) sent: u32,
    pub(crate) symbol_len: usize,
    /// The wait that it causes if an airing falls short: the page's share of the requests times its period.
    pub(crate) cost: f64,
}

/// One size of reserve.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Level {
    pub(crate) symbols: u32,
    /// The wait that this level saves over the one below, for each byte more.
    pub(crate) worth: f64,
}

/// The sizes that a page's reserve may have, the smallest first.
pub(crate) type Levels = [Level; MARGINS.len()];

impl LossEstimate {
    pub(crate) fn note(&mut self, arrived: u32, lost: u64) {
        let lost = if lost > MAX_BURST { 0 } else { lost };
        self.window_lost += lost;
        self.window_sent += lost + u64::from(arrived);
        if self.window_sent >= WINDOW {
            self.close_window();
        }
    }

    fn close_window(&mut self) {
        let lost = std::mem::take(&mut self.window_lost) as f64;
        let sent = std::mem::take(&mut self.window_sent) as f64;
        let decay = HORIZON / (HORIZON + sent);
        self.lost = decay * self.lost + lost;
        self.sent = decay * self.sent + sent;
        let deviation = lost - sent * self.lost / self.sent;
        self.squared_deviations = decay * self.squared_deviations + deviation.powi(2);
    }

    /// Whether next to nothing has been lost lately.
    pub(crate) fn is_clean(&self) -> bool {
        self.lost < 1.0
    }

    /// The reserves that would pay for a page, if any would.
    pub(crate) fn levels(&self, airing: &Airing) -> Option<Levels> {
        let sent = f64::from(airing.sent);
        let shortfall = f64::from(airing.needed) - 0.5 - sent * (1.0 - self.lost / self.sent);
        let deviation = (sent * self.squared_deviations / self.sent).sqrt().max(0.3);
        // The chance that an airing falls short in spite of a reserve. A logistic curve is near
        // the normal distribution, with the heavier tail that bursts give.
        let risk =
            |symbols: u32| 1.0 / (1.0 + (1.7 * (f64::from(symbols) - shortfall) / deviation).exp());
        let pays = risk(0) > MIN_RISK && airing.needed > 1;
        if !pays {
            return None;
        }
        let mut levels = Levels::default();
        let mut below = Level {
            symbols: 0,
            worth: f64::MAX,
        };
        for (level, margin) in levels.iter_mut().zip(MARGINS) {
            // A reserve of a whole page would be a larger cache in disguise.
            let symbols =
                ((shortfall + margin * deviation).ceil() as u32).clamp(1, airing.needed - 1);
            if symbols > below.symbols {
                let saved = airing.cost * (risk(below.symbols) - risk(symbols));
                let more_len = f64::from(symbols - below.symbols) * airing.symbol_len as f64;
                below = Level {
                    symbols,
                    worth: (saved / more_len).min(below.worth),
                };
            }
            *level = below;
        }
        Some(levels)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reserve(burst: u64, every: u32) -> Option<u32> {
        let mut estimate = LossEstimate::default();
        for packet in 0..50_000u32 {
            let is_hit = packet
                .wrapping_mul(2_654_435_761)
                .rotate_left(13)
                .wrapping_mul(2_654_435_761)
                / 1024
                % every
                == 0;
            estimate.note(1, if is_hit { burst } else { 0 });
        }
        if estimate.is_clean() {
            return None;
        }
        let airing = Airing {
            needed: 366,
            sent: 375,
            symbol_len: 1400,
            cost: 1.0,
        };
        Some(estimate.levels(&airing)?[1].symbols)
    }

    #[test]
    fn the_reserve_grows_with_the_loss_and_its_bursts_and_an_outage_asks_for_none() {
        let [light, heavy, bursty] =
            [(1, 19), (1, 4), (10, 190)].map(|(burst, every)| reserve(burst, every).unwrap());
        assert!(
            (12..30).contains(&light) && (67..100).contains(&heavy) && bursty > light + 10,
            "{light} {heavy} {bursty}"
        );
        assert_eq!([reserve(0, 19), reserve(5000, 5000)], [None, None]);
    }
}
