//! Any bytes as an access log or a table of weights.
#![no_main]

use bdisk_trace::{Half, Popularity, Trace};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(popularity) = Popularity::from_bytes(data) {
        assert!(popularity.weights().all(|(_, weight)| weight >= 0.0));
    }
    if let Ok(mut trace) = Trace::from_bytes(data) {
        trace.cap_gaps(std::time::Duration::from_secs(10));
        trace.keep_half(Half::Second);
        trace.write_log(std::io::sink()).unwrap();
    }
});
