//! Whether anybody is reading. Some policies swap pages at every airing, which would wear out a memory card for nobody.

use bdisk_protocol::AirTime;

use crate::directory::CurrentDirectory;

/// A receiver is idle this long after a request, or once it has written `IDLE_AFTER_FILLS` times its cache's size since.
const IDLE_AFTER_SECONDS: f64 = 1800.0;
const IDLE_AFTER_FILLS: u64 = 3;
/// A longer pause is a night or a weekend, and no sign of how readers come.
const MAX_USUAL_PAUSE_SECONDS: f64 = 3.0 * 3600.0;
/// A pause may be this much longer than the longest of late, and still count as usual.
const PAUSE_MARGIN: f64 = 1.25;

struct LastRequest {
    at: AirTime,
    written_since: u64,
}

#[derive(Default)]
pub(super) struct Activity {
    /// `None` before the first request, when the receiver counts as idle.
    last_request: Option<LastRequest>,
    /// The longest pause between requests since the last night.
    usual_pause_seconds: f64,
}

impl Activity {
    pub(super) fn on_request(&mut self, current: &CurrentDirectory) {
        self.usual_pause_seconds = match self.pause_seconds(current) {
            Some(pause) if pause <= MAX_USUAL_PAUSE_SECONDS => pause.max(self.usual_pause_seconds),
            _ => 0.0,
        };
        self.last_request = Some(LastRequest {
            at: current.air().now,
            written_since: 0,
        });
    }

    pub(super) fn on_written(&mut self, len: u32) {
        if let Some(last) = &mut self.last_request {
            last.written_since += u64::from(len);
        }
    }

    pub(super) fn is_idle(&self, current: &CurrentDirectory, cache_size: u64) -> bool {
        let Some(last) = &self.last_request else {
            return true;
        };
        last.written_since / IDLE_AFTER_FILLS > cache_size
            || self.pause_seconds(current) > Some(IDLE_AFTER_SECONDS)
    }

    /// Whether readers have lately come back after as long a pause as the present one.
    pub(super) fn is_in_usual_pause(&self, current: &CurrentDirectory) -> bool {
        self.pause_seconds(current)
            .is_some_and(|pause| pause < PAUSE_MARGIN * self.usual_pause_seconds)
    }

    /// The time since the last request.
    fn pause_seconds(&self, current: &CurrentDirectory) -> Option<f64> {
        let air_bytes = current.air().now - self.last_request.as_ref()?.at;
        Some(air_bytes as f64 / current.page_rate().bytes_per_second())
    }
}
