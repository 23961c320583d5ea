//! Inflating Brotli for browsers, which take it only from localhost or over HTTPS.

use std::io;

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use bytes::{Buf, Bytes};
use tokio::sync::{Semaphore, SemaphorePermit};

const CHUNK_LEN: usize = 64 << 10;
const MOST_INFLATED: usize = 1 << 30;
/// Each takes a window of up to 16 MiB.
static PLACES: Semaphore = Semaphore::const_new(8);

pub(super) struct Inflater {
    state: BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>,
    pub(super) input: Bytes,
    inflated: usize,
    /// Whether it can give no more until `input` has been replaced.
    pub(super) needs_input: bool,
    pub(super) is_done: bool,
    _place: SemaphorePermit<'static>,
}

impl Inflater {
    pub(super) async fn new() -> Box<Inflater> {
        let _place = PLACES.acquire().await.expect("it is never closed");
        let memory = StandardAlloc::default;
        let state = BrotliState::new_strict(memory(), memory(), memory());
        Box::new(Inflater {
            state,
            input: Bytes::new(),
            inflated: 0,
            needs_input: true,
            is_done: false,
            _place,
        })
    }

    pub(super) fn next_chunk(&mut self) -> io::Result<Bytes> {
        let (mut chunk, mut used, mut len) = (vec![0; CHUNK_LEN], 0, 0);
        let (mut unused, mut room) = (self.input.len(), CHUNK_LEN);
        let result = BrotliDecompressStream(
            &mut unused,
            &mut used,
            &self.input,
            &mut room,
            &mut len,
            &mut chunk,
            &mut 0,
            &mut self.state,
        );
        self.input.advance(used);
        self.inflated += len;
        (self.needs_input, self.is_done) = match result {
            _ if self.inflated > MOST_INFLATED => {
                return Err(io::Error::other("it inflates to more than 1 GiB"));
            }
            BrotliResult::ResultFailure => return Err(io::Error::other("it is not valid Brotli")),
            BrotliResult::NeedsMoreInput => (true, false),
            BrotliResult::NeedsMoreOutput => (false, false),
            BrotliResult::ResultSuccess => (false, true),
        };
        chunk.truncate(len);
        Ok(chunk.into())
    }
}
