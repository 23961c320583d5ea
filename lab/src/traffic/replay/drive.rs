//! Sends each request when it is due, and shows progress meanwhile.

use std::sync::Arc;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

use super::connections::Limit;
use super::fetch::{Expected, Gateway};
use super::speed::Speed;
use super::tally::{Event, Tally};
use crate::traffic::output::remark;
use crate::traffic::workload::{Pacing, Script};

const QUEUED_EVENTS: usize = 4096;
const REDRAW_EVERY: Duration = Duration::from_millis(250);
/// Where stderr is no terminal.
const LOG_EVERY: Duration = Duration::from_secs(10);

/// A client, and what it is to be asked.
type Lane = (Gateway, Script<Arc<Expected>>);

/// Returns when every request has been answered or has failed.
pub(super) async fn run(lanes: Vec<Lane>, speed: Speed, limit: &Limit) -> Tally {
    let total: usize = lanes.iter().map(|(_, script)| script.steps.len()).sum();
    let (events, mut inbox) = mpsc::channel(QUEUED_EVENTS);
    let start = Instant::now();
    for lane in lanes {
        tokio::spawn(follow(lane, start, speed, limit.open, events.clone()));
    }
    drop(events);

    let style = ProgressStyle::with_template("{bar:24} {wide_msg}").expect("the template is valid");
    let bar = ProgressBar::new(total as u64).with_style(style);
    let mut ticks = interval(if bar.is_hidden() {
        LOG_EVERY
    } else {
        REDRAW_EVERY
    });
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    ticks.reset();
    let mut tally = Tally::new(speed);
    loop {
        tokio::select! {
            event = inbox.recv() => {
                let Some(event) = event else { break };
                if let Some(news) = tally.count(event, limit) {
                    bar.suspend(|| remark(news));
                }
            }
            _ = ticks.tick() => {
                if bar.is_hidden() {
                    remark(tally.progress(total));
                }
                bar.set_position(tally.finished());
                bar.set_message(tally.progress(total));
            }
        }
    }
    bar.finish_and_clear();
    tally
}

async fn follow(
    (gateway, script): Lane,
    start: Instant,
    speed: Speed,
    most_open: usize,
    events: mpsc::Sender<Event>,
) {
    let gateway = Arc::new(gateway);
    let room = Arc::new(Semaphore::new(most_open));
    let mut origin = start;
    for step in script.steps {
        let due = origin + speed.real(step.delay);
        // A timer rounds up to the next millisecond, which is long at a high speed.
        if due > Instant::now() {
            sleep_until(due).await;
        }
        let held_back = room.available_permits() == 0;
        let place = room.clone().acquire_owned().await;
        let (gateway, events) = (gateway.clone(), events.clone());
        let request = async move {
            // The inbox is open until the last sender is gone.
            let lag = due.elapsed();
            let _ = events.send(Event::Sent { lag, held_back }).await;
            let result = gateway.fetch(&step.file).await;
            drop(place);
            let _ = events.send(Event::Finished(result)).await;
        };
        match script.pacing {
            Pacing::AsLogged => drop(tokio::spawn(request)),
            Pacing::Blocking => {
                request.await;
                origin = Instant::now();
            }
        }
    }
}
