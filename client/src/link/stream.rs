//! The thread that reads a file, a pipe or a serial device. It waits for the rest, so nothing is dropped.

use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::runtime::{is_service, lock};
use bdisk_daemon::stream::{Baud, Direction, Stream, is_inherited, is_transient};
use bdisk_protocol::export;
use bdisk_protocol::framing::{Reader, ts::Pid};

use super::{Batch, Input, Queue, TICK};
use crate::client::Client;

const CHUNK_LEN: usize = 256 << 10;
/// A file that has not grown for this long is not being recorded any more.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
const GROWTH_POLL: Duration = Duration::from_millis(50);

pub(crate) struct StreamLink {
    pub(crate) path: PathBuf,
    baud: Option<Baud>,
    pid: Option<Pid>,
    /// `None` if a service has started before it is there.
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
        let mut start = [0; export::FIRST_LINE.len()];
        let is_read = first.as_ref().is_some_and(|stream| {
            stream.is_file
                && std::os::unix::fs::FileExt::read_exact_at(&stream.file, &mut start, 0).is_ok()
        });
        if is_read && start == export::FIRST_LINE {
            return Err(wrong(&"it is an export; give it to --import"));
        }
        Ok(StreamLink {
            path: path.into(),
            baud,
            pid,
            first,
        })
    }

    pub(crate) fn input(&self) -> Input {
        if self.first.as_ref().is_some_and(|stream| stream.is_file) {
            Input::Recorded
        } else {
            Input::Live
        }
    }

    /// A pipe's next writer is awaited, and a device that comes back.
    pub(crate) fn run(mut self, queue: &Queue, client: &Client) -> ! {
        loop {
            let stream = match self.first.take() {
                Some(first) => Ok(first),
                None => Stream::open_existing(&self.path, Direction::In, self.baud),
            };
            let fault = match stream.and_then(|stream| self.read(stream, queue, client)) {
                Ok(()) => format!("--input {} has ended", self.path.display()),
                Err(error) => format!("cannot read --input {}: {error}", self.path.display()),
            };
            client.link_fault.set(Some(fault));
            if is_inherited(&self.path) {
                queue.drain();
                *lock(&client.input) = Input::Ended;
                loop {
                    std::thread::park();
                }
            }
            std::thread::sleep(TICK / 5);
        }
    }

    /// A file is followed as it grows, until another takes its place.
    fn read(&self, mut stream: Stream, queue: &Queue, client: &Client) -> io::Result<()> {
        let version = || client.with(|receiver| receiver.directories().version());
        let (mut reader, mut bytes, mut batch) =
            (Reader::new(self.pid), vec![0; CHUNK_LEN], Batch::default());
        let (mut grown, mut version_at_start) = (Instant::now(), stream.is_file.then(version));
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
            reader.feed(&bytes[..len], |datagram| {
                batch.bytes.extend_from_slice(datagram);
                batch.lens.push(datagram.len() as u16);
            });
            queue.push(batch.datagrams().map(|datagram| &*datagram), false);
            batch.clear();
            if len > 0 {
                grown = Instant::now();
                client.link_fault.set(None);
            }
            if len == 0 || version_at_start.is_some() {
                queue.drain();
            }
            // Pages that went by before their directory could not all be kept.
            if version_at_start
                .take_if(|before| *before != version())
                .is_some()
            {
                stream.file.rewind()?;
            } else if len == 0 && self.is_replaced(&mut stream)? {
                return Ok(());
            } else if len == 0 {
                let has_ended = grown.elapsed() > LONGEST_PAUSE;
                *lock(&client.input) = if has_ended { Input::Ended } else { Input::Live };
                client.link_fault.set(
                    has_ended.then(|| {
                        format!("--input {} has been read to its end", self.path.display())
                    }),
                );
                std::thread::sleep(if has_ended { TICK } else { GROWTH_POLL });
            }
        }
    }

    fn is_replaced(&self, stream: &mut Stream) -> io::Result<bool> {
        use std::os::unix::fs::MetadataExt;
        let (open, position) = (stream.file.metadata()?, stream.file.stream_position()?);
        let named = self
            .path
            .metadata()
            .ok()
            .filter(|_| !is_inherited(&self.path));
        Ok(named.is_some_and(|named| named.ino() != open.ino() || named.len() < position))
    }
}
