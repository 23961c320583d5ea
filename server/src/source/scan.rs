//! Finding the files of all mounts.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use anyhow::{Context, bail};
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::stamp::Stamp;

use super::archive::{self, Description};
use super::{Confidential, FileAccess, Found, Mount, Unwatched, folder, skip};

/// Links to folders can multiply a tree without end, and without any loop.
pub(super) const MAX_ENTRIES: usize = 4_000_000;

/// Where a site is, and how to read it.
#[derive(Clone, Copy)]
pub(crate) struct Sources<'a> {
    pub(crate) mounts: &'a [Mount],
    /// The state folder, which may lie inside a mount.
    pub(crate) state: Option<&'a Path>,
    pub(crate) access: &'a dyn FileAccess,
    pub(crate) confidential: &'a Confidential,
}

pub(crate) struct Scan {
    /// By path. Nothing of the state folder is among them.
    pub(crate) found: Vec<Found>,
    /// What each mount says of itself.
    pub(crate) descriptions: Vec<Description>,
    pub(crate) fingerprint: Fingerprint,
}

/// Equal for two scans between which no file changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Fingerprint(u64);

impl<'a> Sources<'a> {
    /// With no state folder and no watcher.
    pub(crate) fn plain(mounts: &'a [Mount], confidential: &'a Confidential) -> Sources<'a> {
        Sources {
            mounts,
            state: None,
            access: &Unwatched,
            confidential,
        }
    }

    pub(crate) fn scan(self) -> anyhow::Result<Scan> {
        self.scan_with(|mount, parts| {
            anyhow::ensure!(!self.access.is_busy(&mount.source), "it is being written");
            archive::list(mount, parts, self.scratch_folder())
        })
    }

    /// The same as a scan's, without reading any archive.
    pub(crate) fn fingerprint(self) -> anyhow::Result<Fingerprint> {
        Ok(self.scan_with(|_, _| Ok(Default::default()))?.fingerprint)
    }

    /// Changes when an archive does, which may happen while it is read.
    pub(crate) fn archive_stamps(self) -> Vec<Stamp> {
        let parts = self
            .mounts
            .iter()
            .filter_map(|mount| archive::Parts::find(&mount.source).ok());
        parts.flat_map(|parts| parts.stamps).collect()
    }

    /// Where large nameless files go. The system's folder for those may be memory.
    pub(crate) fn scratch_folder(self) -> std::path::PathBuf {
        (self.state.filter(|state| state.is_dir())).map_or_else(std::env::temp_dir, Path::to_owned)
    }

    fn scan_with(
        self,
        list: impl Fn(&Mount, &archive::Parts) -> anyhow::Result<(Vec<Found>, Description)>,
    ) -> anyhow::Result<Scan> {
        let (mut all, mut descriptions) = (Vec::new(), Vec::new());
        let mut hasher = DefaultHasher::new();
        for mount in self.mounts {
            let (mut found, description) = if mount.source.is_dir() {
                let found = folder::list(mount, self.state, self.confidential)?;
                (found.iter()).for_each(|file| (&file.path, file.revision).hash(&mut hasher));
                (found, Description::default())
            } else {
                let parts = archive::Parts::find(&mount.source)
                    .map_err(|error| WrongCall(format!("cannot read {mount}: {error}")))?;
                parts.stamps.hash(&mut hasher);
                list(mount, &parts).with_context(|| format!("cannot use {mount}"))?
            };
            self.leave_out_covered(mount, &mut found)?;
            if all.len() + found.len() > MAX_ENTRIES {
                bail!("with {mount}, the site has more than {MAX_ENTRIES} files");
            } else if all.len() < found.len() {
                std::mem::swap(&mut all, &mut found);
            }
            all.reserve_exact(found.len());
            all.append(&mut found);
            descriptions.push(description);
        }
        all.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(Scan {
            found: all,
            descriptions,
            fingerprint: Fingerprint(hasher.finish()),
        })
    }

    /// A mount hides what another has at its prefix.
    fn leave_out_covered(self, own: &Mount, found: &mut Vec<Found>) -> anyhow::Result<()> {
        let is_inner =
            |other: &&Mount| other.prefix != own.prefix && other.prefix.starts_with(&own.prefix);
        for inner in self.mounts.iter().filter(is_inner) {
            let is_covered = |file: &mut Found| {
                let name = file.path.as_bytes();
                name.starts_with(&inner.prefix)
                    || (inner.prefix.strip_prefix(name)).is_some_and(|rest| rest.starts_with(b"/"))
            };
            match found.extract_if(.., is_covered).count() {
                0 => {}
                count => skip(anyhow::anyhow!(
                    "{count} files of {own}, which {inner} hides"
                ))?,
            }
        }
        Ok(())
    }
}
