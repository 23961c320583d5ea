//! The disk that the server reads the site from.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI32, Ordering};

use bdisk_server::FileAccess;

use crate::step::Name;

pub(crate) struct ServerDisk {
    /// The folder at which a drive is mounted.
    pub(crate) mount_point: Option<PathBuf>,
    pub(crate) failing: Option<FailingFile>,
}

/// A file that can be opened a few more times, and then gives an error.
pub(crate) struct FailingFile {
    pub(crate) name: Name,
    pub(crate) good_reads: AtomicI32,
    pub(crate) code: i32,
}

impl FileAccess for ServerDisk {
    fn open(&self, location: &Path) -> io::Result<File> {
        if let Some(failing) = &self.failing
            && location.ends_with(failing.name)
            && failing.good_reads.fetch_sub(1, Ordering::Relaxed) <= 0
        {
            return Err(io::Error::from_raw_os_error(failing.code));
        }
        File::open(location)
    }

    fn is_mount_point(&self, location: &Path) -> bool {
        self.mount_point.as_deref() == Some(location)
    }
}
