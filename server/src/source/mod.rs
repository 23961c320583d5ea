//! The site's folders and archives: finding their files, opening them, and noticing when they change.

mod absent;
mod access;
mod archive;
mod confidential;
mod drive;
mod folder;
mod folder_watch;
mod kept;
mod left_out;
mod mount;
mod mount_watch;
mod origin;
mod scan;
mod watch;

pub(crate) use absent::LastEdition;
pub use access::FileAccess;
pub(crate) use access::{Unwatched, is_system_fault, skip, unreadable};
pub(crate) use archive::Description;
pub(crate) use confidential::{Confidential, refusal};
pub(crate) use drive::Drive;
pub(crate) use kept::{KeptFile, KeptPiece};
pub(crate) use mount::Mount;
pub(crate) use origin::{Found, Origin, Revision};
pub(crate) use scan::{Census, Drives, Fingerprint, Scan, Sources, Verdict};
pub(crate) use watch::{Cause, Changes, Watcher};
