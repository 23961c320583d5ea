//! Any bytes as a page, and as a part of the catalogue.
#![no_main]

use bdisk_protocol::page::Page;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = bdisk_protocol::catalogue::unpack(data.to_vec(), |_| true);
    if let Ok(page) = Page::unpack(data.to_vec()) {
        for (entry, content) in page.entries() {
            assert!(content.len() == entry.len as usize && page.get(&entry.path).is_some());
            assert!(!entry.path.as_bytes().split(|&byte| byte == b'/').any(|name| matches!(name, b"" | b"..")));
        }
    }
});
