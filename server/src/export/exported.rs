//! `exported/`: for each of the last exports, a folder with its directory and hard links to its pages.
//!
//! The links outlast a running server's updates, and are the bases for a later `--since`.
//! An export works in a folder of its own, which joins the others only when the stick is written.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::Context;
use bdisk_daemon::state::{StateDir, StateFile};
use bdisk_protocol::ObjectId;
use bdisk_protocol::directory::Root;

use super::snapshot::Snapshot;
use crate::store::{self, PAGES, Record};

pub(super) const MAX_KEPT: usize = 4;
const EXPORTED: &str = "exported";
const DRAFT: &str = "draft";
/// The root, the shards and the catalogue's parts. A folder without it belongs to no finished export.
const DIRECTORY: StateFile = StateFile {
    name: "directory",
    format: 1,
};

/// Only one export at a time has it open.
pub(crate) struct Exported {
    pub(super) state: StateDir,
    pub(super) folder: PathBuf,
    _lock: File,
}

impl Exported {
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<Exported> {
        let folder = state.make_folder(EXPORTED)?;
        let cannot_lock = || format!("cannot lock {}", folder.display());
        let lock = File::open(&folder).with_context(cannot_lock)?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            tracing::info!("waiting for another export with this --state-dir to end");
            lock.lock().with_context(cannot_lock)?;
        }
        let exported = Exported {
            state: state.clone(),
            folder,
            _lock: lock,
        };
        exported.remove_unfinished();
        Ok(exported)
    }

    /// The objects and the folder of the export with this root, if it is one of the last.
    pub(super) fn find(&self, root: &[u8]) -> anyhow::Result<Option<Snapshot>> {
        let kept = self.folder_for(&Root::verify(root.to_vec())?)?;
        let objects: Vec<Vec<u8>> = store::read(&kept, DIRECTORY)?.unwrap_or_default();
        if objects.first().is_some_and(|first| first == root) {
            Snapshot::new(objects, kept.path()).map(Some)
        } else {
            Ok(None)
        }
    }

    /// Links the pages of the server's edition. After a failure, the links made so far count for the next try.
    pub(crate) fn link(&self, objects: Vec<Vec<u8>>) -> anyhow::Result<Snapshot> {
        let draft = self.state.make_folder(&format!("{EXPORTED}/{DRAFT}"))?;
        let snapshot = Snapshot::new(objects, &draft)?;
        for page in &snapshot.pages {
            let name = page.id.to_string();
            let original = self.state.path().join(PAGES).join(&name);
            let link = draft.join(name);
            let linked = match fs::hard_link(&original, &link) {
                // Some file systems have no hard links.
                Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                    fs::copy(&original, &link).map(drop)
                }
                _ => Ok(()),
            };
            linked.with_context(|| {
                format!("cannot keep {} in {}", original.display(), draft.display())
            })?;
        }
        Ok(snapshot)
    }

    /// Removes each linked page that does not match its hash, and its original, so that the next update packs it again.
    pub(super) fn remove_damaged(&self) -> anyhow::Result<()> {
        let is_sound =
            |path: &Path, id| fs::read(path).is_ok_and(|bytes| ObjectId::of(&bytes) == id);
        for entry in fs::read_dir(self.folder.join(DRAFT))? {
            let name = entry?.file_name();
            let Some(id) = name.to_str().and_then(|name| name.parse::<ObjectId>().ok()) else {
                continue;
            };
            for folder in [self.folder.join(DRAFT), self.state.path().join(PAGES)] {
                let path = folder.join(&name);
                if path.exists() && !is_sound(&path, id) {
                    fs::remove_file(&path)
                        .with_context(|| format!("cannot remove the damaged {}", path.display()))?;
                }
            }
        }
        Ok(())
    }

    /// Keeps the pages of an export that has been written. The oldest others go, but never its `base`.
    pub(crate) fn keep(&self, new: &Snapshot, base: Option<&Snapshot>) -> anyhow::Result<()> {
        let own = self.folder_for(new.directory.root())?;
        // An edition that was exported before has its folder already.
        if !own.path().exists() {
            fs::rename(&new.folder, own.path())
                .with_context(|| format!("cannot write {}", own.path().display()))?;
        }
        Record::of(&new.objects, None::<()>, own.path())?.write(&own, DIRECTORY)?;
        File::open(&self.folder)?.sync_all()?;
        let mut finished: Vec<PathBuf> = self
            .folders()
            .filter(|folder| is_finished(folder))
            .collect();
        finished.sort_unstable();
        for folder in finished.iter().rev().skip(MAX_KEPT) {
            if base.is_none_or(|base| base.folder != *folder) {
                // What stays costs only room.
                let _ = fs::remove_dir_all(folder);
            }
        }
        Ok(())
    }

    fn remove_unfinished(&self) {
        for folder in self.folders().filter(|folder| !is_finished(folder)) {
            // What stays costs only room.
            let _ = fs::remove_dir_all(folder);
        }
    }

    fn folders(&self) -> impl Iterator<Item = PathBuf> {
        let entries = self.folder.read_dir().into_iter().flatten().flatten();
        entries.map(|entry| entry.path())
    }

    fn folder_for(&self, root: &Root) -> anyhow::Result<StateDir> {
        let name = format!("{:020}", root.version().0);
        StateDir::choose(Some(&self.folder.join(name)), "")
    }
}

impl Drop for Exported {
    fn drop(&mut self) {
        self.remove_unfinished();
    }
}

fn is_finished(folder: &Path) -> bool {
    folder.join(DIRECTORY.name).exists()
}
