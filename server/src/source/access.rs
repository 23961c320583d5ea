//! Opening the site's files.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use bdisk_daemon::log::is_news;
use bdisk_protocol::SitePath;
use nix::libc;
use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
use tracing::warn;

use super::archive::Fault;
use super::kept::PageLost;

/// How the server gets at the site's files. A simulation can make that fail.
pub trait FileAccess: Sync {
    /// Opens a file that the scan found. It may have become a pipe since, which must not block.
    fn open(&self, location: &Path) -> io::Result<File> {
        File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(location)
    }

    /// Whether somebody has the file open and is writing it.
    fn is_busy(&self, _location: &Path) -> bool {
        false
    }

    /// Whether a file system is mounted at this path.
    fn is_mount_point(&self, location: &Path) -> bool {
        if let Ok(about) = statx(CWD, location, AtFlags::empty(), StatxFlags::empty())
            && about
                .stx_attributes_mask
                .contains(StatxAttributes::MOUNT_ROOT)
        {
            return about.stx_attributes.contains(StatxAttributes::MOUNT_ROOT);
        }
        // Linux before 5.8 does not say. There, a bind mount within one file system goes unnoticed.
        let device = |path: &Path| path.metadata().map(|about| about.dev());
        matches!((device(location), device(&location.join(".."))), (Ok(own), Ok(above)) if own != above)
    }
}

/// The files as they are, with no word of who is writing them.
pub(crate) struct Unwatched;

impl FileAccess for Unwatched {}

/// Whether an error is the system's or an archive's, and not the file's own, so that it is no reason to unpublish it.
pub(crate) fn is_system_fault(error: &io::Error) -> bool {
    use libc::{EACCES, EISDIR, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, ENXIO, EPERM, ESPIPE};
    let own = [
        EACCES,
        EISDIR,
        ELOOP,
        ENAMETOOLONG,
        ENOENT,
        ENOTDIR,
        ENXIO,
        EPERM,
        ESPIPE,
    ];
    error
        .raw_os_error()
        .is_some_and(|code| !own.contains(&code))
        || error
            .get_ref()
            .is_some_and(|cause| cause.is::<Fault>() || cause.is::<PageLost>())
}

pub(crate) fn unreadable(path: &SitePath, error: io::Error) -> anyhow::Error {
    anyhow::Error::new(error).context(format!("cannot read {path}"))
}

/// Leaves out what cannot be read, unless the fault is the system's: that must not unpublish a file.
pub(crate) fn skip(error: anyhow::Error) -> anyhow::Result<()> {
    if error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .any(is_system_fault)
    {
        return Err(error);
    }
    let line = format!("skipped: {}", format!("{error:#}").escape_debug());
    if is_news(&line) {
        warn!("{line}");
    }
    Ok(())
}
