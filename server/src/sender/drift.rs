//! Letting the cycle drift against the clock, so that no periodic outage hits the same pages for good.
//!
//! The program's order and positions must stay as announced. So it is the directory's share of the air that
//! rises and falls, for ever longer at a time, and the pages air that much later or sooner.

/// How far the pages should move in one cycle, and the least and most that this may be of the cycle.
const SECONDS_PER_CYCLE: f64 = 0.25;
const SHARES_OF_CYCLE: (f64, f64) = (0.0015, 0.016);
/// The shortest stretch of either share, in cycles. It is no simple fraction, so that the turns fall anywhere.
const SHORTEST_STRETCH: f64 = 2.618;

/// How much the directory's share should lie above and below its mean.
pub(crate) fn swing(cycle_seconds: f64, is_fast: bool) -> f64 {
    // A fast link cannot afford so many small packets.
    let wanted = if is_fast {
        0.0
    } else {
        SECONDS_PER_CYCLE / cycle_seconds
    };
    wanted.clamp(SHARES_OF_CYCLE.0, SHARES_OF_CYCLE.1)
}

#[derive(Clone, Copy, Default)]
pub(super) struct Drift {
    stretches: u64,
    /// The link's bytes at which the last of them ends.
    end: f64,
}

impl Drift {
    /// 1 or -1 after so many bytes. The stretches last 1, 1, 2, 2, 1, 1, 4, 4, 1, 1, ... times the shortest.
    pub(super) fn direction(&mut self, sent: u64, cycle_bytes: impl Fn() -> f64) -> f64 {
        while sent as f64 >= self.end {
            self.stretches += 1;
            let doublings = self.stretches.div_ceil(2).trailing_zeros();
            self.end += SHORTEST_STRETCH * f64::from(doublings).exp2() * cycle_bytes();
        }
        if self.stretches % 2 == 1 { 1.0 } else { -1.0 }
    }
}
