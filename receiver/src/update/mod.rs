//! Getting from one version of the site to the next: serving old files meanwhile, and making new pages from patches.

mod bases;
mod change;
mod patch_set;
mod patches;
mod removed;
mod replacement;
mod stale;

pub(crate) use patches::Patches;
pub use patches::Rebuild;
pub(crate) use replacement::OldFile;
pub use stale::MAX_SUPERSEDED;
pub(crate) use stale::StaleFiles;
