//! The last edition, as a source for the files of drives that are absent.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use bdisk_daemon::state::{StateDir, StateFile};
use bdisk_protocol::SitePath;

use super::{PACKING, Packing};
use crate::site::is_listing;
use crate::source::{Drive, KeptFile, KeptPiece, LastEdition, Mount};
use crate::store::{self, PAGES, Store};

const DRIVES: StateFile = StateFile {
    name: "drives",
    format: 1,
};
/// Enough of a page to tell a listing by.
const LISTING_HEAD_LEN: u64 = 64 << 10;

pub(crate) struct Past {
    state: StateDir,
    drives: Vec<Drive>,
    is_saved: bool,
}

impl Past {
    /// With `forget`, the files of drives that are absent now leave the air.
    pub(crate) fn open(state: &StateDir, mounts: &[Mount], forget: bool) -> anyhow::Result<Past> {
        let drives = if forget {
            Vec::new()
        } else {
            // An earlier release kept no record, and its sources were most likely these.
            let unseen = || mounts.iter().map(Drive::unseen).collect();
            store::read(state, DRIVES)?.unwrap_or_else(unseen)
        };
        Ok(Past {
            state: state.clone(),
            drives,
            is_saved: false,
        })
    }

    /// Whether the record says that `mount` has been on air. If its source is missing now, that is no typing error.
    pub(crate) fn knows(state: &StateDir, mount: &Mount) -> bool {
        let drives = store::read::<Vec<Drive>>(state, DRIVES).ok().flatten();
        drives.is_some_and(|drives| drives.iter().any(|drive| drive.belongs_to(mount)))
    }

    /// Takes the drives of a new edition. A full disk need not stop the site for this.
    pub(crate) fn advance(&mut self, drives: Vec<Drive>, store: &Store) {
        if !self.is_saved || drives != self.drives {
            let saved = store.write(DRIVES, &drives);
            self.is_saved = saved
                .inspect_err(|error| tracing::warn!("{error:#}"))
                .is_ok();
            self.drives = drives;
        }
    }
}

impl LastEdition for Past {
    fn drives(&self) -> &[Drive] {
        &self.drives
    }

    fn files(&self, is_wanted: &dyn Fn(&SitePath) -> bool) -> anyhow::Result<Vec<KeptFile>> {
        let packing: Packing = store::read(&self.state, PACKING)?.unwrap_or_default();
        let folder: Arc<Path> = self.state.path().join(PAGES).into();
        let mut files = BTreeMap::new();
        for page in packing.pages.into_iter().flatten() {
            for member in page
                .members
                .into_iter()
                .filter(|member| is_wanted(&member.path))
            {
                let file = files
                    .entry(member.path.clone())
                    .or_insert_with(|| KeptFile {
                        path: member.path,
                        pieces: Vec::with_capacity(1),
                        modified: 0,
                        media_type: member.media_type,
                        folder: folder.clone(),
                    });
                file.modified = file.modified.max(member.modified);
                file.pieces.push(KeptPiece {
                    page: page.object,
                    offset: member.offset,
                    len: member.len,
                    hash: member.hash,
                });
            }
        }
        let mut files: Vec<KeptFile> = files.into_values().collect();
        for file in &mut files {
            file.pieces.sort_unstable_by_key(|piece| piece.offset);
        }
        // The listings of folders are made anew from the files. They share no page with those, so each page is read once.
        let mut holds_listings = BTreeMap::new();
        files.retain(|file| {
            let read_head = || {
                let mut head = Vec::new();
                let _ = file.open(0).take(LISTING_HEAD_LEN).read_to_end(&mut head);
                head
            };
            let is_listing = file.path.as_bytes().ends_with(b"/index.html")
                && *(holds_listings.entry(file.pieces[0].page))
                    .or_insert_with(|| is_listing(&file.path, read_head));
            !is_listing
        });
        Ok(files)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_golden_record_of_drives_is_still_read() {
        let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden/drives-1");
        let folder = tempfile::tempdir().unwrap();
        std::fs::copy(golden.join("drives"), folder.path().join("drives")).unwrap();
        let state = StateDir::choose(Some(folder.path()), "bdserve").unwrap();
        assert!(Past::knows(&state, &Mount::root(Path::new("/srv/site"))));
        assert!(!Past::knows(&state, &Mount::root(Path::new("/srv/other"))));
    }
}
