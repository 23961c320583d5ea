//! Counting lost packets by their sequence numbers.

use bdisk_protocol::directory::EditionId;

/// A longer jump is a restart or a forgery rather than a loss.
const LONGEST_GAP: u32 = 1 << 24;

/// A packet counts as lost once 64 later ones have been sent, so mild reordering is no loss.
#[derive(Default)]
pub(crate) struct LossCounter {
    newest: Option<(EditionId, u32)>,
    /// Bit `n` is set if the packet `n` before the newest is outstanding.
    outstanding: u64,
}

impl LossCounter {
    /// Starts afresh after a time of not listening, and gives the packets that were outstanding.
    pub(crate) fn restart(&mut self) -> u64 {
        std::mem::take(self).outstanding.count_ones().into()
    }

    /// Takes `count` packets in a row, up to `last`. Gives the number newly counted as lost.
    pub(crate) fn on_packets(&mut self, edition: EditionId, last: u32, count: u32) -> u64 {
        let mut lost = 0;
        for rest in (0..count).rev() {
            lost += self.on_packet(edition, last.wrapping_sub(rest));
            if self.newest == Some((edition, last.wrapping_sub(rest))) {
                let before = self.outstanding.count_ones();
                (self.newest, self.outstanding) =
                    (Some((edition, last)), self.outstanding.unbounded_shl(rest));
                return lost + u64::from(before - self.outstanding.count_ones());
            }
        }
        lost
    }

    fn on_packet(&mut self, edition: EditionId, sequence: u32) -> u64 {
        let newest = self
            .newest
            .filter(|&(known, _)| known == edition)
            .map(|(_, newest)| newest);
        match newest.map(|newest| (sequence.wrapping_sub(newest), newest.wrapping_sub(sequence))) {
            Some((_, behind @ ..LONGEST_GAP)) => {
                self.outstanding &= !1u64.unbounded_shl(behind);
                0
            }
            Some((ahead @ ..LONGEST_GAP, _)) => {
                let before = u64::from(self.outstanding.count_ones() + ahead - 1);
                let skipped = !u64::MAX.unbounded_shl(ahead) & !1;
                self.outstanding = self.outstanding.unbounded_shl(ahead) | skipped;
                self.newest = Some((edition, sequence));
                before - u64::from(self.outstanding.count_ones())
            }
            _ => {
                *self = LossCounter {
                    newest: Some((edition, sequence)),
                    outstanding: 0,
                };
                0
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bdisk_protocol::directory::Version;

    use super::*;

    fn lost(sequences: impl IntoIterator<Item = u32>) -> u64 {
        let mut counter = LossCounter::default();
        let near_the_wrap = sequences
            .into_iter()
            .map(|sequence| sequence.wrapping_sub(50));
        near_the_wrap
            .map(|sequence| counter.on_packet(Version(1).edition(), sequence))
            .sum()
    }

    #[test]
    fn gaps_count_and_reordering_and_duplicates_do_not() {
        assert_eq!(lost([1, 3, 2, 2, 4].into_iter().chain(5..200)), 0);
        assert_eq!(lost([1, 4, 1004].into_iter().chain(1005..1200)), 1001);
        assert_eq!(lost([1, 1 << 30].into_iter().chain(2..200)), 0);
    }
}
