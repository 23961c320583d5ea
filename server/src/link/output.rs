//! Opening `--output`, so that no regular file ever takes the place of a pipe or a device.
//!
//! A modem's link or a named pipe vanishes when its owner stops. The missing path then looks just
//! like the name of a new recording, so the state folder remembers what the path was.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_daemon::stream::{Baud, Direction, Stream, is_inherited};

/// The absolute path of the last `--output` that was a pipe or a device.
const LAST_PIPE_OR_DEVICE: StateFile = StateFile {
    name: "output",
    format: 1,
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// Is made if it is missing.
    RegularFile,
    /// Is awaited if it is missing.
    PipeOrDevice,
    /// Has not been seen yet, and is not ours to make: standard output, a link's target or a serial line.
    Unknown,
}

pub(super) struct Output {
    pub(super) path: PathBuf,
    absolute_path: PathBuf,
    baud: Option<Baud>,
    kind: Kind,
    state: StateDir,
}

impl Output {
    pub(super) fn new(path: &Path, baud: Option<Baud>, state: StateDir) -> anyhow::Result<Output> {
        let absolute_path = std::path::absolute(path)
            .with_context(|| format!("cannot find --output {}", path.display()))?;
        let remembered = state.read(LAST_PIPE_OR_DEVICE)?;
        let was_pipe_or_device =
            remembered == Stored::Body(absolute_path.as_os_str().as_bytes().to_vec());
        let kind = if was_pipe_or_device {
            Kind::PipeOrDevice
        } else if is_inherited(path) || path.is_symlink() || baud.is_some() {
            Kind::Unknown
        } else {
            Kind::RegularFile
        };
        let mut output = Output {
            path: path.into(),
            absolute_path,
            baud,
            kind,
            state,
        };
        // A regular file that is there at the start is meant, whatever the path was before.
        if path.is_file() {
            output.set_kind(Kind::RegularFile);
        }
        Ok(output)
    }

    /// Whether the path is known as a pipe or a device, so that its absence is no mistyped name.
    pub(super) fn is_pipe_or_device(&self) -> bool {
        self.kind == Kind::PipeOrDevice
    }

    pub(super) fn open(&mut self) -> io::Result<Stream> {
        if is_inherited(&self.path) {
            return Stream::open_existing(&self.path, Direction::Out, self.baud);
        }
        // The path is looked at first, because a pipe with no reader cannot be opened.
        match self.path.metadata() {
            Ok(about) if about.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            Ok(about) if about.is_file() => {}
            Ok(_) => self.set_kind(Kind::PipeOrDevice),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) if self.kind == Kind::RegularFile && self.baud.is_none() => {
                return Stream::open(&self.path, Direction::Out);
            }
            Err(error) => return Err(self.explain_absence(error)),
        }
        let stream = Stream::open_existing(&self.path, Direction::Out, self.baud)?;
        if stream.is_file && self.kind == Kind::PipeOrDevice {
            return Err(io::Error::other(
                "it was a pipe or a device, and is now a regular file; remove that file",
            ));
        }
        Ok(stream)
    }

    fn explain_absence(&self, error: io::Error) -> io::Error {
        if self.kind == Kind::PipeOrDevice {
            io::Error::other(
                "the pipe or device is gone, and is awaited; to record to a file of this name, make the file and restart",
            )
        } else if let Ok(target) = self.path.read_link() {
            io::Error::other(format!(
                "it is a link to {}, which is missing",
                target.display()
            ))
        } else {
            error
        }
    }

    /// Keeps the state folder in step. A failure there is only a warning, since the broadcast can go on.
    fn set_kind(&mut self, kind: Kind) {
        let was_pipe_or_device = self.is_pipe_or_device();
        self.kind = kind;
        let body = match (was_pipe_or_device, self.is_pipe_or_device()) {
            (false, true) => self.absolute_path.as_os_str().as_bytes(),
            (true, false) => b"",
            _ => return,
        };
        if let Err(error) = self.state.write(LAST_PIPE_OR_DEVICE, body) {
            tracing::warn!("{error:#}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_golden_record_of_a_pipe_is_still_read() {
        let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden/drives-1");
        let folder = tempfile::tempdir().unwrap();
        std::fs::copy(golden.join("output"), folder.path().join("output")).unwrap();
        let state = StateDir::choose(Some(folder.path()), "bdserve").unwrap();
        let output = Output::new(Path::new("/srv/modem"), None, state).unwrap();
        assert!(output.is_pipe_or_device());
    }
}
