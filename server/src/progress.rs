//! Log lines that show a long job moving.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use bdisk_daemon::runtime::lock;

const INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct Progress {
    verb: &'static str,
    total: usize,
    things: &'static str,
    /// How many are done, and when that was last said.
    state: Mutex<(usize, Instant)>,
}

impl Progress {
    pub(crate) fn new(verb: &'static str, total: usize, things: &'static str) -> Progress {
        Progress {
            verb,
            total,
            things,
            state: Mutex::new((0, Instant::now())),
        }
    }

    pub(crate) fn advance(&self) {
        let (done, said) = &mut *lock(&self.state);
        *done += 1;
        if said.elapsed() > INTERVAL {
            *said = Instant::now();
            tracing::info!("{} {done} of {} {}", self.verb, self.total, self.things);
        }
    }
}
