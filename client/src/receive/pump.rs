//! The thread that empties the socket, and joins the group again after silence.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Context;
use bdisk_daemon::log::{LastingFault, Throttle};
use bdisk_daemon::net::{Receiver, Subscription};
use bdisk_daemon::runtime::lock;
use bdisk_protocol::Rate;
use tracing::warn;

use crate::metrics::Metrics;

/// The memory for datagrams that wait. The sorter holds as much again.
const QUEUE_LEN: usize = 4 << 20;
const QUEUE_DATAGRAMS: usize = 1 << 16;
/// The sorter wakes this often even in silence.
const TICK: Duration = Duration::from_millis(500);
/// The group is joined again after this silence, or after that of so many bytes if it is longer.
const SILENCE: Duration = Duration::from_secs(4);
const SILENCE_LEN: f64 = 3000.0;
/// A client that needs nothing listens for a moment, for news and to measure loss, and then dozes.
const AWAKE: Duration = Duration::from_millis(10);
const DOZE: Duration = Duration::from_millis(490);
/// In a stream, waking for every few packets costs more than the packets do.
const GATHER: Duration = Duration::from_millis(1);

/// The socket buffer that bridges a wait of 25 ms for the processor.
pub(crate) fn buffer_needed(rate: Rate) -> usize {
    (rate.bytes_per_second() * 0.025) as usize
}

#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    lens: Vec<u16>,
    /// Whether packets before these were passed over on purpose.
    pub(super) follows_gap: bool,
}

impl Batch {
    pub(super) fn datagrams(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let mut rest = &mut self.bytes[..];
        self.lens
            .iter()
            .map_while(move |&len| rest.split_off_mut(..usize::from(len)))
    }
}

/// What the sorter tells the pump.
#[derive(Clone, Copy, Default)]
pub(super) struct Advice {
    pub(super) rate: Option<Rate>,
    pub(super) may_doze: bool,
}

/// Two buffers that change hands, so that nothing is allocated for a packet.
#[derive(Default)]
pub(super) struct Queue {
    shared: Mutex<(Batch, Advice)>,
    filled: Condvar,
    emptied: Condvar,
}

impl Queue {
    /// Waits a moment for datagrams, and swaps them for the `spent` ones.
    pub(super) fn exchange(&self, spent: &mut Batch) {
        spent.bytes.clear();
        spent.lens.clear();
        spent.follows_gap = false;
        let waited = self
            .filled
            .wait_timeout_while(lock(&self.shared), TICK, |(batch, _)| batch.lens.is_empty());
        std::mem::swap(
            &mut waited.unwrap_or_else(PoisonError::into_inner).0.0,
            spent,
        );
        self.emptied.notify_one();
    }

    pub(super) fn advise(&self, advice: Advice) {
        lock(&self.shared).1 = advice;
    }

    /// Waits for room, so that the socket's buffer takes up a stall too. Says whether there were any.
    fn push(&self, socket: &Receiver, follows_gap: bool) -> (bool, Advice) {
        let (mut shared, mut has_any) = (lock(&self.shared), false);
        shared.0.follows_gap |= follows_gap;
        for datagram in socket.datagrams() {
            while shared.0.bytes.len() + datagram.len() > QUEUE_LEN
                || shared.0.lens.len() == QUEUE_DATAGRAMS
            {
                self.filled.notify_one();
                shared = self
                    .emptied
                    .wait(shared)
                    .unwrap_or_else(PoisonError::into_inner);
            }
            shared.0.bytes.extend_from_slice(datagram);
            shared.0.lens.push(datagram.len() as u16);
            has_any = true;
        }
        let advice = shared.1;
        drop(shared);
        self.filled.notify_one();
        (has_any, advice)
    }
}

pub(super) fn run(
    mut subscription: Subscription,
    queue: &Queue,
    metrics: &Metrics,
    fault: &LastingFault,
) -> anyhow::Result<()> {
    let (mut heard, mut awake_since) = (Instant::now(), Some(Instant::now()));
    let (mut rate, mut buffer, mut overruns) = (None, 0, Throttle::default());
    let mut looked = Instant::now();
    loop {
        let asked = Instant::now();
        let (mut drops, mut has_any, mut advice) = (0, false, Advice::default());
        match subscription.socket() {
            Some(socket) => {
                drops = socket.receive().context("cannot receive")?;
                (has_any, advice) = queue.push(socket, awake_since.is_none());
            }
            None => std::thread::sleep(TICK / 2),
        }
        let now = Instant::now();
        if now - looked >= 2 * TICK {
            looked = now;
            fault.set(subscription.fault());
        }
        let Some(socket) = subscription.socket().filter(|_| has_any) else {
            let packet_gap = advice
                .rate
                .map_or(0.0, |rate| SILENCE_LEN / rate.bytes_per_second());
            let pause = Subscription::time_to_renewal();
            if now - heard >= SILENCE.max(Duration::from_secs_f64(packet_gap)) && pause < TICK {
                std::thread::sleep(pause);
                subscription.renew();
                metrics.rejoins.inc();
                rate = None;
            }
            continue;
        };
        heard = now;
        metrics.socket_drops.inc_by(drops.into());
        if let Some(new) = advice.rate.filter(|&new| rate.replace(new) != Some(new)) {
            buffer = socket.ask_for_buffer(4 * buffer_needed(new).min(16 << 20));
            let line = format!(
                "the socket's buffer of {buffer} bytes is small for this rate; raise it with `sysctl net.core.rmem_max={}`",
                buffer_needed(new).next_power_of_two()
            );
            if buffer < buffer_needed(new).min(64 << 20) && bdisk_daemon::log::is_news(&line) {
                warn!("{line}");
            }
        }
        if drops > 0 && overruns.allows() {
            let remedy = if rate.is_some_and(|rate| buffer >= buffer_needed(rate)) {
                "this host is too slow for the rate"
            } else {
                "raise net.core.rmem_max"
            };
            warn!("packets come faster than they are handled; {remedy}");
        }
        let awake = now - *awake_since.get_or_insert(now);
        let has_room_to_gather = rate.is_some_and(|rate| buffer >= buffer_needed(rate) / 4);
        if advice.may_doze && awake >= AWAKE {
            socket.doze(DOZE);
            awake_since = None;
        } else if has_room_to_gather && now - asked < GATHER / 2 && !socket.is_behind() {
            std::thread::sleep(GATHER);
        }
    }
}
