//! When the next batch may go.

use std::time::Duration;

use bdisk_protocol::Rate;

/// Time lost beyond this, as in a pause, is given up. It is 1% of ten seconds.
const LONGEST_DEBT: Duration = Duration::from_millis(100);
/// A shorter delay is made up at this multiple of the rate.
const CATCH_UP_SPEED: f64 = 1.25;
/// Timers wake a little late, which must not count against catching up.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// Keeps the mean rate exact, and never sends a burst. Times count from any fixed instant.
pub(crate) struct Pacer {
    rate: Rate,
    /// When the next batch is due at the exact rate.
    due: Duration,
    /// The earliest it may go while catching up.
    earliest: Duration,
}

impl Pacer {
    pub(crate) fn new(rate: Rate) -> Pacer {
        Pacer {
            rate,
            due: Duration::ZERO,
            earliest: Duration::ZERO,
        }
    }

    pub(crate) fn ready_at(&self) -> Duration {
        self.due.max(self.earliest)
    }

    pub(crate) fn on_sent(&mut self, now: Duration, link_bytes: u64) {
        let air = Duration::from_secs_f64(link_bytes as f64 / self.rate.bytes_per_second());
        if now > self.due + LONGEST_DEBT {
            self.due = now;
        }
        self.due += air;
        self.earliest =
            self.earliest.max(now.saturating_sub(TIMER_SLACK)) + air.div_f64(CATCH_UP_SPEED);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times in seconds of 1,000-byte batches at 1 MB/s, when timers wake `late`.
    fn send_times(late: impl Fn(usize) -> Duration) -> Vec<f64> {
        let mut pacer = Pacer::new(Rate::from_bits_per_second(8_000_000).unwrap());
        let mut now = Duration::ZERO;
        let send = |index| {
            now = now.max(pacer.ready_at()) + late(index);
            pacer.on_sent(now, 1000);
            now.as_secs_f64()
        };
        (0..5001).map(send).collect()
    }

    fn most_within(times: &[f64], seconds: f64) -> usize {
        let counts = times
            .iter()
            .enumerate()
            .map(|(index, start)| times[index..].partition_point(|time| time - start < seconds));
        counts.max().unwrap()
    }

    #[test]
    fn short_delays_are_made_up_gently() {
        let times =
            send_times(|index| Duration::from_micros(if index % 1000 == 1 { 50_000 } else { 200 }));
        assert!((times[5000] - 5.0).abs() < 0.001);
        assert!(most_within(&times, 0.1) <= 129);
    }

    #[test]
    fn a_pause_is_not_made_up() {
        let times = send_times(|index| Duration::from_secs(if index == 100 { 3 } else { 0 }));
        assert!((times[5000] - 8.0).abs() < 0.001);
        assert!(most_within(&times, 0.1) <= 101);
    }
}
