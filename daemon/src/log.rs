//! Log lines on stderr.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use tracing::Level;

/// Sends log events of `level` and above to stderr.
pub fn start(level: Level) {
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let colour = std::io::stderr().is_terminal()
        && set("NO_COLOR").is_none()
        && set("TERM").is_none_or(|term| term != "dumb");
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(colour)
        .with_target(false)
        .with_max_level(level)
        .log_internal_errors(false)
        .init();
}

/// Keeps a fault that repeats from flooding the log.
#[derive(Default)]
pub struct Throttle {
    last: Option<Instant>,
}

impl Throttle {
    /// True the first time, and then at most once a minute.
    pub fn allows(&mut self) -> bool {
        let quiet = self
            .last
            .is_none_or(|last| last.elapsed() >= Duration::from_secs(60));
        if quiet {
            self.last = Some(Instant::now());
        }
        quiet
    }
}
