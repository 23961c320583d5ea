//! Whether anybody is reading. Some policies swap pages at every airing, which would wear out a memory card for nobody.

use bdisk_protocol::AirTime;

use super::CurrentDirectory;

/// A client is idle this long after a request, or once it has written so many times its cache's size.
const SECONDS: f64 = 1800.0;
const CACHE_FILLS: u64 = 3;

/// When the last request was made, and the bytes cached since. A client starts idle.
#[derive(Default)]
pub(super) struct Activity(Option<(AirTime, u64)>);

impl Activity {
    pub(super) fn on_request(&mut self, now: AirTime) {
        self.0 = Some((now, 0));
    }

    pub(super) fn on_written(&mut self, len: u32) {
        self.0
            .iter_mut()
            .for_each(|(_, written)| *written += u64::from(len));
    }

    pub(super) fn is_idle(&self, current: &CurrentDirectory, cache_size: u64) -> bool {
        self.0.is_none_or(|(asked, written)| {
            written / CACHE_FILLS > cache_size
                || (current.air().now - asked) as f64
                    > SECONDS * current.page_rate.bytes_per_second()
        })
    }
}
