//! Where the packets come in: a link fills a queue of datagrams, and knows nothing of what they hold.

pub(crate) mod stream;
pub(crate) mod udp;

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::net::Subscription;
use bdisk_daemon::runtime::lock;
use bdisk_protocol::Rate;

use crate::options::{Options, Tuning};
use stream::StreamLink;

/// The memory for datagrams that wait. Their reader holds as much again.
const QUEUE_LEN: usize = 4 << 20;
const QUEUE_DATAGRAMS: usize = 1 << 16;
/// The reader wakes this often even in silence.
const TICK: Duration = Duration::from_millis(500);

pub(crate) enum Link {
    Udp(Box<Subscription>),
    Stream(StreamLink),
}

impl Link {
    pub(crate) fn open(options: &Options) -> anyhow::Result<Link> {
        let Tuning {
            group,
            interface,
            source,
            ..
        } = &options.tuning;
        Ok(match &options.input {
            Some(path) => Link::Stream(StreamLink::open(path, options.baud, options.pid)?),
            None if options.baud.is_some() => {
                anyhow::bail!(WrongCall(
                    "--baud needs --input with a serial device".into()
                ))
            }
            None => Link::Udp(Subscription::open(*group, interface.as_deref(), *source)?.into()),
        })
    }
}

/// What more is to be expected of the link.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Input {
    #[default]
    Live,
    /// More is at hand, which may hold a newer edition.
    Recorded,
    Ended,
}

#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    lens: Vec<u16>,
    /// Whether packets before these were passed over on purpose.
    pub(crate) follows_gap: bool,
}

impl Batch {
    fn clear(&mut self) {
        self.bytes.clear();
        self.lens.clear();
        self.follows_gap = false;
    }

    pub(crate) fn datagrams(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let mut rest = &mut self.bytes[..];
        self.lens
            .iter()
            .map_while(move |&len| rest.split_off_mut(..usize::from(len)))
    }
}

/// What the reader tells the link.
#[derive(Clone, Copy, Default)]
pub(crate) struct Advice {
    pub(crate) rate: Option<Rate>,
    pub(crate) may_doze: bool,
}

#[derive(Default)]
struct Shared {
    batch: Batch,
    advice: Advice,
    /// Whether the reader is at work on other datagrams.
    is_reader_busy: bool,
}

/// Two buffers that change hands, so that nothing is allocated for a packet.
#[derive(Default)]
pub(crate) struct Queue {
    shared: Mutex<Shared>,
    filled: Condvar,
    emptied: Condvar,
}

impl Queue {
    /// Waits a moment for datagrams, and swaps them for the `spent` ones.
    pub(crate) fn exchange(&self, spent: &mut Batch) {
        spent.clear();
        let mut shared = lock(&self.shared);
        shared.is_reader_busy = false;
        self.emptied.notify_one();
        let waited = self
            .filled
            .wait_timeout_while(shared, TICK, |shared| shared.batch.lens.is_empty());
        let mut shared = waited.unwrap_or_else(PoisonError::into_inner).0;
        std::mem::swap(&mut shared.batch, spent);
        shared.is_reader_busy = !spent.lens.is_empty();
        drop(shared);
        self.emptied.notify_one();
    }

    /// Waits until the reader is done with every datagram so far.
    fn drain(&self) {
        drop(self.emptied.wait_while(lock(&self.shared), |shared| {
            shared.is_reader_busy || !shared.batch.lens.is_empty()
        }));
    }

    pub(crate) fn advise(&self, advice: Advice) {
        lock(&self.shared).advice = advice;
    }

    /// Waits for room, so that the socket's buffer takes up a stall too. Says whether there were any.
    fn push<'a>(
        &self,
        datagrams: impl Iterator<Item = &'a [u8]>,
        follows_gap: bool,
    ) -> (bool, Advice) {
        let (mut shared, mut has_any) = (lock(&self.shared), false);
        shared.batch.follows_gap |= follows_gap;
        for datagram in datagrams {
            while shared.batch.bytes.len() + datagram.len() > QUEUE_LEN
                || shared.batch.lens.len() == QUEUE_DATAGRAMS
            {
                self.filled.notify_one();
                shared = self
                    .emptied
                    .wait(shared)
                    .unwrap_or_else(PoisonError::into_inner);
            }
            shared.batch.bytes.extend_from_slice(datagram);
            shared.batch.lens.push(datagram.len() as u16);
            has_any = true;
        }
        let advice = shared.advice;
        drop(shared);
        self.filled.notify_one();
        (has_any, advice)
    }
}
