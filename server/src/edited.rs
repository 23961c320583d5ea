//! A copy of a site that the lab edits and packs again, as the daemon does with its folder.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::{ObjectRef, Rate, SitePath};
use bdisk_trace::Popularity;

use crate::pack::{PackedSite, StateUse};
use crate::site::SiteOptions;
use crate::source::{Confidential, Mount, Sources, Unwatched};
use crate::store::Store;

/// The copy, and a server's state folder for it.
pub struct SiteCopy {
    folder: PathBuf,
    store: Store,
    /// Its files, each with where it is.
    pub files: Vec<(SitePath, PathBuf)>,
}

impl SiteCopy {
    /// Copies `site` into `scratch`, an empty folder.
    pub fn new(site: &Path, scratch: &Path) -> anyhow::Result<SiteCopy> {
        let (copy, mut files) = (scratch.join("site"), Vec::new());
        for found in Sources::plain(&[Mount::root(site)], &Confidential::default())
            .scan()?
            .found
        {
            let location = copy.join(OsStr::from_bytes(found.path.as_bytes()));
            let write = || {
                fs::create_dir_all(location.parent().unwrap_or(&copy))?;
                let (mut from, mut to) =
                    (found.origin.open(0, &Unwatched)?, File::create(&location)?);
                std::io::copy(&mut from, &mut to)?;
                to.set_modified(
                    SystemTime::UNIX_EPOCH + Duration::from_secs(found.revision.modified),
                )
            };
            write().with_context(|| format!("cannot copy {} to {}", found.path, copy.display()))?;
            files.push((found.path, location));
        }
        let store = Store::open(&StateDir::choose(Some(&scratch.join("state")), "bdserve")?)?;
        Ok(SiteCopy {
            folder: copy,
            store,
            files,
        })
    }

    /// Packs the copy as it is `now`, with patches from how it was last time.
    pub fn pack(
        &self,
        options: &SiteOptions,
        popularity: &Popularity,
        now: SystemTime,
        rate: Rate,
    ) -> anyhow::Result<PackedSite> {
        let state = StateUse {
            folder: &self.store.state,
            store: Some(&self.store),
            repack: false,
            now,
            rate,
        };
        PackedSite::new(
            Sources::plain(&[Mount::root(&self.folder)], &Confidential::default()),
            options,
            popularity,
            Some(state),
        )
    }

    /// A page or a bundle of patches, of any version.
    pub fn load(&self, object: ObjectRef) -> anyhow::Result<Vec<u8>> {
        self.store.load(object)
    }
}
