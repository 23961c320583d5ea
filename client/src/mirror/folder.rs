//! The mirror's folder. Every step below its root refuses symbolic links, so no name leads out of it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::stamp::Stamp;
use bdisk_protocol::{ObjectId, SitePath};
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat, renameat};
use nix::sys::stat::{Mode, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};

/// Holds files until they are whole. It is in the mirror, because a rename cannot cross file systems.
const DRAFTS: &str = ".bdisk-partial";
/// How deep a tree of empty folders is removed to make way for a file.
const MAX_EMPTY_DEPTH: u32 = 32;

/// What to do when a folder or a draft that is to be opened does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfMissing {
    Create,
    Fail,
}

/// The folder of `--mirror`. A file is put together as a *draft*, and then renamed into its place.
pub(super) struct Folder {
    pub(super) path: PathBuf,
    /// The open folder. It is locked, so that no second client writes here.
    root: File,
}

fn open_in(folder: &File, name: &[u8], flags: OFlag) -> io::Result<File> {
    // Without `O_LARGEFILE`, a 32-bit system stops at 2 GiB.
    let flags =
        flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK | OFlag::O_LARGEFILE;
    Ok(openat(folder, name, flags, Mode::from_bits_truncate(0o666))?.into())
}

/// Opens the subfolder `name`.
fn enter(folder: &File, name: &[u8], if_missing: IfMissing) -> io::Result<File> {
    match open_in(folder, name, OFlag::O_DIRECTORY) {
        Err(error) if if_missing == IfMissing::Create && error.kind() == ErrorKind::NotFound => {
            mkdirat(folder, name, Mode::from_bits_truncate(0o777))?;
            open_in(folder, name, OFlag::O_DIRECTORY)
        }
        Err(error) if error.kind() == ErrorKind::NotADirectory => Err(io::Error::new(
            error.kind(),
            format!(
                "{:?} is a file or a link, where a folder belongs",
                OsStr::from_bytes(name)
            ),
        )),
        result => result,
    }
}

/// Removes a folder that holds only empty folders, down to `depth`, so that a file can take its name.
/// Any folder that holds a file stays.
fn remove_empty_tree(folder: &Path, depth: u32) {
    if depth > 0 {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                remove_empty_tree(&entry.path(), depth - 1);
            }
        }
    }
    let _ = fs::remove_dir(folder);
}

fn draft_name(path: &SitePath) -> String {
    ObjectId::of(path.as_bytes()).to_string()
}

impl Folder {
    /// Makes and locks the folder at `path`, which must not hold the `state` folder.
    pub(super) fn open(path: &Path, state: &Path) -> anyhow::Result<Folder> {
        let real = fs::create_dir_all(path).and_then(|()| path.canonicalize());
        let real = real.with_context(|| format!("cannot make --mirror {}", path.display()))?;
        if state.canonicalize()?.starts_with(&real) {
            bail!(WrongCall(format!(
                "--mirror {} holds the state folder, which the site could overwrite; choose another",
                path.display()
            )));
        }
        let root = File::open(&real)
            .with_context(|| format!("cannot open --mirror {}", path.display()))?;
        if let Err(fs::TryLockError::WouldBlock) = root.try_lock() {
            bail!("another process is writing the mirror {}", path.display());
        }
        Ok(Folder { path: real, root })
    }

    pub(super) fn try_clone(&self) -> io::Result<Folder> {
        Ok(Folder {
            path: self.path.clone(),
            root: self.root.try_clone()?,
        })
    }

    /// Syncs the whole file system that the mirror is on.
    pub(super) fn sync(&self) -> io::Result<()> {
        Ok(nix::unistd::syncfs(&self.root)?)
    }

    /// Whether the file system takes `A` and `a` for one name. Ask only while there is a draft.
    pub(super) fn ignores_case(&self) -> bool {
        enter(
            &self.root,
            DRAFTS.to_uppercase().as_bytes(),
            IfMissing::Fail,
        )
        .is_ok()
    }

    /// Follows the folder if somebody has removed or replaced it.
    pub(super) fn reopen_if_replaced(&mut self) -> io::Result<()> {
        fs::create_dir_all(&self.path)?;
        let root = File::open(&self.path)?;
        let identity = |folder: &File| folder.metadata().map(|about| (about.dev(), about.ino()));
        if identity(&root)? != identity(&self.root)? {
            // The lock only guards against a second client, so the mirror goes on without it.
            let _ = root.try_lock();
            self.root = root;
        }
        Ok(())
    }

    pub(super) fn read(&self, path: &SitePath) -> io::Result<File> {
        let (parent, name) = self.parent(path.as_bytes(), IfMissing::Fail)?;
        open_in(&parent, name, OFlag::O_RDONLY)
    }

    /// What shows whether the file at `path` has changed, or `None` if it cannot be opened.
    pub(super) fn stamp(&self, path: &SitePath) -> Option<Stamp> {
        Some(Stamp::of_content(&self.read(path).ok()?.metadata().ok()?))
    }

    /// The file in which `path` is put together.
    pub(super) fn draft(&self, path: &SitePath, if_missing: IfMissing) -> io::Result<File> {
        let flags = match if_missing {
            IfMissing::Create => OFlag::O_RDWR | OFlag::O_CREAT,
            IfMissing::Fail => OFlag::O_RDWR,
        };
        open_in(
            &enter(&self.root, DRAFTS.as_bytes(), if_missing)?,
            draft_name(path).as_bytes(),
            flags,
        )
    }

    /// Puts the draft of `path` in its place, in one step.
    pub(super) fn publish(&self, path: &SitePath) -> io::Result<()> {
        let (parent, name) = self.parent(path.as_bytes(), IfMissing::Create)?;
        let drafts = enter(&self.root, DRAFTS.as_bytes(), IfMissing::Fail)?;
        let rename = || renameat(&drafts, draft_name(path).as_str(), &parent, name);
        match rename() {
            Err(Errno::EISDIR) => remove_empty_tree(
                &self.path.join(OsStr::from_bytes(path.as_bytes())),
                MAX_EMPTY_DEPTH,
            ),
            result => return Ok(result?),
        }
        Ok(rename()?)
    }

    /// Removes a file, and the folders that this leaves empty.
    pub(super) fn remove(&self, path: &SitePath) -> io::Result<()> {
        let (parent, name) = self.parent(path.as_bytes(), IfMissing::Fail)?;
        unlinkat(&parent, name, UnlinkatFlags::NoRemoveDir)?;
        let mut rest = path.as_bytes();
        while let Some(end) = rest.iter().rposition(|&byte| byte == b'/') {
            rest = &rest[..end];
            let (parent, name) = self.parent(rest, IfMissing::Fail)?;
            if unlinkat(&parent, name, UnlinkatFlags::RemoveDir).is_err() {
                break;
            }
        }
        Ok(())
    }

    /// Removes all drafts but those of these files, and their folder if it is then empty.
    pub(super) fn keep_drafts<'a>(
        &self,
        paths: impl Iterator<Item = &'a SitePath>,
    ) -> io::Result<()> {
        let drafts = match enter(&self.root, DRAFTS.as_bytes(), IfMissing::Fail) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            drafts => drafts?,
        };
        let kept: std::collections::HashSet<String> = paths.map(draft_name).collect();
        for entry in fs::read_dir(self.path.join(DRAFTS))? {
            match entry?.file_name().to_str() {
                Some(name) if name.parse::<ObjectId>().is_ok() && !kept.contains(name) => {
                    unlinkat(&drafts, name, UnlinkatFlags::NoRemoveDir)?
                }
                _ => {}
            }
        }
        match unlinkat(&self.root, DRAFTS, UnlinkatFlags::RemoveDir) {
            Err(Errno::ENOTEMPTY) => Ok(()),
            result => Ok(result?),
        }
    }

    /// Opens the folder that holds `path`, and gives it with the last name of the path.
    fn parent<'a>(&self, path: &'a [u8], if_missing: IfMissing) -> io::Result<(File, &'a [u8])> {
        let mut names = path.split(|&byte| byte == b'/');
        let top = names.clone().next().unwrap_or_default();
        if top.eq_ignore_ascii_case(DRAFTS.as_bytes()) {
            return Err(io::Error::other(format!("the name {DRAFTS} is reserved")));
        }
        let last = names.next_back().unwrap_or_default();
        let mut folder = self.root.try_clone()?;
        for name in names {
            folder = enter(&folder, name, if_missing)?;
        }
        Ok((folder, last))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn no_link_leads_a_write_or_a_removal_out_of_the_mirror() {
        let top = tempfile::tempdir().unwrap();
        let [mirror, outside] = ["mirror", "outside"].map(|name| top.path().join(name));
        fs::create_dir(&outside).unwrap();
        fs::write(outside.join("file"), "theirs").unwrap();
        let folder = Folder::open(&mirror, &outside).unwrap();
        symlink(&outside, mirror.join("folder")).unwrap();
        symlink(outside.join("file"), mirror.join("file")).unwrap();
        let write = |name: &str| {
            let path = SitePath::new(name).unwrap();
            folder
                .draft(&path, IfMissing::Create)
                .and_then(|_| folder.publish(&path))
        };
        assert!(write("folder/file").is_err() && write(".bdisk-partial/x").is_err());
        assert!(
            folder
                .remove(&SitePath::new("folder/file").unwrap())
                .is_err()
        );
        assert!(write("file").is_ok() && !mirror.join("file").is_symlink());
        assert_eq!(fs::read_to_string(outside.join("file")).unwrap(), "theirs");
        assert!(
            Folder::open(&mirror, &outside).is_err() && Folder::open(top.path(), &outside).is_err()
        );
    }
}
