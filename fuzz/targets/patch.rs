//! Any bytes as a bundle of patches, applied to a fixed base.
#![no_main]

use bdisk_protocol::SitePath;
use bdisk_protocol::patch::{Base, unbundle};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let base = Base::new([(&SitePath::start_page(), 0, &[b'x'; 300][..])].into_iter());
    for patch in unbundle(data.to_vec()).unwrap_or_default().iter().take(4) {
        if let Ok(page) = patch.apply(&patch.bases().map(|_| &base).collect::<Vec<_>>()) {
            assert!(page.entries().map(|(_, content)| content.len()).sum::<usize>() <= patch.inflated_len());
        }
    }
});
