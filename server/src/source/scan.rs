//! Finding the files in the folder.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::log::is_news;
use bdisk_daemon::stamp::Stamp;
use bdisk_protocol::SitePath;
use tracing::{info, warn};
use walkdir::{DirEntry, WalkDir};

use super::access::{FileAccess, is_system_fault};
use super::confidential::{Confidential, refusal};

/// Links to folders can multiply a tree without end, and without any loop.
pub(crate) const MAX_ENTRIES: usize = 4_000_000;

pub(crate) struct Found {
    pub(crate) path: SitePath,
    pub(crate) location: PathBuf,
    pub(crate) stamp: Stamp,
}

pub(crate) fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".") && name != ".well-known"
}

/// Where a site is, and how to read it.
#[derive(Clone, Copy)]
pub(crate) struct Folder<'a> {
    pub(crate) path: &'a Path,
    /// The state folder, which may lie inside it.
    pub(crate) state: Option<&'a Path>,
    pub(crate) access: &'a dyn FileAccess,
    pub(crate) confidential: &'a Confidential,
}

impl Folder<'_> {
    /// Its files, by path. Nothing of the state folder is among them.
    pub(crate) fn scan(self) -> anyhow::Result<Vec<Found>> {
        scan(self.path, self.state, self.confidential)
    }
}

fn scan(
    folder: &Path,
    state: Option<&Path>,
    confidential: &Confidential,
) -> anyhow::Result<Vec<Found>> {
    let opened = fs::read_dir(folder).and_then(|_| folder.canonicalize());
    let root = opened
        .map_err(|error| WrongCall(format!("cannot read --pages {}: {error}", folder.display())))?;
    let state = state.and_then(|state| state.canonicalize().ok());
    if state.as_ref() == Some(&root) {
        bail!(WrongCall(
            "--pages and --state-dir are one folder, which would broadcast the key".into()
        ));
    }
    let is_state = |entry: &DirEntry| {
        let may_be = state.is_some() && (entry.file_type().is_dir() || entry.path_is_symlink());
        may_be
            && entry.path().canonicalize().is_ok_and(|real| {
                state.as_ref().is_some_and(|state| {
                    real.starts_with(state) && !(root.starts_with(state) && real.starts_with(&root))
                })
            })
    };
    let is_confidential = confidential.is_same_file();
    let walk = WalkDir::new(&root)
        .follow_links(true)
        .min_depth(1)
        .sort_by_file_name();
    let mut found = Vec::new();
    for (count, entry) in walk
        .into_iter()
        .filter_entry(|entry| !is_hidden(entry.file_name()) && !is_state(entry))
        .enumerate()
    {
        if count == MAX_ENTRIES {
            bail!(
                "--pages {} holds more than {MAX_ENTRIES} files and folders",
                folder.display()
            );
        }
        match entry
            .map_err(anyhow::Error::new)
            .and_then(|entry| examine(entry, &root, &is_confidential))
        {
            Ok(file) => found.extend(file),
            Err(error) => skip(error)?,
        }
    }
    found.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(found)
}

/// Equal for two scans between which no file changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fingerprint(u64);

impl Fingerprint {
    pub(crate) fn of(found: &[Found]) -> Fingerprint {
        let mut hasher = DefaultHasher::new();
        found
            .iter()
            .for_each(|file| (&file.path, file.stamp).hash(&mut hasher));
        Fingerprint(hasher.finish())
    }
}

/// Leaves out what cannot be read, unless the fault is the system's: that must not unpublish a file.
pub(crate) fn skip(error: anyhow::Error) -> anyhow::Result<()> {
    if error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<io::Error>())
        .any(is_system_fault)
    {
        return Err(error);
    }
    let line = format!("skipped: {}", error.to_string().escape_debug());
    if is_news(&line) {
        warn!("{line}");
    }
    Ok(())
}

fn examine(
    entry: DirEntry,
    root: &Path,
    is_confidential: impl Fn(&Metadata) -> bool,
) -> anyhow::Result<Option<Found>> {
    let path = SitePath::new(entry.path().strip_prefix(root)?.as_os_str().as_bytes())?;
    let about = fs::metadata(entry.path())?;
    if is_confidential(&about) {
        return Err(refusal(entry.path()));
    }
    if entry.path_is_symlink()
        && let Ok(target) = entry.path().canonicalize()
        && !target.starts_with(root)
    {
        let line = format!("{path} is a link out of the site, to {target:?}; it will be broadcast");
        if is_news(&line) {
            info!("{line}");
        }
    }
    if entry.file_type().is_dir() {
        return Ok(None);
    }
    if !entry.file_type().is_file() {
        bail!("{path} is not a regular file");
    }
    Ok(Some(Found {
        path,
        stamp: Stamp::of(&about),
        location: entry.into_path(),
    }))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_are_followed_and_dot_files_loops_and_the_state_folder_are_not() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().join("site");
        for file in [
            "site/a.html",
            "site/.git/config",
            "site/.well-known/x",
            "site/state/key",
            "outside.js",
        ] {
            let file = folder.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, "x").unwrap();
        }
        for (target, link) in [
            ("../outside.js", "b.js"),
            (".", "loop"),
            ("nowhere", "dangling"),
            ("state/key", "k"),
        ] {
            symlink(target, root.join(link)).unwrap();
        }
        let found = scan(&root, Some(&root.join("state")), &Confidential::default()).unwrap();
        let paths: Vec<String> = found.iter().map(|file| file.path.to_string()).collect();
        assert_eq!(paths, [".well-known/x", "a.html", "b.js"]);
        assert!(scan(&root, Some(&root), &Confidential::default()).is_err());
    }
}
