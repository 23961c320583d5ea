//! Styles, scripts and pictures that an update has removed or renamed. Old documents still ask for them.

use std::collections::HashSet;
use std::time::Duration;

use bdisk_protocol::address::{self, Address, Resolved};
use bdisk_protocol::directory::{Directory, Located, Lookup};
use bdisk_protocol::{PageNo, SitePath};

use crate::holds::{HoldId, Holds, Reason};

/// How long a tab that has opened an old document may go on loading what the update has removed.
const GRACE: Duration = Duration::from_secs(120);
/// An update that adds no file has renamed none, so what it has removed is meant to go.
const GRACE_WITHOUT_ADDITIONS: Duration = Duration::from_secs(3);

/// The extensions of what documents embed. A directory knows no types.
const EMBEDDED: &str = "css js mjs wasm json map webmanifest svg svgz png jpg jpeg gif webp avif ico \
                        woff woff2 ttf otf eot mp4 webm mp3 ogg vtt gz br";

fn is_embedded(path: &SitePath) -> bool {
    let name = path
        .as_bytes()
        .split(|&byte| byte == b'?')
        .next()
        .unwrap_or_default();
    let extension = name.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
    let mut known = EMBEDDED.split(' ');
    known.any(|known| known.as_bytes().eq_ignore_ascii_case(extension))
}

/// The files of one superseded directory that the directory in use does not list.
#[derive(Default)]
pub(super) struct RemovedFiles {
    /// Keep those that are on disk.
    holds: Vec<HoldId>,
    /// The pages of the others, by their numbers in the superseded directory.
    lost: HashSet<PageNo>,
    grace: Duration,
}

impl RemovedFiles {
    pub(super) fn hold(old: &Directory, current: &Directory, holds: &mut Holds) -> RemovedFiles {
        let mut removed = RemovedFiles::default();
        // Small files share pages, and one hold for each page is enough.
        let mut kept = HashSet::new();
        for place in old.places_gone_from(current) {
            if place.pages().iter().all(|number| kept.contains(number)) {
                continue;
            }
            if let Some(pages) = old.pages_of(place)
                && holds.table.has_all(&pages)
                && let Ok(hold) = holds.hold(Reason::OldVersion, &pages)
            {
                removed.holds.push(hold);
                kept.extend(place.pages().iter().copied());
            } else {
                removed.lost.extend(place.pages());
            }
        }
        let has_additions = || current.places_gone_from(old).next().is_some();
        removed.grace = if removed.are_held() && has_additions() {
            GRACE
        } else {
            GRACE_WITHOUT_ADDITIONS
        };
        removed
    }

    pub(super) fn are_held(&self) -> bool {
        !self.holds.is_empty()
    }

    /// How long the files stay after the last document of their directory could be served.
    pub(super) fn grace(&self) -> Duration {
        self.grace
    }

    pub(super) fn release(&mut self, holds: &mut Holds) {
        for hold in self.holds.drain(..) {
            holds.release(hold);
        }
    }

    /// Whether an old `document` embeds a removed file that could not be kept.
    pub(super) fn lack_embed_of(&self, document: &Located) -> bool {
        document
            .embeds
            .iter()
            .any(|number| self.lost.contains(number))
    }

    /// The removed style, script or picture that `address` meant in the `old` directory, if it is still kept.
    pub(super) fn find(
        &self,
        address: &Address,
        old: &Directory,
        current: &Directory,
        holds: &Holds,
    ) -> Option<(SitePath, Located)> {
        if !self.are_held() {
            return None;
        }
        let Ok(Resolved::File(path)) = address::resolve(old, address) else {
            return None;
        };
        let Lookup::Found(mut file) = old.lookup(&path) else {
            return None;
        };
        if !is_embedded(&path)
            || current.place(&path).is_some()
            || !holds.table.has_all(&file.pages)
        {
            return None;
        }
        // These are page numbers of the old directory.
        file.embeds.clear();
        Some((path, file))
    }
}
