//! A disk that fails.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicI32, Ordering};

use bdisk_server::FileAccess;

/// One file can be opened a few more times, and then gives an error.
pub(crate) struct FailingDisk {
    pub(crate) name: &'static str,
    pub(crate) good_reads: AtomicI32,
    pub(crate) code: i32,
}

impl FileAccess for FailingDisk {
    fn open(&self, location: &Path) -> io::Result<File> {
        if location.ends_with(self.name) && self.good_reads.fetch_sub(1, Ordering::Relaxed) <= 0 {
            return Err(io::Error::from_raw_os_error(self.code));
        }
        File::open(location)
    }
}

/// The same while it works.
pub(crate) struct SoundDisk;

impl FileAccess for SoundDisk {}
