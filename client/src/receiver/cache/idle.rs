//! Whether anybody is reading. Some policies swap pages at every airing, which would wear out a memory card for nobody.

use bdisk_protocol::AirTime;

use super::CurrentDirectory;

/// A client is idle this long after a request, or once it has written so many times its cache's size.
const SECONDS: f64 = 1800.0;
const CACHE_FILLS: u64 = 3;
/// A longer pause is a night or a weekend, and no sign of how readers come.
const LONGEST_USUAL_SECONDS: f64 = 3.0 * 3600.0;
const PAUSE_MARGIN: f64 = 1.25;

#[derive(Default)]
pub(super) struct Activity {
    /// When the last request was made, and the bytes cached since. A client starts idle.
    last: Option<(AirTime, u64)>,
    /// The longest pause between requests since the last night.
    usual_pause_seconds: f64,
}

impl Activity {
    pub(super) fn on_request(&mut self, current: &CurrentDirectory) {
        self.usual_pause_seconds = (self.pause_seconds(current))
            .filter(|&pause| pause <= LONGEST_USUAL_SECONDS)
            .map_or(0.0, |pause| pause.max(self.usual_pause_seconds));
        self.last = Some((current.air().now, 0));
    }

    pub(super) fn on_written(&mut self, len: u32) {
        if let Some((_, written)) = &mut self.last {
            *written += u64::from(len);
        }
    }

    pub(super) fn is_idle(&self, current: &CurrentDirectory, cache_size: u64) -> bool {
        self.pause_seconds(current)
            .is_none_or(|pause| pause > SECONDS)
            || (self.last).is_some_and(|(_, written)| written / CACHE_FILLS > cache_size)
    }

    /// Whether readers have lately come back after as long a pause as this.
    pub(super) fn is_in_usual_pause(&self, current: &CurrentDirectory) -> bool {
        self.pause_seconds(current)
            .is_some_and(|pause| pause < PAUSE_MARGIN * self.usual_pause_seconds)
    }

    fn pause_seconds(&self, current: &CurrentDirectory) -> Option<f64> {
        let (asked, _) = self.last?;
        Some((current.air().now - asked) as f64 / current.page_rate.bytes_per_second())
    }
}
