//! The thread that reads a file, a pipe or a serial device. It waits for the queue, so nothing is dropped.

use std::io::{self, Read, Seek};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::runtime::{is_service, lock};
use bdisk_daemon::stream::{Baud, Direction, Stream, is_inherited, is_transient};
use bdisk_protocol::directory::Version;
use bdisk_protocol::export;
use bdisk_protocol::framing::{Reader, ts::Pid};

use super::{Batch, Queue, TICK};
use crate::diagnosis::silence;
use crate::shell::Client;
use crate::shell::Input;

const CHUNK_LEN: usize = 256 << 10;
/// A file that has not grown for this long is not being recorded any more.
const MAX_PAUSE: Duration = Duration::from_secs(3);
const GROWTH_POLL: Duration = Duration::from_millis(50);

/// The broadcast as it comes from `--input`.
pub(crate) struct StreamLink {
    pub(crate) path: PathBuf,
    baud: Option<Baud>,
    pid: Option<Pid>,
    /// The input as it was opened at the start. `None` if a service has started before it is there.
    first: Option<Stream>,
}

impl StreamLink {
    pub(super) fn open(
        path: &Path,
        baud: Option<Baud>,
        pid: Option<Pid>,
    ) -> Result<StreamLink, WrongCall> {
        let wrong = |why: &dyn std::fmt::Display| {
            WrongCall(format!("cannot read --input {}: {why}", path.display()))
        };
        let first = match Stream::open_existing(path, Direction::In, baud) {
            Err(error) if !is_service() => return Err(wrong(&error)),
            opened => opened.ok(),
        };
        if first.as_ref().is_some_and(is_export) {
            return Err(wrong(&"it is an export; give it to --import"));
        }
        Ok(StreamLink {
            path: path.into(),
            baud,
            pid,
            first,
        })
    }

    /// What is to be expected of the input before any of it has been read.
    pub(crate) fn input(&self) -> Input {
        if self.first.as_ref().is_some_and(|stream| stream.is_file) {
            Input::Recorded
        } else {
            Input::Live
        }
    }

    /// Reads the input for ever. When it ends, this waits for a pipe's next writer, or for a device
    /// to come back.
    pub(crate) fn run(mut self, queue: &Queue, client: &Client) -> ! {
        self.report(None, client);
        loop {
            let stream = match self.first.take() {
                Some(first) => Ok(first),
                None => Stream::open_existing(&self.path, Direction::In, self.baud),
            };
            let fault = match stream.and_then(|stream| self.read(stream, queue, client)) {
                Ok(()) => format!("--input {} has ended", self.path.display()),
                Err(error) => format!("cannot read --input {}: {error}", self.path.display()),
            };
            self.report(Some(fault), client);
            if is_inherited(&self.path) {
                // Standard input and its like cannot be opened again.
                queue.drain();
                *lock(&client.input) = Input::Ended;
                loop {
                    std::thread::park();
                }
            }
            std::thread::sleep(TICK / 5);
        }
    }

    /// Tells the client why the input cannot be read, or that it can.
    fn report(&self, fault: Option<String>, client: &Client) {
        lock(&client.link_report).silence = Some(silence::on_input(&self.path, fault.clone()));
        client.link_fault.set(fault);
    }

    /// Reads one stream to its end. A file is followed as it grows, until another takes its place.
    fn read(&self, mut stream: Stream, queue: &Queue, client: &Client) -> io::Result<()> {
        let version = || client.with(|receiver| receiver.directories().version());
        let mut reader = Reader::new(self.pid);
        let mut bytes = vec![0; CHUNK_LEN];
        let mut batch = Batch::default();
        let mut last_grown = Instant::now();
        let mut rewind = if stream.is_file {
            Rewind::OnceNewerThan(version())
        } else {
            Rewind::Never
        };
        loop {
            if !stream.is_file && !stream.is_ready(TICK) {
                if stream.is_superseded(&self.path) {
                    return Ok(());
                }
                continue;
            }
            let len = match stream.file.read(&mut bytes) {
                Err(error) if is_transient(&error) => continue,
                Ok(0) if !stream.is_file => return Ok(()),
                read => read?,
            };
            reader.feed(&bytes[..len], |datagram| batch.push(datagram));
            queue.push(batch.datagrams().map(|datagram| &*datagram), false);
            batch.clear();
            if len > 0 {
                last_grown = Instant::now();
                self.report(None, client);
            }
            if len == 0 || rewind != Rewind::Never {
                // Both decisions below depend on what the receiver has made of all that was read.
                queue.drain();
            }
            if let Rewind::OnceNewerThan(before) = rewind
                && before != version()
            {
                rewind = Rewind::Never;
                stream.file.rewind()?;
            } else if len == 0 {
                if self.is_replaced(&mut stream)? {
                    return Ok(());
                }
                self.wait_for_growth(last_grown, client);
            }
        }
    }

    /// Pauses at the end of a file, and tells the client whether the file is still being recorded.
    fn wait_for_growth(&self, last_grown: Instant, client: &Client) {
        if last_grown.elapsed() > MAX_PAUSE {
            *lock(&client.input) = Input::Ended;
            let fault = format!("--input {} has been read to its end", self.path.display());
            self.report(Some(fault), client);
            std::thread::sleep(TICK);
        } else {
            *lock(&client.input) = Input::Live;
            self.report(None, client);
            std::thread::sleep(GROWTH_POLL);
        }
    }

    /// Whether the path now names another file than the open one, or that file has been cut short.
    fn is_replaced(&self, stream: &mut Stream) -> io::Result<bool> {
        if is_inherited(&self.path) {
            return Ok(false);
        }
        let open = stream.file.metadata()?;
        let position = stream.file.stream_position()?;
        let named = self.path.metadata();
        Ok(named.is_ok_and(|named| named.ino() != open.ino() || named.len() < position))
    }
}

/// Whether a recording is to be read again from its start. Pages that go by before their directory
/// cannot all be kept, so that is done once, when a new directory is complete.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rewind {
    /// When the directory in use is no longer this one.
    OnceNewerThan(Option<Version>),
    Never,
}

/// Whether a stream is a file from `bdserve --export`, and not a recording.
fn is_export(stream: &Stream) -> bool {
    let mut start = [0; export::FIRST_LINE.len()];
    stream.is_file
        && stream.file.read_exact_at(&mut start, 0).is_ok()
        && start == export::FIRST_LINE
}
