//! Inflating Brotli for browsers, which take it only from localhost or over HTTPS.
//!
//! A decoder takes a window of up to 16 MiB, so there are only a few *places* for one. A download
//! drops its decoder when it has to wait for air, and when it has had its turn while others wait.
//! To go on, it inflates the file from the start again and passes over what it has sent.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use bytes::{Buf, Bytes};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::file::SiteFile;
use super::inflated::Fault;

const CHUNK_LEN: usize = 64 << 10;
const MAX_INFLATED_LEN: usize = 1 << 30;
const MAX_DECODERS: usize = 8;
/// A download keeps its place for at least this long, unless it has to wait for air.
const MIN_TURN: Duration = Duration::from_secs(1);
/// How often a download whose turn is over looks whether another wants its place.
const POLL: Duration = Duration::from_millis(100);

/// A permit for each decoder, given out in the order of asking.
static PLACES: Semaphore = Semaphore::const_new(MAX_DECODERS);
/// How many downloads wait for one of the [`PLACES`].
static QUEUED: AtomicUsize = AtomicUsize::new(0);

/// Counts a download in [`QUEUED`], until it has a place or its reader leaves.
struct Queued;

impl Queued {
    fn new() -> Queued {
        QUEUED.fetch_add(1, Ordering::Relaxed);
        Queued
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        QUEUED.fetch_sub(1, Ordering::Relaxed);
    }
}

/// How far one download of an inflated file has come.
#[derive(Default)]
pub(super) struct Inflater {
    /// `None` while the download has no place.
    decoder: Option<Box<Decoder>>,
    /// How many inflated bytes have been given out.
    sent: usize,
    is_done: bool,
}

impl Inflater {
    pub(super) fn is_done(&self) -> bool {
        self.is_done
    }

    /// The next bytes that `file` inflates to. It may wait for a place, or for air, but never for air
    /// while it has a place.
    pub(super) async fn next_chunk(&mut self, file: &mut SiteFile) -> Result<Bytes, Fault> {
        loop {
            let decoder = match &mut self.decoder {
                Some(decoder) => decoder,
                None => self.decoder.insert(Decoder::new(file.size).await),
            };
            match decoder.chunk_from(self.sent, file).await {
                Ok(chunk) => {
                    self.sent += chunk.len();
                    if decoder.state == State::Finished {
                        self.is_done = true;
                        self.decoder = None;
                    }
                    return Ok(chunk);
                }
                Err(Fault::Lost) => {
                    let missing = decoder.unread.start;
                    self.decoder = None;
                    // Going on after each piece would inflate the start of the file once for each.
                    file.wait_for_rest(missing).await?;
                }
                Err(fault) => return Err(fault),
            }
        }
    }

    /// Gives up the place once the turn is over and another download wants it. Run this while the
    /// reader is being waited for.
    pub(super) async fn give_way(&mut self) {
        let Some(decoder) = &self.decoder else {
            return;
        };
        tokio::time::sleep_until(decoder.turn_ends.into()).await;
        while QUEUED.load(Ordering::Relaxed) == 0 {
            tokio::time::sleep(POLL).await;
        }
        self.decoder = None;
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    NeedsInput,
    HasOutput,
    Finished,
}

/// One pass through a file from its start, which takes one of the [`PLACES`].
struct Decoder {
    brotli: BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>,
    state: State,
    /// What has been read from the file and not yet been decoded.
    input: Bytes,
    /// The offsets of the file that are still to be read.
    unread: Range<u64>,
    /// How many bytes this pass has made.
    inflated: usize,
    started: Instant,
    /// From when the place goes to any download that wants it.
    turn_ends: Instant,
    _place: SemaphorePermit<'static>,
}

impl Decoder {
    /// Waits for a place to inflate a file of `size` bytes.
    async fn new(size: u64) -> Box<Decoder> {
        let place = match PLACES.try_acquire() {
            Ok(place) => place,
            Err(_) => {
                let _queued = Queued::new();
                PLACES.acquire().await.expect("it is never closed")
            }
        };
        let memory = StandardAlloc::default;
        let started = Instant::now();
        Box::new(Decoder {
            brotli: BrotliState::new_strict(memory(), memory(), memory()),
            state: State::NeedsInput,
            input: Bytes::new(),
            unread: 0..size,
            inflated: 0,
            started,
            turn_ends: started + MIN_TURN,
            _place: place,
        })
    }

    /// The inflated bytes that follow the first `sent`. [`Fault::Lost`] means that the piece at the
    /// start of `unread` is not on disk.
    async fn chunk_from(&mut self, sent: usize, file: &mut SiteFile) -> Result<Bytes, Fault> {
        loop {
            let start = self.inflated;
            let chunk = self.next_chunk(file).await?;
            if self.inflated > sent || self.state == State::Finished {
                let already_sent = sent.saturating_sub(start).min(chunk.len());
                return Ok(chunk.slice(already_sent..));
            }
            // Catching up is not part of the turn, and a turn lasts at least as long as that took.
            // So a download advances at every turn, and at most half of its time is spent in vain.
            if start < sent {
                self.turn_ends = Instant::now() + MIN_TURN.max(self.started.elapsed());
            }
            tokio::task::yield_now().await;
        }
    }

    /// Takes one step, which may make no bytes.
    async fn next_chunk(&mut self, file: &mut SiteFile) -> Result<Bytes, Fault> {
        if self.state == State::NeedsInput {
            if self.unread.is_empty() {
                return Err(Fault::Encoding(io::ErrorKind::UnexpectedEof.into()));
            }
            self.input = file
                .read_from_disk(&mut self.unread, CHUNK_LEN as u64)
                .await?;
        }
        self.inflate().map_err(Fault::Encoding)
    }

    fn inflate(&mut self) -> io::Result<Bytes> {
        let mut input_left = self.input.len();
        let mut input_used = 0;
        let mut chunk = vec![0; CHUNK_LEN];
        let mut room = CHUNK_LEN;
        let mut len = 0;
        let result = BrotliDecompressStream(
            &mut input_left,
            &mut input_used,
            &self.input,
            &mut room,
            &mut len,
            &mut chunk,
            &mut 0,
            &mut self.brotli,
        );
        self.input.advance(input_used);
        self.inflated += len;
        if self.inflated > MAX_INFLATED_LEN {
            return Err(io::Error::other("it inflates to more than 1 GiB"));
        }
        self.state = match result {
            BrotliResult::ResultFailure => return Err(io::Error::other("it is not valid Brotli")),
            BrotliResult::NeedsMoreInput => State::NeedsInput,
            BrotliResult::NeedsMoreOutput => State::HasOutput,
            BrotliResult::ResultSuccess => State::Finished,
        };
        chunk.truncate(len);
        Ok(chunk.into())
    }
}
