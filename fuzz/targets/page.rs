//! Any bytes as a page.
#![no_main]

use bdisk_protocol::page::Page;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(page) = Page::unpack(data.to_vec()) {
        for (entry, content) in page.entries() {
            assert!(content.len() == entry.len as usize && page.get(&entry.path).is_some());
            assert!(!entry.path.as_bytes().split(|&byte| byte == b'/').any(|name| matches!(name, b"" | b"..")));
        }
    }
});
