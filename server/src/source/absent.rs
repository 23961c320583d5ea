//! Keeping the files of absent drives and of folders that are being rebuilt in a scan, as the last edition had them.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bdisk_daemon::log::is_news;
use bdisk_protocol::SitePath;

use super::drive::{Drive, Kind, Sign};
use super::{Census, Found, KeptFile, Mount, Sources};

/// What the server knows of the edition that it last made.
pub(crate) trait LastEdition: Sync {
    fn drives(&self) -> &[Drive];

    /// Its files at the paths that `is_wanted` selects, in their order.
    fn files(&self, is_wanted: &dyn Fn(&SitePath) -> bool) -> anyhow::Result<Vec<KeptFile>>;
}

/// What a scan has found in one mount.
#[derive(Default)]
pub(super) struct Listed {
    pub(super) found: Vec<Found>,
    /// The source first, and each drive before those below it.
    pub(super) drives: Vec<Drive>,
    /// For each drive that is absent, a line that names it and says what to do.
    pub(super) absences: Vec<String>,
    /// For a folder: when anything in it last changed, by the dates on its disk.
    pub(super) last_change: Option<SystemTime>,
}

struct Suspect<'a> {
    drive: &'a Drive,
    sign: Sign,
}

impl Sources<'_> {
    /// Stands in for a mount whose source cannot be read. Fails with `cause` if the last edition had nothing from it.
    pub(super) fn keep_source(self, mount: &Mount, cause: anyhow::Error) -> anyhow::Result<Listed> {
        let mut listed = Listed::default();
        let drive = self.drives_of(mount).find(|drive| drive.is_source());
        let suspects = Vec::from_iter(drive.map(|drive| Suspect {
            drive,
            sign: Sign::Missing,
        }));
        self.keep(mount, &suspects, Some(&cause), &mut listed)?;
        if listed.absences.is_empty() {
            return Err(cause);
        }
        Ok(listed)
    }

    /// Adds the files of the drives in `mount` that are absent.
    pub(super) fn keep_absent(self, mount: &Mount, listed: &mut Listed) -> anyhow::Result<()> {
        listed.found.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        let mut suspects = Vec::new();
        for drive in self.drives_of(mount) {
            let sign = drive.sign(self.access);
            let is_suspect = match sign {
                Sign::Present => false,
                Sign::Missing | Sign::Unmounted => true,
                // Swapping a folder for a full one is how sites are updated.
                Sign::Replaced => held_by(drive, &listed.found, |file| &file.path).is_empty(),
            };
            if is_suspect {
                suspects.push(Suspect { drive, sign });
            }
        }
        self.keep(mount, &suspects, None, listed)
    }

    /// Stands in for a folder that is being rebuilt. Nothing of it is read from the disk.
    pub(super) fn keep_whole(self, mount: &Mount) -> anyhow::Result<Listed> {
        let files = self.last_files(mount, |_| true)?;
        let found = |file| KeptFile::found(&Arc::new(file), false);
        Ok(Listed {
            found: files.into_iter().map(found).collect(),
            drives: self.drives_of(mount).cloned().collect(),
            ..Listed::default()
        })
    }

    /// The files that the last edition had from the folder of `mount`, and that its `census` lacks.
    pub(crate) fn missing_from(
        self,
        mount: &Mount,
        census: &Census,
    ) -> anyhow::Result<Vec<SitePath>> {
        if self.drives_of(mount).next().is_none() {
            return Ok(Vec::new());
        }
        let is_missing = |path: &SitePath| {
            let found = census.found.binary_search_by(|file| file.path.cmp(path));
            found.is_err()
        };
        let missing = self.last_files(mount, is_missing)?;
        Ok(missing.into_iter().map(|file| file.path).collect())
    }

    /// Whether the source of `mount` was a folder when it was last seen.
    pub(super) fn was_a_folder(self, mount: &Mount) -> bool {
        (self.drives_of(mount)).any(|drive| drive.is_source() && drive.was_seen_as_a_folder())
    }

    /// The files of the last edition below `mount` that `is_wanted` selects.
    fn last_files(
        self,
        mount: &Mount,
        is_wanted: impl Fn(&SitePath) -> bool,
    ) -> anyhow::Result<Vec<KeptFile>> {
        let Some(last) = self.last_edition else {
            return Ok(Vec::new());
        };
        // The files of a mount further down are not this one's, even if that mount has been dropped since.
        let sources = last.drives().iter().filter(|drive| drive.is_source());
        let inner: Vec<&[u8]> = (sources.map(|drive| &drive.prefix[..]))
            .chain(self.mounts.iter().map(|other| &other.prefix[..]))
            .filter(|prefix| prefix.len() > mount.prefix.len())
            .collect();
        last.files(&|path| {
            let name = path.as_bytes();
            name.starts_with(&mount.prefix)
                && !inner.iter().any(|prefix| name.starts_with(prefix))
                && is_wanted(path)
        })
    }

    fn drives_of(&self, mount: &Mount) -> impl Iterator<Item = &Drive> {
        let drives = self.last_edition.map_or(&[][..], LastEdition::drives);
        drives.iter().filter(|drive| drive.belongs_to(mount))
    }

    fn keep(
        self,
        mount: &Mount,
        suspects: &[Suspect],
        cause: Option<&anyhow::Error>,
        listed: &mut Listed,
    ) -> anyhow::Result<()> {
        if suspects.is_empty() {
            return Ok(());
        }
        let files = self.last_files(mount, |_| true)?;
        let files: Vec<Arc<KeptFile>> = files.into_iter().map(Arc::new).collect();
        let mut kept = Vec::new();
        let mut absent: Vec<Drive> = Vec::new();
        for &Suspect { drive, sign } in suspects {
            if absent.last().is_some_and(|outer| is_within(drive, outer)) {
                continue;
            }
            let had = held_by(drive, &files, |file| &file.path);
            let is_found = |path| {
                listed
                    .found
                    .binary_search_by(|file| file.path.cmp(path))
                    .is_ok()
            };
            let missing: Vec<_> = had.iter().filter(|file| !is_found(&file.path)).collect();
            // Only if every file is in the bare mount point can the drive be forgotten with nothing lost.
            if missing.is_empty() {
                if !had.is_empty() {
                    warn_of_move(drive);
                }
                continue;
            }
            let has_keys = matches!(&drive.kind, Kind::Source(stated) if stated.has_keys);
            kept.extend(missing.iter().map(|&file| KeptFile::found(file, has_keys)));
            let fault = describe(mount, drive, sign, cause, missing.len());
            listed.absences.push(fault);
            absent.push(drive.clone());
        }
        listed.found.append(&mut kept);
        self.remember_as_they_were(mount, &absent, listed);
        Ok(())
    }

    /// The places in the source of `mount` where a drive was, and no longer is.
    pub(super) fn bare_folders(self, mount: &Mount) -> HashSet<PathBuf> {
        self.drives_of(mount)
            .filter(|drive| drive.sign(self.access) != Sign::Present)
            .map(|drive| drive.path_in_source().to_owned())
            .collect()
    }

    /// The `absent` drives, and those below them, must be recognised when they come back.
    fn remember_as_they_were(self, mount: &Mount, absent: &[Drive], listed: &mut Listed) {
        // Both lists are in the order of their prefixes, and no absent drive is within another.
        let is_absent = |drive: &Drive| {
            let after = absent.partition_point(|outer| outer.prefix <= drive.prefix);
            absent[..after]
                .last()
                .is_some_and(|outer| is_within(drive, outer))
        };
        listed.drives.retain(|drive| !is_absent(drive));
        for drive in self.drives_of(mount).filter(|drive| is_absent(drive)) {
            let mut drive = drive.clone();
            if drive.kind == Kind::MountPoint && drive.sign(self.access) == Sign::Unmounted {
                drive.kind = Kind::EmptyMountPoint;
            }
            listed.drives.push(drive);
        }
        listed.drives.sort_by(|a, b| a.prefix.cmp(&b.prefix));
    }
}

fn warn_of_move(drive: &Drive) {
    let line = format!(
        "the drive of {:?} is not mounted, but the folder has a file under each of its names; those go on air instead",
        drive.location()
    );
    if is_news(&line) {
        tracing::warn!("{line}");
    }
}

fn is_within(drive: &Drive, outer: &Drive) -> bool {
    drive.prefix == outer.prefix || (outer.is_folder() && drive.prefix.starts_with(&outer.prefix))
}

/// Those of `files`, which are in order, that lie on `drive`.
fn held_by<'a, T>(drive: &Drive, files: &'a [T], path_of: impl Fn(&T) -> &SitePath) -> &'a [T] {
    let start = files.partition_point(|file| path_of(file).as_bytes() < &drive.prefix[..]);
    let rest = &files[start..];
    &rest[..rest.partition_point(|file| drive.holds(path_of(file)))]
}

fn describe(
    mount: &Mount,
    drive: &Drive,
    sign: Sign,
    cause: Option<&anyhow::Error>,
    count: usize,
) -> String {
    let name = match drive.kind {
        Kind::Source(_) => mount.to_string(),
        _ => drive.location().display().to_string(),
    };
    let state = match (cause, sign) {
        (Some(cause), _) => format!("{cause:#}"),
        (None, Sign::Unmounted) => format!("the drive of {name} is not mounted"),
        (None, Sign::Replaced) => format!("an empty folder has taken the place of {name}"),
        (None, _) => format!("the drive of {name} is absent"),
    };
    let remedy = match (&drive.kind, sign) {
        (Kind::Link, _) => "remove the link",
        (Kind::MountPoint | Kind::EmptyMountPoint, Sign::Unmounted) => "remove the folder",
        _ => "restart with --repack",
    };
    let files = match count {
        1 => "1 file stays".into(),
        _ => format!("{count} files stay"),
    };
    let state = state.escape_debug();
    format!("{state}; {files} on air until it is back (if it is gone for good, {remedy})")
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;
    use std::time::Duration;

    use crate::source::FileAccess;
    use crate::testing::Station;

    struct MountedAtUsb;

    impl FileAccess for MountedAtUsb {
        fn is_mount_point(&self, location: &Path) -> bool {
            location.ends_with("site/usb")
        }
    }

    /// Airs a site with a drive of two files at `usb`. Then the drive goes, and its folder with it.
    fn unplugged() -> Station {
        let mut station = Station::new();
        for name in ["index.html", "usb/index.html", "usb/film"] {
            station.write(&format!("site/{name}"), name);
        }
        station.open("--pages ~/site");
        let now = station.clock;
        station
            .publisher()
            .update(&MountedAtUsb, now, || now)
            .unwrap();
        fs::remove_dir_all(station.path("site/usb")).unwrap();
        station.clock += Duration::from_secs(1);
        station
    }

    #[test]
    fn a_placeholder_in_the_bare_mount_point_costs_none_of_the_other_files() {
        let mut station = unplugged();
        station.write("site/usb/index.html", "It works");
        station.update();
        assert!(station.aired("usb/film").is_some());
        assert!(
            station
                .publisher()
                .source_fault()
                .unwrap()
                .contains("not mounted")
        );
        station.write("site/usb/film", "moved here");
        station.update();
        assert_eq!(station.publisher().source_fault(), None);
    }

    #[test]
    fn a_mount_point_must_be_seen_bare_before_its_removal_drops_the_files() {
        let mut station = unplugged();
        station.update();
        assert!(station.aired("usb/film").is_some());
        fs::create_dir(station.path("site/usb")).unwrap();
        station.update();
        assert!(
            station
                .publisher()
                .source_fault()
                .unwrap()
                .contains("remove the folder")
        );
        fs::remove_dir(station.path("site/usb")).unwrap();
        station.update();
        assert!(station.aired("usb/film").is_none());
    }
}
