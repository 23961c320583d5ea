//! Sending a file's bytes, in chunks if there are many, so that a slow reader ties up little memory.

use std::convert::Infallible;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use bdisk_daemon::http::{Response, STALL_TIMEOUT, response};
use bytes::Bytes;
use http_body_util::channel::Sender;
use http_body_util::{BodyExt, Channel};
use tokio::sync::oneshot;

use super::brotli::Inflater;
use super::file::SiteFile;
use super::head::Coding;
use super::inflated::Fault;

/// How many bodies are being sent in chunks.
static STREAMS: AtomicUsize = AtomicUsize::new(0);
/// From this many bodies on, chunks are small.
const MIN_CROWD: usize = 48;

/// A reader that takes nothing ties up about three chunks, so they shrink in a crowd.
fn chunk_len() -> u64 {
    if STREAMS.load(Ordering::Relaxed) < MIN_CROWD {
        128 << 10
    } else {
        8 << 10
    }
}

/// What is left to send of a file.
pub(super) struct Body {
    file: SiteFile,
    rest: Rest,
}

enum Rest {
    /// These offsets, which are sent as they are stored.
    Stored(Range<u64>),
    /// What the whole file inflates to, from where the inflater stands.
    Inflated(Inflater),
}

impl Body {
    /// A body of the `bytes` of `file`, which are not empty.
    pub(super) fn new(file: SiteFile, bytes: Range<u64>, coding: Coding) -> Body {
        let rest = match coding {
            Coding::AsStored => Rest::Stored(bytes),
            Coding::Inflated => Rest::Inflated(Inflater::default()),
        };
        Body { file, rest }
    }

    /// Reads the first chunk, and leaves any others to a task. A fault after the first chunk breaks
    /// the connection, so that no reader takes a part for the whole.
    pub(super) async fn into_response(mut self) -> Result<Response, Fault> {
        let first = self.next_chunk().await?;
        if self.is_done() {
            return Ok(response(first));
        }
        let (mut sender, body) = Channel::<Bytes, io::Error>::new(1);
        let (reader, reader_left) = oneshot::channel::<()>();
        STREAMS.fetch_add(1, Ordering::Relaxed);
        tokio::spawn(async move {
            let sent = self.stream(first, &mut sender, reader_left).await;
            STREAMS.fetch_sub(1, Ordering::Relaxed);
            if let Err(fault) = sent {
                sender.abort(fault);
            }
        });
        // The closure owns `reader`, so dropping the response ends a wait for a piece that nobody
        // would read.
        let body = body.map_err(move |error| {
            let _ = &reader;
            error
        });
        Ok(Response::new(body.boxed()))
    }

    /// Sends `chunk` and all that follows it, unless the reader stalls or leaves.
    async fn stream(
        &mut self,
        mut chunk: Bytes,
        sender: &mut Sender<Bytes, io::Error>,
        mut reader_left: oneshot::Receiver<()>,
    ) -> io::Result<()> {
        loop {
            let sent = tokio::select! {
                biased;
                sent = tokio::time::timeout(STALL_TIMEOUT, sender.send_data(chunk)) => sent,
                never = self.give_way() => match never {},
            };
            if !matches!(sent, Ok(Ok(()))) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            if self.is_done() {
                return Ok(());
            }
            chunk = tokio::select! {
                next = self.next_chunk() => next.map_err(io::Error::other)?,
                _ = &mut reader_left => return Ok(()),
            };
        }
    }

    fn is_done(&self) -> bool {
        match &self.rest {
            Rest::Stored(bytes) => bytes.is_empty(),
            Rest::Inflated(inflater) => inflater.is_done(),
        }
    }

    /// Waits for the next piece to come over the air, if it has not.
    async fn next_chunk(&mut self) -> Result<Bytes, Fault> {
        match &mut self.rest {
            Rest::Stored(bytes) => self.file.read(bytes, chunk_len()).await,
            Rest::Inflated(inflater) => Box::pin(inflater.next_chunk(&mut self.file)).await,
        }
    }

    /// Frees what other downloads need, while this one waits for its reader. It never returns.
    async fn give_way(&mut self) -> Infallible {
        if let Rest::Inflated(inflater) = &mut self.rest {
            inflater.give_way().await;
        }
        std::future::pending().await
    }
}
