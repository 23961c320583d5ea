//! Handing an export to the client that is running, through two named pipes in its state folder.
//!
//! So whoever may write there may import, and the client need not be able to read the stick.
//! One pipe carries the `--mirror` that was asked for, a zero, and the export. The verdict comes back in
//! the other, which takes no room on a disk that may be full by then.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, chown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use bdisk_daemon::state::StateDir;
use bdisk_daemon::stream::{Direction, Stream, is_transient};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::libc;
use nix::sys::stat::Mode;
use tempfile::TempPath;

use crate::mirror::ToMirror;
use crate::shell::Client;

const POLL: Duration = Duration::from_millis(500);
const TIDY_INTERVAL: Duration = Duration::from_secs(3600);
const PIPE: &str = "import";
const VERDICT: &str = "verdict";
const MAX_PATH_LEN: u64 = 4096;

fn make_blocking(pipe: File) -> io::Result<File> {
    fcntl(&pipe, FcntlArg::F_SETFL(OFlag::empty()))?;
    Ok(pipe)
}

fn identity(mirror: Option<&Path>) -> PathBuf {
    mirror
        .map(|path| path.canonicalize().unwrap_or(path.into()))
        .unwrap_or_default()
}

/// An import's ends of the two pipes, once a running client has opened the first.
pub(super) struct Connection<'a> {
    state: &'a StateDir,
    pipe: File,
    answer: Stream,
    /// Dropping them removes the pipes.
    _names: [TempPath; 2],
}

/// Waits a moment, and says whether another process still has the state folder.
fn stays_in_use(state: &StateDir) -> anyhow::Result<bool> {
    std::thread::sleep(POLL / 10);
    Ok(state.try_lock()?.is_none())
}

impl Connection<'_> {
    /// `None` if the process that has the state folder ends without answering, as another import does.
    pub(super) fn open(state: &StateDir) -> anyhow::Result<Option<Connection<'_>>> {
        // As drafts, they are removed at the next start if this process is killed.
        let path = |kind| {
            TempPath::try_from_path(
                state
                    .path()
                    .join(format!("{kind}.{}.draft", std::process::id())),
            )
        };
        let pipe_path = path(PIPE)?;
        let verdict_path = path(VERDICT)?;
        let make = || {
            let owner = state.path().metadata()?.uid();
            for path in [&verdict_path, &pipe_path] {
                // A killed import may have had this process id before a restart.
                let _ = fs::remove_file(path);
                nix::unistd::mkfifo(&**path, Mode::S_IRUSR | Mode::S_IWUSR)?;
                // Root may be importing for the service.
                let _ = chown(path, Some(owner), None);
            }
            Stream::open(&verdict_path, Direction::In)
        };
        let answer =
            make().with_context(|| format!("cannot write in {}", state.path().display()))?;
        let pipe = loop {
            match File::options()
                .write(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(&pipe_path)
            {
                Err(error) if error.raw_os_error() == Some(libc::ENXIO) => {
                    if !stays_in_use(state)? {
                        return Ok(None);
                    }
                }
                opened => break make_blocking(opened?)?,
            }
        };
        Ok(Some(Connection {
            state,
            pipe,
            answer,
            _names: [pipe_path, verdict_path],
        }))
    }

    /// Sends the export, and gives the client's verdict.
    pub(super) fn hand_over(
        mut self,
        mirror: Option<&Path>,
        mut export: impl Read,
    ) -> anyhow::Result<String> {
        let start = [identity(mirror).as_os_str().as_bytes(), b"\0"].concat();
        match self
            .pipe
            .write_all(&start)
            .and_then(|()| io::copy(&mut export, &mut self.pipe))
        {
            // The client stops reading once it has a verdict.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                return Err(error).context("cannot read it");
            }
            _ => drop(self.pipe),
        }
        let mut received = Vec::new();
        loop {
            if let Err(error) = self.answer.file.read_to_end(&mut received)
                && !is_transient(&error)
            {
                return Err(error).context("cannot read the running client's answer");
            }
            if let Ok(verdict) = serde_json::from_slice::<Result<String, String>>(&received) {
                return verdict.map_err(|fault| anyhow!(fault));
            }
            ensure!(
                stays_in_use(self.state)?,
                "the running client has stopped; import again"
            );
        }
    }
}

/// The running client's thread.
pub(crate) fn serve(client: &Client, mirror: Option<&Path>, to_mirror: &mut ToMirror) -> ! {
    let mut tidied = Instant::now();
    loop {
        std::thread::sleep(POLL);
        if tidied.elapsed() >= TIDY_INTERVAL {
            super::tidy_shelf(client, to_mirror);
            tidied = Instant::now();
        }
        let entries = client
            .state
            .path()
            .read_dir()
            .into_iter()
            .flatten()
            .flatten();
        for entry in entries {
            let name = entry.file_name();
            if let Some(rest) = name.to_str().and_then(|name| name.strip_prefix(PIPE))
                && entry.file_type().is_ok_and(|kind| kind.is_fifo())
                && let Some(pipe) = accept(&entry.path())
            {
                let verdict =
                    take(client, pipe, mirror, to_mirror).map_err(|error| format!("{error:#}"));
                give_verdict(
                    &verdict,
                    &entry.path().with_file_name(format!("{VERDICT}{rest}")),
                );
            }
        }
    }
}

/// Opens an import's pipe and removes its name. `None` if nobody writes to it, as when the import was killed.
fn accept(path: &Path) -> Option<File> {
    let pipe = Stream::open(path, Direction::In).ok()?;
    let has_writer = pipe.is_ready(20 * POLL);
    let _ = fs::remove_file(path);
    if has_writer { Some(pipe.file) } else { None }
}

fn give_verdict(verdict: &Result<String, String>, pipe: &Path) {
    match verdict {
        Ok(summary) => tracing::info!("{summary}"),
        Err(fault) => tracing::warn!("an import failed: {fault}"),
    }
    // The import may have been killed, and then nobody reads the verdict.
    let opened = File::options()
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(pipe);
    let _ = opened
        .and_then(|mut file| file.write_all(serde_json::json!(verdict).to_string().as_bytes()));
}

fn take(
    client: &Client,
    pipe: File,
    mirror: Option<&Path>,
    to_mirror: &mut ToMirror,
) -> anyhow::Result<String> {
    let mut pipe = BufReader::new(make_blocking(pipe)?);
    let mut wanted = Vec::new();
    (&mut pipe).take(MAX_PATH_LEN).read_until(0, &mut wanted)?;
    let wanted = Path::new(OsStr::from_bytes(
        wanted.strip_suffix(b"\0").unwrap_or(&wanted),
    ));
    ensure!(
        wanted == Path::new("") || wanted == identity(mirror),
        "the running client does not keep --mirror {}; leave that out, or stop the client",
        wanted.display()
    );
    super::take_in(client, pipe, to_mirror)
}
