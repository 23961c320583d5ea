//! Whether a file is here or when it will be, without asking for it.

use std::time::Duration;

use bdisk_protocol::SitePath;
use bdisk_protocol::address::{Address, Resolved};
use bdisk_protocol::directory::Located;

use crate::directory::all_embeds;
use crate::stock::Stock;
use crate::update::{OldFile, StaleFiles};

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

/// How a file stands, with all that it may embed or play.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Standing {
    /// Whether the file itself opens.
    pub availability: Availability,
    /// Whether what opens is the version from before an update.
    pub is_old: bool,
    /// Whether some style, script, picture, sound or video is missing of the version that opens, or that will.
    pub lacks_embeds: bool,
    /// How long until the newest version has come with all its embeds, if that is known.
    pub time_for_all: Option<Duration>,
}

pub(crate) fn availability_of(
    address: &Address,
    stock: &Stock,
    stale: &StaleFiles,
) -> Availability {
    match stock.directories.resolve(address) {
        None => Availability::Coming(None),
        Some((Resolved::File(path), Some(file))) => {
            availability_of_file(&path, &file, stock, stale)
        }
        Some(_) => Availability::Absent,
    }
}

pub(crate) fn standing_of(address: &Address, stock: &Stock, stale: &StaleFiles) -> Standing {
    let found = stock
        .directories
        .best()
        .zip(stock.directories.resolve(address));
    let Some((directory, (Resolved::File(path), Some(file)))) = found else {
        return Standing {
            availability: availability_of(address, stock, stale),
            is_old: false,
            lacks_embeds: false,
            time_for_all: None,
        };
    };
    let table = &stock.holds.table;
    let embeds = all_embeds(&path, &file, directory);
    let old = standing_in(&path, &file, stock, stale);
    let has_embeds = match &old {
        Some(old) => table.has_all(&all_embeds(&path, &old.file, old.directory)),
        None => table.has_all(&embeds),
    };
    Standing {
        availability: availability_of_file(&path, &file, stock, stale),
        is_old: old.is_some(),
        lacks_embeds: !has_embeds,
        time_for_all: stock.time_until(file.pages.iter().copied().chain(embeds)),
    }
}

/// The old version that a request for the whole `file` at `path` would get now.
pub(super) fn standing_in<'a>(
    path: &'a SitePath,
    file: &'a Located,
    stock: &'a Stock,
    stale: &'a StaleFiles,
) -> Option<OldFile<'a>> {
    let current = stock.directories.complete()?;
    let mut versions = stale.servable_versions(path, file, current, &stock.holds);
    versions.find(|old| old.stands_in(&file.pages, &stock.holds))
}

fn availability_of_file(
    path: &SitePath,
    file: &Located,
    stock: &Stock,
    stale: &StaleFiles,
) -> Availability {
    let table = &stock.holds.table;
    let mut opens = table.has_all(&file.pages);
    // An incomplete directory is not saved, so after a restart its pages could not be found.
    if let Some(current) = stock.directories.complete() {
        if table.are_safe(&file.pages) {
            return Availability::Here;
        }
        for old in stale.servable_versions(path, file, current, &stock.holds) {
            if old.is_safe(&stock.holds) {
                return Availability::Here;
            }
            opens = true;
        }
    }
    if opens {
        Availability::Unsaved
    } else {
        Availability::Coming(stock.time_until(file.pages.iter().copied()))
    }
}
