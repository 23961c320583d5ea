//! Noticing that less leaves the host than `--rate` says.
//!
//! A slow link either blocks the sender, or its queue drops packets without an error. The first
//! shows in what was sent, and the second in the interface's own counter.

use std::time::Duration;

use bdisk_protocol::Rate;

/// Some drivers update their counters only every two seconds. This is a multiple of that.
const WINDOW: Duration = Duration::from_secs(4);
const LEAST_SHARE: f64 = 0.9;

/// Running totals at one moment.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) time: Duration,
    /// The air that has been used up, headers included.
    pub(super) link_bytes: u64,
    /// What the kernel took, without headers: it counts those once for a whole batch.
    pub(super) payload_bytes: u64,
    pub(super) interface_bytes: Option<u64>,
}

pub(super) struct Throughput {
    rate: Rate,
    /// A packet may fall on either side of a window's end.
    packet_len: f64,
    start: Option<Totals>,
    was_low: bool,
    shortfall: Option<f64>,
}

impl Throughput {
    pub(super) fn new(rate: Rate, mtu: u16) -> Throughput {
        Throughput {
            rate,
            packet_len: mtu.into(),
            start: None,
            was_low: false,
            shortfall: None,
        }
    }

    /// Starts afresh, as after a fault of another kind.
    pub(super) fn reset(&mut self) {
        (self.start, self.was_low, self.shortfall) = (None, false, None);
    }

    /// The share of the rate that got out, once it has been low twice in a row and until it is not.
    pub(super) fn shortfall(&mut self, now: Totals) -> Option<f64> {
        let start = *self.start.get_or_insert(now);
        if now.time - start.time >= WINDOW {
            let share = |got: u64, of: f64| (got as f64 / (of - self.packet_len).max(0.0)).min(1.0);
            let due = self.rate.bytes_per_second() * (now.time - start.time).as_secs_f64();
            let taken = (now.payload_bytes - start.payload_bytes) as f64;
            let carried = now.interface_bytes.zip(start.interface_bytes);
            let carried = carried.and_then(|(now, start)| now.checked_sub(start));
            let share = share(now.link_bytes - start.link_bytes, due)
                * carried.map_or(1.0, |bytes| share(bytes, taken));
            let is_low = share < LEAST_SHARE;
            self.shortfall = (is_low && self.was_low).then(|| self.shortfall.unwrap_or(share));
            (self.start, self.was_low) = (Some(now), is_low);
        }
        self.shortfall
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The shortfall in each of 20 seconds, given the bytes sent and carried by then.
    fn shortfalls(bits: u64, totals: impl Fn(u64) -> (u64, u64)) -> Vec<Option<u64>> {
        let mut throughput = Throughput::new(Rate::from_bits_per_second(bits).unwrap(), 1500);
        let look = |second| {
            let (sent, carried) = totals(second);
            let share = throughput.shortfall(Totals {
                time: Duration::from_secs(second),
                link_bytes: sent,
                payload_bytes: sent,
                interface_bytes: Some(carried),
            });
            share.map(|share| (share * 100.0) as u64)
        };
        (0..20).map(look).collect()
    }

    #[test]
    fn a_link_that_blocks_or_drops_is_noticed_until_it_recovers() {
        let full = |second| 1_000_000 * second;
        let slow = |second: u64| full(second) - 750_000 * second.min(12);
        let expected = [vec![None; 8], vec![Some(25); 8], vec![None; 4]].concat();
        assert_eq!(shortfalls(8_000_000, |at| (slow(at), slow(at))), expected);
        assert_eq!(shortfalls(8_000_000, |at| (full(at), slow(at))), expected);
    }

    #[test]
    fn a_pause_a_lazy_counter_and_rare_packets_are_no_fault() {
        let paused = |second: u64| 1_000_000 * (second + 5 - second.clamp(5, 7));
        let rare = |second| 1500 * (second / 12);
        assert_eq!(
            shortfalls(8_000_000, |at| (paused(at), paused(at / 2 * 2))),
            [None; 20]
        );
        assert_eq!(
            shortfalls(1000, |at| (rare(at), rare(at.max(1) - 1))),
            [None; 20]
        );
    }
}
