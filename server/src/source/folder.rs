//! Finding the files in a folder.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::log::is_news;
use bdisk_daemon::stamp::Stamp;
use bdisk_protocol::SitePath;
use tracing::info;
use walkdir::{DirEntry, WalkDir};

use super::confidential::{Confidential, refusal};
use super::scan::MAX_ENTRIES;
use super::{Found, Mount, Origin, Revision, skip};

pub(super) fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".") && name != ".well-known"
}

/// Its files, in no order.
pub(super) fn list(
    mount: &Mount,
    state: Option<&Path>,
    confidential: &Confidential,
) -> anyhow::Result<Vec<Found>> {
    let opened = fs::read_dir(&mount.source).and_then(|_| mount.source.canonicalize());
    let root = opened.map_err(|error| WrongCall(format!("cannot read {mount}: {error}")))?;
    let state = state.and_then(|state| state.canonicalize().ok());
    if state.as_ref() == Some(&root) {
        bail!(WrongCall(format!(
            "{mount} and --state-dir are one folder, which would broadcast the key"
        )));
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
            bail!("{mount} holds more than {MAX_ENTRIES} files and folders");
        }
        match entry
            .map_err(anyhow::Error::new)
            .and_then(|entry| examine(entry, (&root, &mount.prefix), &is_confidential))
        {
            Ok(file) => found.extend(file),
            Err(error) => skip(error)?,
        }
    }
    Ok(found)
}

fn examine(
    entry: DirEntry,
    (root, prefix): (&Path, &[u8]),
    is_confidential: impl Fn(&Metadata) -> bool,
) -> anyhow::Result<Option<Found>> {
    let path = SitePath::new(
        [
            prefix,
            entry.path().strip_prefix(root)?.as_os_str().as_bytes(),
        ]
        .concat(),
    )?;
    let about = fs::metadata(entry.path())?;
    if is_confidential(&about) {
        return Err(refusal(entry.path().display()));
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
        revision: Revision::of(Stamp::of(&about)),
        size: about.len(),
        origin: Origin::File(entry.into_path().into()),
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
        let found = list(
            &Mount::root(&root),
            Some(&root.join("state")),
            &Confidential::default(),
        )
        .unwrap();
        let paths: Vec<String> = found.iter().map(|file| file.path.to_string()).collect();
        assert_eq!(paths, [".well-known/x", "a.html", "b.js"]);
        assert!(list(&Mount::root(&root), Some(&root), &Confidential::default()).is_err());
    }
}
