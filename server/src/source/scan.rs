//! Finding the files of all mounts.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, bail};
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::stamp::Stamp;

use super::absent::Listed;
use super::archive::{self, Description};
use super::drive::{Drive, Kind, Sign, Stated};
use super::{
    Confidential, FileAccess, Found, LastEdition, Mount, Unwatched, folder, is_system_fault, skip,
};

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
    /// Stands in for drives that are absent. Without it, their files are simply not found.
    pub(crate) last_edition: Option<&'a dyn LastEdition>,
    /// One for each mount. Without any, each mount is taken as it is.
    pub(crate) verdicts: &'a [Verdict],
}

/// What a scan should do with a mount.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// Read it. If it has fewer files than this, a rebuild has just begun, and the scan fails.
    Ready { least_files: usize },
    /// Take its files from the last edition.
    Rebuilding,
}

/// A quick look at one mount, which opens no archive.
pub(crate) struct Census {
    /// A folder's files, by path. Those of absent drives are among them.
    pub(crate) found: Vec<Found>,
    /// Equal for two looks between which no file changed.
    pub(crate) print: u64,
    /// Where the source's links lead, unless it is absent.
    pub(crate) real_source: Option<PathBuf>,
    /// For a folder: when anything in it last changed, by the dates on its disk.
    pub(crate) last_change: Option<SystemTime>,
}

pub(crate) struct Scan {
    /// By path. Nothing of the state folder is among them.
    pub(crate) found: Vec<Found>,
    /// What each mount says of itself.
    pub(crate) descriptions: Vec<Description>,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) drives: Drives,
}

#[derive(Default)]
pub(crate) struct Drives {
    /// For the next scan to compare with. An absent one is as it was last seen.
    pub(crate) known: Vec<Drive>,
    /// For each drive that is absent, a line that names it and says what to do.
    pub(crate) absences: Vec<String>,
    /// How each of `known` looked at the scan.
    signs: Vec<Sign>,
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
            last_edition: None,
            verdicts: &[],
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

    pub(crate) fn census(self, mount: &Mount) -> anyhow::Result<Census> {
        let mut hasher = DefaultHasher::new();
        let mut listed = self.list_or_keep(mount, |_, _| Ok(Default::default()), &mut hasher)?;
        if !mount.source.is_dir() && !self.was_a_folder(mount) {
            listed.found.clear();
        }
        listed.found.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(Census {
            found: listed.found,
            print: hasher.finish(),
            real_source: mount.source.canonicalize().ok(),
            last_change: listed.last_change,
        })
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
    pub(crate) fn scratch_folder(self) -> PathBuf {
        (self.state.filter(|state| state.is_dir())).map_or_else(std::env::temp_dir, Path::to_owned)
    }

    fn scan_with(
        self,
        list: impl Fn(&Mount, &archive::Parts) -> anyhow::Result<(Vec<Found>, Description)>,
    ) -> anyhow::Result<Scan> {
        let mut all = Vec::new();
        let mut descriptions = Vec::new();
        let mut drives = Drives::default();
        let mut hasher = DefaultHasher::new();
        for (index, mount) in self.mounts.iter().enumerate() {
            let mut listed = match self.verdicts.get(index) {
                Some(Verdict::Rebuilding) => self.keep_whole(mount)?,
                _ => self.list_or_keep(mount, &list, &mut hasher)?,
            };
            if let Some(&Verdict::Ready { least_files }) = self.verdicts.get(index)
                && listed.found.len() < least_files
            {
                bail!("files were removed from {mount} while it was read");
            }
            let description = match listed.drives.first().map(|drive| &drive.kind) {
                Some(Kind::Source(stated)) => stated.description.clone(),
                _ => Description::default(),
            };
            drives.absences.append(&mut listed.absences);
            drives.known.append(&mut listed.drives);
            let mut found = listed.found;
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
        drives.signs = self.signs_of(&drives);
        Ok(Scan {
            found: all,
            descriptions,
            fingerprint: Fingerprint(hasher.finish()),
            drives,
        })
    }

    /// The files of `mount`, with those of its absent drives.
    fn list_or_keep(
        self,
        mount: &Mount,
        list_archive: impl Fn(&Mount, &archive::Parts) -> anyhow::Result<(Vec<Found>, Description)>,
        hasher: &mut DefaultHasher,
    ) -> anyhow::Result<Listed> {
        let listed = match self.list_mount(mount, list_archive, hasher) {
            Ok(mut listed) => {
                self.keep_absent(mount, &mut listed)?;
                listed
            }
            Err(error) if is_unreachable(mount, &error) => self.keep_source(mount, error)?,
            Err(error) => return Err(error),
        };
        listed.absences.iter().for_each(|fault| fault.hash(hasher));
        Ok(listed)
    }

    fn list_mount(
        self,
        mount: &Mount,
        list_archive: impl Fn(&Mount, &archive::Parts) -> anyhow::Result<(Vec<Found>, Description)>,
        hasher: &mut DefaultHasher,
    ) -> anyhow::Result<Listed> {
        let mut stated = Stated::default();
        let mut listed = Listed::default();
        if mount.source.is_dir() {
            listed = folder::list(mount, self)?;
            for file in &listed.found {
                (&file.path, file.revision).hash(hasher);
            }
        } else {
            let parts = archive::Parts::find(&mount.source)
                .map_err(|error| WrongCall(format!("cannot read {mount}: {error}")))?;
            parts.stamps.hash(hasher);
            (listed.found, stated.description) =
                list_archive(mount, &parts).with_context(|| format!("cannot use {mount}"))?;
            stated.has_keys = listed.found.iter().any(|file| file.origin.has_key());
        }
        let source = Drive::seen(
            mount,
            mount.prefix.clone(),
            Kind::Source(stated),
            self.access,
        );
        listed.drives.push(source);
        listed.drives.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        Ok(listed)
    }

    /// Fails if a drive has gone since its scan. Its files could not be read then, and would count as deleted.
    pub(crate) fn ensure_still_mounted(self, drives: &Drives) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.signs_of(drives) == drives.signs,
            "a drive came or went while it was read"
        );
        Ok(())
    }

    fn signs_of(self, drives: &Drives) -> Vec<Sign> {
        let sign = |drive: &Drive| match drive.sign(self.access) {
            // A folder that is swapped meanwhile is no fault.
            Sign::Replaced => Sign::Present,
            sign => sign,
        };
        drives.known.iter().map(sign).collect()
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

/// Whether `error` says that a source or a disk below it cannot be reached, and not that it holds something wrong.
fn is_unreachable(mount: &Mount, error: &anyhow::Error) -> bool {
    let mut causes = error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<std::io::Error>());
    mount.check().is_err() || (mount.source.is_dir() && causes.any(is_system_fault))
}
