//! A file, a pipe or a serial device as a link; or `-` for standard input or output.

mod serial;

use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub use serial::Baud;

/// Which way the bytes go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// To this process.
    In,
    /// From it.
    Out,
}

/// An open stream.
pub struct Stream {
    /// Read or write it once it [is ready](Stream::is_ready).
    pub file: File,
    /// Whether it is a regular file.
    pub is_file: bool,
    direction: Direction,
}

/// Whether it came open from whoever started this process, and so cannot be opened again.
pub fn is_inherited(path: &Path) -> bool {
    let starts = ["/dev/stdin", "/dev/stdout", "/dev/fd", "/proc/self/fd"];
    path == Path::new("-") || starts.iter().any(|start| path.starts_with(start))
}

impl Stream {
    /// As [`Stream::open_existing`] with no speed, but makes a regular file to write to if nothing is at `path`.
    pub fn open(path: &Path, direction: Direction) -> io::Result<Stream> {
        // A device that is unplugged must not be replaced by a file.
        let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
        if direction == Direction::Out && !is_device && !is_inherited(path) {
            // `create_new` follows no link, so it makes nothing behind a dangling one.
            match File::create_new(path) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
        }
        Stream::open_existing(path, direction, None)
    }

    /// Never blocks. A file is written at its end. A serial line is set to pass every byte as it
    /// is, at `baud` or else at the speed that it has.
    pub fn open_existing(
        path: &Path,
        direction: Direction,
        baud: Option<Baud>,
    ) -> io::Result<Stream> {
        let file: File = match (path == Path::new("-"), direction) {
            (true, Direction::In) => io::stdin().as_fd().try_clone_to_owned()?.into(),
            (true, Direction::Out) => io::stdout().as_fd().try_clone_to_owned()?.into(),
            (false, _) => OpenOptions::new()
                .read(direction == Direction::In)
                .append(direction == Direction::Out)
                .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
                .open(path)?,
        };
        if file.is_terminal() {
            serial::configure(&file, baud)?;
        } else if baud.is_some() {
            return Err(io::Error::other(
                "it is no serial device, so leave out --baud",
            ));
        }
        match file.metadata()? {
            about if about.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
            about => Ok(Stream {
                is_file: about.is_file(),
                file,
                direction,
            }),
        }
    }

    /// Whether `path` has come to name another pipe or device than this stream. Nothing else would
    /// show that: a pipe or a file that has lost its name stays open without any error.
    pub fn is_superseded(&self, path: &Path) -> bool {
        if is_inherited(path) {
            return false;
        }
        let (Ok(open), Ok(named)) = (self.file.metadata(), path.metadata()) else {
            return false;
        };
        let is_same = named.dev() == open.dev() && named.ino() == open.ino();
        !is_same && !named.is_file() && !named.is_dir()
    }

    /// Waits at most so long until bytes can pass, or the other end has gone.
    pub fn is_ready(&self, patience: Duration) -> bool {
        let wanted = if self.direction == Direction::In {
            PollFlags::POLLIN
        } else {
            PollFlags::POLLOUT
        };
        let patience = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(self.file.as_fd(), wanted)], patience).is_ok_and(|ready| ready > 0)
    }
}

/// Whether the call only has to be made again.
pub fn is_transient(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
    )
}
