//! Counting lost packets by their sequence numbers.

use bdisk_protocol::directory::EditionId;

/// A longer jump in the sequence is a restart or a forgery rather than a loss.
const MAX_GAP: u32 = 1 << 24;

#[derive(Clone, Copy, PartialEq, Eq)]
struct PacketId {
    edition: EditionId,
    sequence: u32,
}

/// Counts a packet as lost once 64 later ones have been sent, so that mild reordering is no loss.
#[derive(Default)]
pub struct LossCounter {
    newest: Option<PacketId>,
    /// Bit `n` is set if the packet `n` places before the newest has yet to come.
    outstanding: u64,
}

impl LossCounter {
    /// Starts afresh after a time of not listening. Gives the number of packets that had yet to come.
    pub fn restart(&mut self) -> u64 {
        std::mem::take(self).outstanding.count_ones().into()
    }

    /// Takes `count` packets in a row, up to the sequence number `last`. Gives the number newly counted as lost.
    pub fn on_packets(&mut self, edition: EditionId, last: u32, count: u32) -> u64 {
        let mut lost = 0;
        for following in (0..count).rev() {
            let packet = PacketId {
                edition,
                sequence: last.wrapping_sub(following),
            };
            lost += self.on_packet(packet);
            if self.newest == Some(packet) {
                // The rest of the run leaves no gap, so one shift stands for all of it.
                let before = self.outstanding.count_ones();
                self.outstanding = self.outstanding.unbounded_shl(following);
                self.newest = Some(PacketId {
                    edition,
                    sequence: last,
                });
                return lost + u64::from(before - self.outstanding.count_ones());
            }
        }
        lost
    }

    fn on_packet(&mut self, packet: PacketId) -> u64 {
        if let Some(newest) = self.newest
            && newest.edition == packet.edition
        {
            let behind = newest.sequence.wrapping_sub(packet.sequence);
            if behind < MAX_GAP {
                self.outstanding &= !1u64.unbounded_shl(behind);
                return 0;
            }
            let ahead = packet.sequence.wrapping_sub(newest.sequence);
            if ahead < MAX_GAP {
                // The skipped packets join the window. Whatever does not fit in it any more is lost.
                let missing = u64::from(self.outstanding.count_ones() + ahead - 1);
                let skipped = !u64::MAX.unbounded_shl(ahead) & !1;
                self.outstanding = self.outstanding.unbounded_shl(ahead) | skipped;
                self.newest = Some(packet);
                return missing - u64::from(self.outstanding.count_ones());
            }
        }
        self.newest = Some(packet);
        self.outstanding = 0;
        0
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
            .map(|sequence| counter.on_packets(Version(1).edition(), sequence, 1))
            .sum()
    }

    #[test]
    fn gaps_count_and_reordering_and_duplicates_do_not() {
        assert_eq!(lost([1, 3, 2, 2, 4].into_iter().chain(5..200)), 0);
        assert_eq!(lost([1, 4, 1004].into_iter().chain(1005..1200)), 1001);
        assert_eq!(lost([1, 1 << 30].into_iter().chain(2..200)), 0);
    }
}
