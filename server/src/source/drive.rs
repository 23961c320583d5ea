//! Telling a drive that is absent from one that was emptied.
//!
//! Either way the files are not found. So each scan notes the *drives* of the site: its sources, and the mount points
//! and links below them. The next scan compares, and a drive's files count as deleted only if it is still there.

use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use bdisk_protocol::{ObjectId, SitePath};
use serde::{Deserialize, Serialize};

use super::{Description, FileAccess, Mount};

/// A part of the site that can go away as a whole. The server stores it, so its fields are a format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Drive {
    /// The mount that it belongs to.
    owner: Owner,
    /// Its place in the site: a file's path, or a folder's with a slash at its end. Empty for the site's root.
    pub(super) prefix: Vec<u8>,
    pub(super) kind: Kind,
    /// Where the file system that held it was mounted.
    mount_point: OsString,
    /// The folder that held its files. `None` for a file, or if it has never been seen.
    inode: Option<Inode>,
}

/// Tells a folder from any other that takes its name.
///
/// Its number alone would not: a new folder often gets that of one just removed, and the roots of many file systems
/// have the same. So this is a hash of the number, the device and the time of creation, if the file system keeps that.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Inode(u64);

impl Inode {
    fn of(about: &Metadata) -> Inode {
        let created = about.created().unwrap_or(UNIX_EPOCH);
        let created = created.duration_since(UNIX_EPOCH).unwrap_or_default();
        let marks = [
            about.ino(),
            about.dev(),
            created.as_secs(),
            created.subsec_nanos().into(),
        ];
        Inode(
            ObjectId::of(marks.map(u64::to_le_bytes).as_flattened())
                .tag()
                .0,
        )
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Owner {
    prefix: Vec<u8>,
    /// Absolute, and with its links left in, since those cannot be followed while the drive is absent.
    source: OsString,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Kind {
    /// The source of `--pages` or of a `--mount`.
    Source(Stated),
    /// A symbolic link to a folder, or to a file on another file system.
    Link,
    MountPoint,
    /// A mount point whose drive is absent, and whose folder has been seen since.
    EmptyMountPoint,
}

/// What a source says beyond its files' names and bytes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Stated {
    pub(super) description: Description,
    /// Whether it is a ZIM, whose files have keys and types of their own.
    pub(super) has_keys: bool,
}

/// How the place of a drive looks now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sign {
    /// Whatever is missing there was deleted.
    Present,
    /// Nothing there can be read.
    Missing,
    /// The folder is there, but the file system that filled it is not mounted.
    Unmounted,
    /// Another folder has taken its name.
    Replaced,
}

impl Owner {
    fn of(mount: &Mount) -> Owner {
        let source = std::path::absolute(&mount.source).unwrap_or_else(|_| mount.source.clone());
        Owner {
            prefix: mount.prefix.clone(),
            // This drops a slash at the end.
            source: source.components().collect::<PathBuf>().into(),
        }
    }
}

impl Drive {
    /// A drive that a scan of `mount` has found at `prefix`.
    pub(super) fn seen(
        mount: &Mount,
        prefix: Vec<u8>,
        kind: Kind,
        access: &dyn FileAccess,
    ) -> Drive {
        let mut drive = Drive {
            prefix,
            kind,
            ..Drive::unseen(mount)
        };
        let location = drive.location();
        let folder = location.metadata().ok().filter(Metadata::is_dir);
        drive.inode = folder.as_ref().map(Inode::of);
        if let Ok(real) = location.canonicalize()
            && let Some(mount_point) = real.ancestors().find(|above| access.is_mount_point(above))
        {
            drive.mount_point = mount_point.into();
        }
        drive
    }

    /// Stands for a source of which nothing is known but that the last edition may have come from it.
    pub(crate) fn unseen(mount: &Mount) -> Drive {
        Drive {
            owner: Owner::of(mount),
            prefix: mount.prefix.clone(),
            kind: Kind::Source(Stated::default()),
            mount_point: "/".into(),
            inode: None,
        }
    }

    pub(crate) fn belongs_to(&self, mount: &Mount) -> bool {
        self.owner == Owner::of(mount)
    }

    pub(super) fn is_source(&self) -> bool {
        matches!(self.kind, Kind::Source(_))
    }

    pub(super) fn was_seen_as_a_folder(&self) -> bool {
        self.inode.is_some()
    }

    pub(super) fn holds(&self, path: &SitePath) -> bool {
        if self.is_folder() {
            path.as_bytes().starts_with(&self.prefix)
        } else {
            path.as_bytes() == self.prefix
        }
    }

    pub(super) fn is_folder(&self) -> bool {
        self.prefix.is_empty() || self.prefix.ends_with(b"/")
    }

    /// Its path from the source of its mount.
    pub(super) fn path_in_source(&self) -> &Path {
        let below = self.prefix.get(self.owner.prefix.len()..);
        Path::new(OsStr::from_bytes(below.unwrap_or_default()))
    }

    /// Its path on the disk.
    pub(super) fn location(&self) -> PathBuf {
        let path = Path::new(&self.owner.source).join(self.path_in_source());
        path.components().collect()
    }

    pub(super) fn sign(&self, access: &dyn FileAccess) -> Sign {
        let location = self.location();
        let mount_point = Path::new(&self.mount_point);
        let is_unmounted = mount_point != Path::new("/") && !access.is_mount_point(mount_point);
        let Ok(about) = location.metadata() else {
            let is_absent = match self.kind {
                // A split ZIM may be named by a file that does not exist.
                Kind::Source(_) => self.inode.is_some(),
                // The link itself was deleted.
                Kind::Link if !location.is_symlink() => false,
                Kind::Link => self.is_folder() || is_unmounted,
                // A desktop removes the folder as it unmounts the drive.
                Kind::MountPoint => is_unmounted,
                // The operator has removed the folder, which says that the drive is not coming back.
                Kind::EmptyMountPoint => false,
            };
            return if is_absent {
                Sign::Missing
            } else {
                Sign::Present
            };
        };
        let leads_there = location
            .canonicalize()
            .is_ok_and(|real| real.starts_with(mount_point));
        if !about.is_dir() {
            Sign::Present
        } else if is_unmounted && leads_there {
            Sign::Unmounted
        } else if self.inode != Some(Inode::of(&about)) {
            Sign::Replaced
        } else {
            Sign::Present
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::time::Duration;

    use super::*;
    use crate::source::Unwatched;

    /// On ext4, the new folder mostly gets the inode number of the old one.
    #[test]
    fn a_folder_that_is_removed_and_made_again_has_been_replaced() {
        let top = tempfile::tempdir().unwrap();
        let mount = Mount::root(&top.path().join("site"));
        fs::create_dir(&mount.source).unwrap();
        for _ in 0..5 {
            let drive = Drive::seen(
                &mount,
                Vec::new(),
                Kind::Source(Stated::default()),
                &Unwatched,
            );
            assert!(drive.sign(&Unwatched) == Sign::Present);
            // The clock that dates files may tick only every 10 ms.
            std::thread::sleep(Duration::from_millis(20));
            fs::remove_dir(&mount.source).unwrap();
            fs::create_dir(&mount.source).unwrap();
            assert!(drive.sign(&Unwatched) == Sign::Replaced);
        }
    }
}
