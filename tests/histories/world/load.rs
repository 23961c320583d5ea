//! Upper bounds on the room that files take in the spool. The rules promise room only where even these fit.

use std::collections::BTreeSet;

use bdisk_protocol::directory::Version;

use super::site::{Site, VIDEO};
use super::{DOCUMENT, PICTURES, World};
use crate::step::Name;

/// A page of the histories holds up to 1 KiB of files, and never less than this of one that is cut into pieces.
const MIN_PIECE_LEN: usize = 900;
/// A small file, or the end of a large one, may take a whole page that also names every other file.
const MAX_PAGE_LEN: u64 = 1700;
/// A file's name, type and date, and the framing of its page.
const MAX_ENTRY_LEN: u64 = 128;

/// The list that the server makes of a folder, most of which is its style sheet.
const MAX_LISTING_LEN: usize = 5000;

/// Each piece repeats the file's entry.
fn len_in_pages(len: usize) -> u64 {
    len as u64 * 9 / 8
}

/// Whether `name` is a folder in this version. A wish for a folder gets its listing.
pub(super) fn is_folder(site: &Site, name: Name) -> bool {
    site.contains_key(&format!("{name}/x"))
}

/// The most bytes that a wish for `name` may get in this version.
fn len_of(site: &Site, name: Name) -> Option<usize> {
    if is_folder(site, name) {
        Some(MAX_LISTING_LEN)
    } else {
        site.get(name).map(Vec::len)
    }
}

impl World {
    /// The share of the spool that requests and wishes are promised together.
    pub(super) fn promised_room(&self) -> u64 {
        self.setup.spool_size / 4 * 3
    }

    /// The most that these files take with their pictures and video, each in its largest version from `oldest` on.
    pub(super) fn load(&self, names: impl IntoIterator<Item = Name>, oldest: Version) -> u64 {
        let mut names: BTreeSet<Name> = names.into_iter().collect();
        if names.contains(DOCUMENT) {
            names.extend(PICTURES);
            names.insert(VIDEO);
        }
        let largest = |name: Name| {
            let lens = self
                .versions
                .range(oldest..)
                .filter_map(|(_, site)| len_of(site, name));
            lens.map(|len| len_in_pages(len) + MAX_PAGE_LEN).max()
        };
        names.into_iter().filter_map(largest).sum()
    }

    /// The oldest version that the client may take for the current one.
    pub(super) fn version_in_use(&self) -> Version {
        let version = self.client.as_ref().and_then(|client| client.version());
        version.unwrap_or(Version(0))
    }

    /// The most that the whole site takes in one version.
    pub(super) fn site_len(&self, version: Version) -> u64 {
        let contents = self.versions[&version].values();
        contents
            .map(|content| len_in_pages(content.len()) + MAX_ENTRY_LEN)
            .sum()
    }

    /// The most pages that the file has had in any version.
    pub(super) fn max_pages(&self, name: Name) -> usize {
        let lens = self.versions.values().filter_map(|site| len_of(site, name));
        lens.map(|len| len / MIN_PIECE_LEN + 1).max().unwrap_or(0)
    }
}
