//! The site's folder: finding its files, opening them, and noticing when they change.

mod access;
mod confidential;
mod folders;
mod scan;
mod watch;

pub use access::FileAccess;
pub(crate) use access::{Unwatched, is_system_fault, unreadable};
pub(crate) use confidential::{Confidential, refusal};
pub(crate) use scan::{Fingerprint, Folder, Found, skip};
pub(crate) use watch::{Cause, Changes, Watcher};
