//! The thread that empties the socket, and joins the group again after silence.

use std::time::{Duration, Instant};

use anyhow::Context;
use bdisk_daemon::log::Throttle;
use bdisk_daemon::net::{Receiver, Subscription};
use bdisk_daemon::runtime::lock;
use bdisk_protocol::Rate;
use tracing::warn;

use super::{LinkReport, Pushed, Queue, TICK};
use crate::diagnosis::silence::{self, Elsewhere};
use crate::diagnosis::{Finding, SocketBuffer, rp_filter_drops};
use crate::shell::Client;

/// The group is joined again after this long a silence.
const SILENCE: Duration = Duration::from_secs(4);
/// On a slow link, a silence must also last as long as this many bytes take to air.
const SILENCE_LEN: f64 = 3000.0;
/// A client that needs nothing listens for a moment, for news and to measure loss, and then dozes.
const AWAKE: Duration = Duration::from_millis(10);
const DOZE: Duration = Duration::from_millis(490);
/// The pause that lets packets gather, since waking for every few costs more than the packets do.
const GATHER: Duration = Duration::from_millis(1);
/// An overrun of the socket's buffer stays in the link's report for this long.
const OVERRUN_MEMORY: Duration = Duration::from_secs(8);
/// A broadcast that the reverse-path filter drops loses packets in every one of this many checks in a row.
/// Fewer drops are some other traffic's.
const FILTERED_CHECKS: u32 = 3;

/// The socket buffer that bridges a wait of 25 ms for the processor.
pub(crate) fn buffer_needed(rate: Rate) -> usize {
    (rate.bytes_per_second() * 0.025) as usize
}

/// The socket buffer to ask for, with room to spare.
fn buffer_wanted(needed: usize) -> usize {
    4 * needed.min(16 << 20)
}

/// The socket's buffer, which is sized for the rate once that is known.
#[derive(Default)]
struct Buffer {
    /// The rate that the buffer was asked for.
    rate: Option<Rate>,
    /// The size that the kernel granted, in bytes.
    len: usize,
    overruns: Throttle,
    last_overrun: Option<Instant>,
}

impl Buffer {
    /// Asks for a buffer that suits `rate`, if that is new, and warns if the kernel grants too little.
    fn fit(&mut self, socket: &mut Receiver, rate: Rate) {
        if self.rate == Some(rate) {
            return;
        }
        self.rate = Some(rate);
        let needed = buffer_needed(rate);
        self.len = socket.ask_for_buffer(buffer_wanted(needed));
        let line = format!(
            "the socket's buffer of {} bytes is small for this rate; raise it with `sysctl net.core.rmem_max={}`",
            self.len,
            needed.next_power_of_two()
        );
        if self.len < needed.min(64 << 20) && bdisk_daemon::log::is_news(&line) {
            warn!("{line}");
        }
    }

    /// Warns that the kernel has dropped packets, and says whether a larger buffer would help.
    fn on_overrun(&mut self, now: Instant) {
        self.last_overrun = Some(now);
        if !self.overruns.allows() {
            return;
        }
        let remedy = if self
            .rate
            .is_some_and(|rate| self.len >= buffer_needed(rate))
        {
            "this host is too slow for the rate"
        } else {
            "raise net.core.rmem_max"
        };
        warn!("packets come faster than they are handled; {remedy}");
    }

    /// How the buffer suits the rate. One that is too small is asked for again, since the limit may have been raised.
    fn check(&mut self, socket: &Receiver, now: Instant) -> Option<SocketBuffer> {
        let needed_bytes = buffer_needed(self.rate?);
        if self.len < needed_bytes {
            self.len = socket.ask_for_buffer(buffer_wanted(needed_bytes));
        }
        Some(SocketBuffer {
            granted_bytes: self.len,
            needed_bytes,
            has_overrun: self
                .last_overrun
                .is_some_and(|time| now - time < OVERRUN_MEMORY),
        })
    }

    /// Whether the buffer can safely take what comes during a pause of [`GATHER`].
    fn has_room_to_gather(&self) -> bool {
        self.rate
            .is_some_and(|rate| self.len >= buffer_needed(rate) / 4)
    }
}

/// Follows the kernel's count of the packets that its reverse-path filter drops.
#[derive(Default)]
struct FilterWatch {
    drops: Option<u64>,
    /// In how many checks in a row the count has risen.
    rises: u32,
}

impl FilterWatch {
    /// Reads the count, and says whether it keeps rising.
    fn check(&mut self) -> bool {
        let before = std::mem::replace(&mut self.drops, rp_filter_drops());
        if before.is_some() && self.drops > before {
            self.rises = self.rises.saturating_add(1);
        } else {
            self.rises = 0;
        }
        self.rises >= FILTERED_CHECKS
    }
}

/// Asks the kernel why the socket might hear nothing.
fn explain_silence(subscription: &mut Subscription, filter: &mut FilterWatch) -> Finding {
    let elsewhere = &Elsewhere::NotSearched;
    if subscription.socket().is_some() {
        silence::on_socket(subscription.membership(), filter.check(), elsewhere)
    } else {
        silence::without_socket(subscription.fault().unwrap_or_default(), elsewhere)
    }
}

/// Whether packets have been passed over since the last ones were queued.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attention {
    AwakeSince(Instant),
    Dozed,
}

/// How long nothing may be heard before the group is joined again.
fn max_silence(rate: Option<Rate>) -> Duration {
    let packet_gap = rate.map_or(0.0, |rate| SILENCE_LEN / rate.bytes_per_second());
    SILENCE.max(Duration::from_secs_f64(packet_gap))
}

/// Moves datagrams from the socket to the queue, until the socket fails.
pub(crate) fn run(
    mut subscription: Subscription,
    queue: &Queue,
    client: &Client,
) -> anyhow::Result<()> {
    let metrics = &client.metrics;
    let mut last_heard = Instant::now();
    let mut fault_checked = Instant::now();
    let mut attention = Attention::AwakeSince(Instant::now());
    let mut buffer = Buffer::default();
    let mut filter = FilterWatch::default();
    loop {
        let asked = Instant::now();
        let mut drops = 0;
        let mut pushed = Pushed::default();
        match subscription.socket() {
            Some(socket) => {
                drops = socket.receive().context("cannot receive")?;
                pushed = queue.push(socket.datagrams(), attention == Attention::Dozed);
            }
            None => std::thread::sleep(TICK / 2),
        }
        let now = Instant::now();
        if now - fault_checked >= 2 * TICK {
            fault_checked = now;
            client.link_fault.set(subscription.fault());
            let mut report = LinkReport::default();
            if let Some(socket) = subscription.socket() {
                report.buffer = buffer.check(socket, now);
            }
            if !pushed.advice.has_signal {
                report.silence = Some(explain_silence(&mut subscription, &mut filter));
            }
            *lock(&client.link_report) = report;
        }
        let socket = match subscription.socket() {
            Some(socket) if pushed.datagrams > 0 => socket,
            _ => {
                let pause = Subscription::time_to_renewal();
                if now - last_heard >= max_silence(pushed.advice.rate) && pause < TICK {
                    std::thread::sleep(pause);
                    subscription.renew();
                    metrics.rejoins.inc();
                    // The new socket's buffer has yet to be sized.
                    buffer.rate = None;
                }
                continue;
            }
        };
        last_heard = now;
        if let Some(rate) = pushed.advice.rate {
            buffer.fit(socket, rate);
        }
        if drops > 0 {
            metrics.socket_drops.inc_by(drops.into());
            buffer.on_overrun(now);
        }
        let awake_since = match attention {
            Attention::AwakeSince(since) => since,
            Attention::Dozed => now,
        };
        attention = Attention::AwakeSince(awake_since);
        // Packets that were there almost at once show a dense stream.
        let is_dense = now - asked < GATHER / 2;
        if pushed.advice.may_doze && now - awake_since >= AWAKE {
            socket.doze(DOZE);
            attention = Attention::Dozed;
        } else if is_dense && buffer.has_room_to_gather() && !socket.is_behind() {
            std::thread::sleep(GATHER);
        }
    }
}
