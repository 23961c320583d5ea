//! How many symbols of a page to keep against loss, so that one more airing completes it.
//!
//! Symbols never go stale. A few from earlier airings make up for those that the next one loses.

/// Losses are summed over this many packets, so that a burst shows in their variance.
const WINDOW: u64 = 64;
/// The estimate reflects about this many of the last packets.
const HORIZON: f64 = 30_000.0;
/// A longer gap is an outage, against which no reserve helps.
const LONGEST_BURST: u64 = 1000;
/// A reserve covers the mean shortfall and so many deviations. Where memory is short, it steps down.
const MARGINS: [f64; 3] = [1.3, 2.5, 4.5];
/// A page that falls short less often than this gets none.
const LEAST_RISK: f64 = 0.002;

#[derive(Default)]
pub(super) struct LossEstimate {
    /// Lost and sent, in the window that is open.
    window: (u64, u64),
    lost: f64,
    sent: f64,
    squares: f64,
}

/// One size of reserve.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Level {
    pub(super) symbols: u32,
    /// The wait that it saves over the level below, for each byte more.
    pub(super) worth: f64,
}

/// The smallest first.
pub(super) type Levels = [Level; MARGINS.len()];

impl LossEstimate {
    pub(super) fn note(&mut self, arrived: u32, lost: u64) {
        let lost = if lost > LONGEST_BURST { 0 } else { lost };
        self.window = (
            self.window.0 + lost,
            self.window.1 + lost + u64::from(arrived),
        );
        if self.window.1 >= WINDOW {
            let (lost, sent) = std::mem::take(&mut self.window);
            let (lost, sent) = (lost as f64, sent as f64);
            let kept = HORIZON / (HORIZON + sent);
            (self.lost, self.sent) = (kept * self.lost + lost, kept * self.sent + sent);
            self.squares = kept * self.squares + (lost - sent * self.lost / self.sent).powi(2);
        }
    }

    pub(super) fn is_clean(&self) -> bool {
        self.lost < 1.0
    }

    /// For a page that takes `needed` symbols of `symbol_len` and airs in `sent`, where a shortfall costs `cost`.
    pub(super) fn levels(
        &self,
        (needed, sent): (u32, u32),
        symbol_len: f64,
        cost: f64,
    ) -> Option<Levels> {
        let shortfall = f64::from(needed) - 0.5 - f64::from(sent) * (1.0 - self.lost / self.sent);
        let deviation = (f64::from(sent) * self.squares / self.sent).sqrt().max(0.3);
        // Near the normal distribution, with the heavier tail that bursts give.
        let risk =
            |symbols: u32| 1.0 / (1.0 + (1.7 * (f64::from(symbols) - shortfall) / deviation).exp());
        let mut below = Level {
            symbols: 0,
            worth: f64::MAX,
        };
        // A whole page would be a larger cache in disguise.
        (risk(0) > LEAST_RISK && needed > 1).then(|| {
            MARGINS.map(|margin| {
                let symbols = ((shortfall + margin * deviation).ceil() as u32).clamp(1, needed - 1);
                if symbols > below.symbols {
                    let worth = cost * (risk(below.symbols) - risk(symbols))
                        / (f64::from(symbols - below.symbols) * symbol_len);
                    below = Level {
                        symbols,
                        worth: worth.min(below.worth),
                    };
                }
                below
            })
        })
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
            estimate.note(1, burst * u64::from(is_hit));
        }
        (!estimate.is_clean())
            .then(|| Some(estimate.levels((366, 375), 1400.0, 1.0)?[1].symbols))?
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
