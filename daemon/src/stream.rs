//! A file, a pipe or a serial device as a link; or `-` for standard input or output.

use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::termios::{self, ControlFlags, InputFlags, SetArg};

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
    /// Never blocks. A serial line is set to pass every byte as it is, and keeps its speed. A file is written at its end.
    pub fn open(path: &Path, direction: Direction) -> io::Result<Stream> {
        let is_out = direction == Direction::Out;
        let file = match (path == Path::new("-"), direction) {
            (true, Direction::In) => io::stdin().as_fd().try_clone_to_owned()?.into(),
            (true, Direction::Out) => io::stdout().as_fd().try_clone_to_owned()?.into(),
            // A device that is unplugged must not be replaced by a file.
            _ => (OpenOptions::new()
                .read(!is_out)
                .append(is_out)
                .create(is_out && (!path.starts_with("/dev") || path.starts_with("/dev/shm"))))
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
            .open(path)?,
        };
        if file.is_terminal() {
            if termios::tcgetsid(&file).is_ok() {
                return Err(io::Error::other(
                    "it is this terminal; give a file, a pipe or a serial device",
                ));
            }
            let mut settings = termios::tcgetattr(&file)?;
            termios::cfmakeraw(&mut settings);
            settings.control_flags |= ControlFlags::CLOCAL | ControlFlags::CREAD;
            settings.input_flags -= InputFlags::IXOFF;
            termios::tcsetattr(&file, SetArg::TCSANOW, &settings)?;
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
