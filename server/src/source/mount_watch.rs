//! Following one mount: a folder that may be swapped, or an archive that may be replaced.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bdisk_daemon::stamp::Stamp;
use notify::Event;

use super::Mount;
use super::archive::Parts;
use super::folder_watch::{FolderWatch, explain};

pub(super) struct MountWatch {
    source: PathBuf,
    /// If it is a folder: where it leads, and its device and inode.
    root: Option<(PathBuf, u64, u64)>,
    watch: Option<FolderWatch>,
    /// Why some folder is not watched.
    pub(super) failure: Option<String>,
    /// If it is an archive: its files as they were last reported, and at the last poll.
    stamps: [Option<Vec<Stamp>>; 2],
}

fn stamps(source: &Path) -> Option<Vec<Stamp>> {
    Some(Parts::find(source).ok()?.stamps)
}

impl MountWatch {
    pub(super) fn new(Mount { source, .. }: &Mount) -> MountWatch {
        MountWatch {
            source: source.clone(),
            root: None,
            watch: None,
            failure: None,
            stamps: [stamps(source), stamps(source)],
        }
    }

    /// Makes the next [`MountWatch::follow`] take the root for a new one.
    pub(super) fn forget_root(&mut self) {
        self.root = None;
        self.watch = None;
    }

    /// Watches a root that has been swapped, and new folders. Says whether there were any, or a new archive.
    pub(super) fn follow(
        &mut self,
        is_rescan: bool,
        state: &Path,
        on_event: impl Fn(Event) + Send + 'static,
    ) -> bool {
        let root = self.source.canonicalize().ok().and_then(|root| {
            let about = root.metadata().ok().filter(|about| about.is_dir())?;
            Some((root, about.dev(), about.ino()))
        });
        let is_swapped = root != self.root;
        let starts_anew = is_swapped || (is_rescan && self.failure.is_some());
        if is_swapped {
            (self.root, self.watch) = (root, None);
        }
        if starts_anew {
            self.failure = None;
        }
        let mut extend = |on_event| {
            if let Some((root, ..)) =
                (self.root.as_ref()).filter(|_| starts_anew && self.watch.is_none())
            {
                self.watch = Some(FolderWatch::new(root, state, on_event)?);
            }
            (self.watch.as_mut()).map_or(Ok(false), |watch| watch.extend(starts_anew))
        };
        let has_grown = extend(on_event).unwrap_or_else(|error| {
            self.failure = Some(explain(&error));
            false
        });
        self.has_new_archive() || is_swapped || has_grown
    }

    /// One that is still growing does not count.
    fn has_new_archive(&mut self) -> bool {
        let [reported, polled] = &mut self.stamps;
        let before = std::mem::replace(polled, stamps(&self.source));
        before == *polled && std::mem::replace(reported, before) != *polled
    }
}
