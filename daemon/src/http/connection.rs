//! A TCP stream that tells a reader who has left from one who has only stopped writing.
//!
//! Both send a FIN. The first answers any data with a reset, so while a request is held, the first
//! byte of its response is sent ahead. That is the same for every response.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::runtime::lock;

const FIRST_BYTE: &[u8] = b"H";
/// A request that is answered sooner is not looked after.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// All clones live in the connection's one task.
#[derive(Clone)]
pub(super) struct Connection(Arc<Mutex<Shared>>);

struct Shared {
    stream: TcpStream,
    /// Whether part of an earlier response may be unwritten.
    is_writing: bool,
    is_byte_ahead: bool,
}

impl Shared {
    fn probe(&mut self) -> io::Result<()> {
        if !self.is_writing && !self.is_byte_ahead {
            match self.stream.try_write(FIRST_BYTE) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => self.is_byte_ahead = written? > 0,
            }
        }
        self.stream.take_error()?.map_or(Ok(()), Err)
    }
}

impl Connection {
    pub(super) fn new(stream: TcpStream) -> Connection {
        Connection(Arc::new(Mutex::new(Shared {
            stream,
            is_writing: false,
            is_byte_ahead: false,
        })))
    }

    /// Returns when the peer has gone. Poll it only while a response has not begun.
    pub(super) async fn hang_up(&self) -> io::Error {
        let mut pause = FIRST_PAUSE;
        loop {
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
            let peeked = poll_fn(|context| {
                lock(&self.0)
                    .stream
                    .poll_peek(context, &mut ReadBuf::new(&mut [0]))
            });
            let alive = match peeked.await {
                Ok(0) => lock(&self.0).probe(),
                other => other.map(drop),
            };
            if let Err(error) = alive {
                return error;
            }
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut lock(&self.0).stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let mut shared = lock(&self.0);
        shared.is_writing = true;
        if std::mem::take(&mut shared.is_byte_ahead) {
            return Poll::Ready(Ok(FIRST_BYTE.len()));
        }
        Pin::new(&mut shared.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        lock(&self.0).is_writing = false;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut lock(&self.0).stream).poll_shutdown(context)
    }
}
