//! Where the packets come in: a link fills a queue of datagrams, and knows nothing of what they hold.
//!
//! The *reader* is the thread that takes the datagrams out of the queue and hands them to the receiver.

pub(crate) mod stream;
pub(crate) mod udp;

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::net::Subscription;
use bdisk_daemon::runtime::lock;
use bdisk_protocol::Rate;

use crate::diagnosis::{Finding, SocketBuffer};
use crate::options::{Options, Tuning};
use stream::StreamLink;

/// The memory for datagrams that wait. Their reader holds as much again.
const MAX_QUEUED_BYTES: usize = 4 << 20;
const MAX_QUEUED_DATAGRAMS: usize = 1 << 16;
/// The reader wakes this often even in silence.
const TICK: Duration = Duration::from_millis(500);

/// The source of the broadcast: a socket, or `--input`.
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

/// What only the link knows of the causes of poor reception.
#[derive(Clone, Default)]
pub(crate) struct LinkReport {
    /// The likeliest reason, should no broadcast be heard.
    pub(crate) silence: Option<Finding>,
    pub(crate) buffer: Option<SocketBuffer>,
}

/// Datagrams, stored end to end.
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

    fn push(&mut self, datagram: &[u8]) {
        self.bytes.extend_from_slice(datagram);
        self.lens.push(datagram.len() as u16);
    }

    fn is_empty(&self) -> bool {
        self.lens.is_empty()
    }

    fn has_room_for(&self, datagram: &[u8]) -> bool {
        self.bytes.len() + datagram.len() <= MAX_QUEUED_BYTES
            && self.lens.len() < MAX_QUEUED_DATAGRAMS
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
    /// Whether the trusted server is being heard.
    pub(crate) has_signal: bool,
    /// The rate of the broadcast, once it is known.
    pub(crate) rate: Option<Rate>,
    /// Whether the receiver needs nothing, so that the link may pass packets over.
    pub(crate) may_doze: bool,
}

/// What the link learns when it queues datagrams.
#[derive(Default)]
struct Pushed {
    datagrams: usize,
    advice: Advice,
}

#[derive(Default)]
struct Shared {
    batch: Batch,
    advice: Advice,
    /// Whether the reader is at work on other datagrams.
    is_reader_busy: bool,
}

/// Carries datagrams from the link to the reader. Two buffers change hands, so that nothing is allocated for a packet.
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
            .wait_timeout_while(shared, TICK, |shared| shared.batch.is_empty());
        let mut shared = waited.unwrap_or_else(PoisonError::into_inner).0;
        std::mem::swap(&mut shared.batch, spent);
        shared.is_reader_busy = !spent.is_empty();
        drop(shared);
        self.emptied.notify_one();
    }

    /// Waits until the reader is done with every datagram so far.
    fn drain(&self) {
        drop(self.emptied.wait_while(lock(&self.shared), |shared| {
            shared.is_reader_busy || !shared.batch.is_empty()
        }));
    }

    pub(crate) fn advise(&self, advice: Advice) {
        lock(&self.shared).advice = advice;
    }

    /// Queues datagrams. If the queue is full this waits, so that the socket's buffer takes up a stall
    /// too. `follows_gap` says that packets before these were passed over on purpose.
    fn push<'a>(&self, datagrams: impl Iterator<Item = &'a [u8]>, follows_gap: bool) -> Pushed {
        let mut shared = lock(&self.shared);
        let mut count = 0;
        shared.batch.follows_gap |= follows_gap;
        for datagram in datagrams {
            while !shared.batch.has_room_for(datagram) {
                self.filled.notify_one();
                shared = self
                    .emptied
                    .wait(shared)
                    .unwrap_or_else(PoisonError::into_inner);
            }
            shared.batch.push(datagram);
            count += 1;
        }
        let advice = shared.advice;
        drop(shared);
        self.filled.notify_one();
        Pushed {
            datagrams: count,
            advice,
        }
    }
}
