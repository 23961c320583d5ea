//! Finding the files in a folder.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::bail;
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::log::is_news;
use bdisk_daemon::stamp::Stamp;
use bdisk_protocol::SitePath;
use tracing::info;
use walkdir::{DirEntry, WalkDir};

use super::absent::Listed;
use super::confidential::refusal;
use super::drive::{Drive, Kind};
use super::left_out::LeftOut;
use super::scan::MAX_ENTRIES;
use super::{FileAccess, Found, Mount, Origin, Revision, Sources, skip};

pub(super) fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".") && name != ".well-known"
}

/// Its files, in no order, and the drives below it.
pub(super) fn list(mount: &Mount, sources: Sources) -> anyhow::Result<Listed> {
    let opened = fs::read_dir(&mount.source).and_then(|_| mount.source.canonicalize());
    let root = opened.map_err(|error| WrongCall(format!("cannot read {mount}: {error}")))?;
    let state = sources.state.and_then(|state| state.canonicalize().ok());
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
    let is_confidential = sources.confidential.is_same_file();
    let about_root = fs::metadata(&root)?;
    let device = about_root.dev();
    let mut walk = WalkDir::new(&root)
        .follow_links(true)
        .min_depth(1)
        .sort_by_file_name()
        .into_iter();
    let mut listed = Listed {
        last_change: change_time(&about_root),
        ..Listed::default()
    };
    let mut left_out = LeftOut::ignoring(sources.bare_folders(mount));
    let mut count = 0;
    while let Some(entry) = walk.next() {
        let entry = match entry {
            Ok(entry) => entry,
            // An editor's lock file is a hidden link that leads nowhere.
            Err(error)
                if error
                    .path()
                    .and_then(Path::file_name)
                    .is_some_and(is_hidden)
                    && error.depth() > 0 =>
            {
                continue;
            }
            Err(error) => {
                skip(error.into())?;
                continue;
            }
        };
        let name = entry.path().strip_prefix(&root)?;
        let is_hidden = is_hidden(entry.file_name());
        if is_hidden || is_state(&entry) {
            if is_hidden {
                left_out.on_hidden(name);
            }
            if entry.file_type().is_dir() {
                walk.skip_current_dir();
            }
            continue;
        }
        count += 1;
        if count > MAX_ENTRIES {
            bail!("{mount} holds more than {MAX_ENTRIES} files and folders");
        }
        let path = [&mount.prefix, name.as_os_str().as_bytes()].concat();
        let examined = fs::metadata(entry.path())
            .map_err(anyhow::Error::new)
            .and_then(|about| {
                let file = examine(&entry, &about, &path, &root, &is_confidential)?;
                listed.last_change = listed.last_change.max(change_time(&about));
                left_out.on_entry(name, about.is_dir(), about.mode());
                if let Some(kind) = kind_of_drive(&entry, &about, device, sources.access) {
                    let slash: &[u8] = if about.is_dir() { b"/" } else { b"" };
                    let prefix = [&path, slash].concat();
                    listed
                        .drives
                        .push(Drive::seen(mount, prefix, kind, sources.access));
                }
                Ok(file)
            });
        match examined {
            Ok(file) => listed.found.extend(file),
            Err(error) => skip(error)?,
        }
    }
    left_out.log(mount);
    Ok(listed)
}

/// When a file or a folder's list last changed. Unlike its date, no copying tool can set that back.
fn change_time(about: &Metadata) -> Option<SystemTime> {
    let seconds = Duration::from_secs(about.ctime().try_into().ok()?);
    let nanoseconds = Duration::from_nanos(about.ctime_nsec().try_into().ok()?);
    SystemTime::UNIX_EPOCH.checked_add(seconds.checked_add(nanoseconds)?)
}

/// What kind of drive an entry is, if it could go away without being deleted. `device` is that of the source.
fn kind_of_drive(
    entry: &DirEntry,
    about: &Metadata,
    device: u64,
    access: &dyn FileAccess,
) -> Option<Kind> {
    if entry.path_is_symlink() {
        (about.is_dir() || about.dev() != device).then_some(Kind::Link)
    } else {
        (about.is_dir() && access.is_mount_point(entry.path())).then_some(Kind::MountPoint)
    }
}

fn examine(
    entry: &DirEntry,
    about: &Metadata,
    path: &[u8],
    root: &Path,
    is_confidential: impl Fn(&Metadata) -> bool,
) -> anyhow::Result<Option<Found>> {
    let path = SitePath::new(path)?;
    if is_confidential(about) {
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
        revision: Revision::of(Stamp::of(about)),
        size: about.len(),
        origin: Origin::File(entry.path().to_owned().into()),
    }))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;
    use crate::source::Confidential;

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
        let mounts = [Mount::root(&root)];
        let confidential = Confidential::default();
        let list_beside = |state: &Path| {
            let sources = Sources {
                state: Some(state),
                ..Sources::plain(&mounts, &confidential)
            };
            list(&mounts[0], sources)
        };
        let found = list_beside(&root.join("state")).unwrap().found;
        let paths: Vec<String> = found.iter().map(|file| file.path.to_string()).collect();
        assert_eq!(paths, [".well-known/x", "a.html", "b.js"]);
        assert!(list_beside(&root).is_err());
    }
}
