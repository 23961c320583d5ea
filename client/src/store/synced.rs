//! Syncing the pages, and remembering when that was last done. After a power cut, only newer files can be damaged.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bdisk_daemon::state::{StateDir, StateFile, Stored};
use nix::sys::stat::futimens;
use nix::sys::time::TimeSpec;

/// When the last sync began, as decimal nanoseconds since 1970.
const SYNCED: StateFile = StateFile {
    name: "synced",
    format: 1,
};

/// The time that a file written in `folder` now would bear. A file system's clock is coarser than the system's.
pub(crate) fn file_clock(folder: &Path) -> io::Result<SystemTime> {
    let folder = File::open(folder)?;
    futimens(&folder, &TimeSpec::UTIME_NOW, &TimeSpec::UTIME_NOW)?;
    folder.metadata()?.modified()
}

/// Syncs the file system of `folder`, and gives a time before which all its files are safe.
pub(crate) fn sync(folder: &Path) -> io::Result<SystemTime> {
    let begun = file_clock(folder)?;
    nix::unistd::syncfs(File::open(folder)?)?;
    Ok(begun)
}

pub(crate) fn save(state: &StateDir, begun: SystemTime) -> anyhow::Result<()> {
    let nanoseconds = begun
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_nanos();
    state.write(SYNCED, format!("{nanoseconds}\n").as_bytes())
}

/// `None` if no sync is on record, as in the folder of an earlier release. A damaged record makes every file suspect.
pub(crate) fn load(state: &StateDir) -> anyhow::Result<Option<SystemTime>> {
    let nanoseconds = match state.read(SYNCED)? {
        Stored::Missing => return Ok(None),
        Stored::Damaged => 0,
        Stored::Body(body) => String::from_utf8_lossy(&body).trim().parse().unwrap_or(0),
    };
    Ok(Some(UNIX_EPOCH + Duration::from_nanos(nanoseconds)))
}
