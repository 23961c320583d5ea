//! The thread that empties the socket, and joins the group again after silence.

use std::time::{Duration, Instant};

use anyhow::Context;
use bdisk_daemon::log::{LastingFault, Throttle};
use bdisk_daemon::net::Subscription;
use bdisk_protocol::Rate;
use tracing::warn;

use super::{Advice, Queue, TICK};
use crate::metrics::Metrics;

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

pub(crate) fn run(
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
                (has_any, advice) = queue.push(socket.datagrams(), awake_since.is_none());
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
