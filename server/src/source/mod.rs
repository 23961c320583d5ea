//! The site's folders and archives: finding their files, opening them, and noticing when they change.

mod access;
mod archive;
mod confidential;
mod folder;
mod folder_watch;
mod mount;
mod mount_watch;
mod origin;
mod scan;
mod watch;

pub use access::FileAccess;
pub(crate) use access::{Unwatched, is_system_fault, skip, unreadable};
pub(crate) use archive::Description;
pub(crate) use confidential::{Confidential, refusal};
pub(crate) use mount::Mount;
pub(crate) use origin::{Found, Origin, Revision};
pub(crate) use scan::{Fingerprint, Scan, Sources};
pub(crate) use watch::{Cause, Changes, Watcher};
