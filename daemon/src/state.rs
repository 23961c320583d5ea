//! A daemon's state folder, and the versioned files in it.
//!
//! Each such file starts with a line like `bdisk packing 1`, which names its kind and format.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::exit::WrongCall;

/// A file in the state folder, and the format that this release writes it in.
#[derive(Clone, Copy)]
pub struct StateFile {
    /// Its name.
    pub name: &'static str,
    /// Its format version.
    pub format: u32,
}

/// What reading a [`StateFile`] found.
#[derive(Debug, PartialEq, Eq)]
pub enum Stored<B = Vec<u8>> {
    /// There is no such file.
    Missing,
    /// Its first line is wrong.
    Damaged,
    /// What follows its first line.
    Body(B),
}

/// A state folder, which may not exist yet.
#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

/// Keeps other daemons out of a state folder while it lives.
#[must_use]
pub struct Lock {
    _file: File,
}

impl StateDir {
    /// The folder given, else systemd's, else the XDG state folder for `program`.
    pub fn choose(given: Option<&Path>, program: &str) -> anyhow::Result<StateDir> {
        let from = |name| {
            std::env::var_os(name)
                .map(PathBuf::from)
                .filter(|path| path.is_absolute())
        };
        let xdg =
            || from("XDG_STATE_HOME").or_else(|| Some(std::env::home_dir()?.join(".local/state")));
        let path = given
            .map(Path::to_owned)
            .or_else(|| from("STATE_DIRECTORY"));
        match path.or_else(|| Some(xdg()?.join(program))) {
            Some(path) => Ok(StateDir(path)),
            None => bail!(WrongCall(
                "there is no home folder to keep state in; give --state-dir".into()
            )),
        }
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Makes a folder inside it, for its owner only, and gives that folder's path.
    pub fn make_folder(&self, name: &str) -> anyhow::Result<PathBuf> {
        let path = self.0.join(name);
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        made.with_context(|| {
            format!(
                "cannot make the state folder {}; see --state-dir",
                path.display()
            )
        })?;
        Ok(path)
    }

    /// Makes the folder and claims it.
    pub fn lock(&self) -> anyhow::Result<Lock> {
        self.try_lock()?.with_context(|| {
            format!(
                "another process is using the state folder {}; give each its own --state-dir",
                self.0.display()
            )
        })
    }

    /// The same, with `None` if another process has claimed it.
    pub fn try_lock(&self) -> anyhow::Result<Option<Lock>> {
        let path = self.make_folder("")?.join("lock");
        let file = File::create(&path)
            .with_context(|| format!("cannot write {}; see --state-dir", path.display()))?;
        match file.try_lock() {
            Ok(()) => {
                self.remove_drafts();
                Ok(Some(Lock { _file: file }))
            }
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => {
                Err(error).with_context(|| format!("cannot lock {}", path.display()))
            }
        }
    }

    /// Drafts are what a killed process was writing. One that stays costs only room.
    fn remove_drafts(&self) {
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let writer = name.to_str().and_then(|name| {
                name.strip_suffix(".draft")?
                    .rsplit_once('.')?
                    .1
                    .parse()
                    .ok()
            });
            // `--print-key` writes without the lock.
            if writer.is_some_and(|writer| kill(Pid::from_raw(writer), None) == Err(Errno::ESRCH)) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// Makes all that has been written in the folder outlast a power cut.
    pub fn sync(&self) -> anyhow::Result<()> {
        let synced = File::open(&self.0).and_then(|folder| Ok(nix::unistd::syncfs(folder)?));
        synced.with_context(|| format!("cannot write {}", self.0.display()))
    }

    /// Opens a file that [`StateDir::write`] has written, to add to its end.
    pub fn append_to(&self, file: StateFile) -> anyhow::Result<File> {
        let path = self.0.join(file.name);
        File::options()
            .append(true)
            .open(&path)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Reads a file. One in another format is an error, so that it is never overwritten.
    pub fn read(&self, file: StateFile) -> anyhow::Result<Stored> {
        Ok(match self.open(file)? {
            Stored::Missing => Stored::Missing,
            Stored::Damaged => Stored::Damaged,
            Stored::Body(mut body) => {
                let mut bytes = Vec::new();
                (body.read_to_end(&mut bytes))
                    .with_context(|| format!("cannot read {}", self.0.join(file.name).display()))?;
                Stored::Body(bytes)
            }
        })
    }

    /// The same for a body that is too large to hold in memory.
    pub fn open(&self, file: StateFile) -> anyhow::Result<Stored<BufReader<File>>> {
        const LONGEST_LINE: u64 = 4096;
        let (path, mut line) = (self.0.join(file.name), Vec::new());
        let opened = File::open(&path).map(BufReader::new).and_then(|mut body| {
            (&mut body)
                .take(LONGEST_LINE)
                .read_until(b'\n', &mut line)?;
            Ok(body)
        });
        let body = match opened {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Stored::Missing),
            opened => opened.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let format = line.strip_suffix(b"\n").and_then(|line| {
            let line = str::from_utf8(line).ok()?.trim_end();
            // An editor may have added a byte-order mark to a key that was restored by hand.
            let line = line.trim_start_matches('\u{feff}');
            line.strip_prefix(&format!("bdisk {} ", file.name))?
                .parse::<u32>()
                .ok()
        });
        match format {
            Some(format) if format == file.format => Ok(Stored::Body(body)),
            Some(format) => bail!(
                "{} has format {format}, and this release reads format {}; run a newer release",
                path.display(),
                file.format
            ),
            None => Ok(Stored::Damaged),
        }
    }

    /// Replaces a file, wholly or not at all.
    pub fn write(&self, file: StateFile, body: &[u8]) -> anyhow::Result<()> {
        self.write_from(file, body)
    }

    /// The same for a body that is too large to hold in memory.
    pub fn write_from(&self, file: StateFile, body: impl Read) -> anyhow::Result<()> {
        self.put(file, body, |draft, path| fs::rename(draft, path))
    }

    /// Writes a file unless it exists. Of two processes that race, one wins whole.
    pub fn write_once(&self, file: StateFile, body: &[u8]) -> anyhow::Result<()> {
        self.put(file, body, |draft, path| match fs::hard_link(draft, path) {
            // Some file systems have no hard links.
            Err(_) if !path.exists() => fs::rename(draft, path),
            _ => fs::remove_file(draft),
        })
    }

    fn put(
        &self,
        file: StateFile,
        mut body: impl Read,
        publish: impl FnOnce(&Path, &Path) -> std::io::Result<()>,
    ) -> anyhow::Result<()> {
        let path = self.make_folder("")?.join(file.name);
        let draft = path.with_extension(format!("{}.draft", std::process::id()));
        let write = || {
            let mut out = OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&draft)?;
            // What root writes into a service's folder must be the service's. Others cannot do this.
            let folder = self.0.metadata()?;
            let _ = fchown(&out, Some(folder.uid()).filter(|&owner| owner != 0), None);
            writeln!(out, "bdisk {} {}", file.name, file.format)?;
            std::io::copy(&mut body, &mut out)?;
            out.sync_all()?;
            publish(&draft, &path)?;
            File::open(&self.0)?.sync_all()
        };
        let written = write().inspect_err(|_| drop(fs::remove_file(&draft)));
        written.with_context(|| format!("cannot write {}", path.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOTE: StateFile = StateFile {
        name: "note",
        format: 1,
    };

    fn state(folder: &tempfile::TempDir) -> StateDir {
        StateDir::choose(Some(&folder.path().join("state")), "test").unwrap()
    }

    #[test]
    fn files_come_back_and_write_once_keeps_the_first() {
        let folder = tempfile::tempdir().unwrap();
        let state = state(&folder);
        assert_eq!(state.read(NOTE).unwrap(), Stored::Missing);
        state.write_once(NOTE, b"first").unwrap();
        state.write_once(NOTE, b"second").unwrap();
        assert_eq!(state.read(NOTE).unwrap(), Stored::Body(b"first".to_vec()));
        state.write(NOTE, b"third").unwrap();
        assert_eq!(
            fs::read(state.path().join("note")).unwrap(),
            b"bdisk note 1\nthird"
        );
        assert_eq!(fs::read_dir(state.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_newer_format_is_an_error_and_rubbish_is_damage() {
        let folder = tempfile::tempdir().unwrap();
        let state = state(&folder);
        state.write(StateFile { format: 2, ..NOTE }, b"").unwrap();
        assert!(
            state
                .read(NOTE)
                .unwrap_err()
                .to_string()
                .contains("format 2")
        );
        fs::write(state.path().join("note"), "\u{feff}bdisk note 1\r\nx").unwrap();
        assert_eq!(state.read(NOTE).unwrap(), Stored::Body(b"x".to_vec()));
        fs::write(state.path().join("note"), b"\xff\xfe").unwrap();
        assert_eq!(state.read(NOTE).unwrap(), Stored::Damaged);
    }

    #[test]
    fn only_one_process_holds_a_folder() {
        let folder = tempfile::tempdir().unwrap();
        let lock = state(&folder).lock().unwrap();
        assert!(state(&folder).lock().is_err());
        drop(lock);
        let draft = folder.path().join("state/note.2000000000.draft");
        fs::write(&draft, "").unwrap();
        assert!(state(&folder).lock().is_ok() && !draft.exists());
    }
}
