//! Whether a file is here or when it will be, without asking for it.

use std::time::Duration;

use bdisk_protocol::ObjectRef;
use bdisk_protocol::address::{Address, Resolved};

use crate::stock::Stock;
use crate::update::StaleFiles;

/// What a reader may be told of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Availability {
    /// The file opens with no signal, also after a power cut. It may be the version from before an update.
    Here,
    /// The file opens now, but has not been synced, or the disk has refused it.
    Unsaved,
    /// The file has yet to come, and does after this long if the program and its position are known.
    Coming(Option<Duration>),
    /// The address leads to no file.
    Absent,
}

pub(crate) fn availability_of(
    address: &Address,
    stock: &Stock,
    stale: &StaleFiles,
) -> Availability {
    let (path, file) = match stock.directories.resolve(address) {
        None => return Availability::Coming(None),
        Some((Resolved::File(path), Some(file))) => (path, file),
        Some(_) => return Availability::Absent,
    };
    let table = &stock.holds.table;
    // An incomplete directory is not saved, so after a restart its pages could not be found.
    if table.are_safe(&file.pages) && stock.directories.complete().is_some() {
        return Availability::Here;
    }
    let mut opens = table.has_all(&file.pages);
    for old in stale.servable_versions(&path, &file, &stock.holds) {
        if table.are_safe(&old.pages) {
            return Availability::Here;
        }
        opens = true;
    }
    if opens {
        Availability::Unsaved
    } else {
        Availability::Coming(time_until_missing(file.pages, stock))
    }
}

/// Whether some style, script or picture of the file at `address` is not on disk.
pub(crate) fn lacks_embeds(address: &Address, stock: &Stock) -> bool {
    match stock.directories.resolve(address) {
        Some((_, Some(file))) => !stock
            .holds
            .table
            .has_all(&stock.directories.embeds_of(&file)),
        _ => false,
    }
}

/// How long until those of `pages` that are not on disk have aired.
pub(crate) fn time_until_missing(
    pages: impl IntoIterator<Item = ObjectRef>,
    stock: &Stock,
) -> Option<Duration> {
    let missing: Vec<_> = pages
        .into_iter()
        .filter(|&page| !stock.holds.table.has(page))
        .collect();
    stock.directories.time_until(&missing)
}
