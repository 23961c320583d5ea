//! Log lines on stderr.

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tracing::Level;

use crate::runtime::lock;

const REMEMBERED_LINES: usize = 100_000;

/// The value of `--log-format`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// A line for people
    Text,
    /// One JSON object a line
    Json,
}

/// Sends log events of `level` and above to stderr.
pub(crate) fn start(level: Level, format: Format) {
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let colour = std::io::stderr().is_terminal()
        && set("NO_COLOR").is_none()
        && set("TERM").is_none_or(|term| term != "dumb");
    let lines = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(level)
        .log_internal_errors(false);
    match format {
        Format::Text => lines.with_ansi(colour).init(),
        Format::Json => lines.json().flatten_event(true).init(),
    }
}

/// True the first time for each line, so that a remark on the site is not made at every rescan.
pub fn is_news(line: &str) -> bool {
    static SAID: Mutex<BTreeSet<[u8; 32]>> = Mutex::new(BTreeSet::new());
    let mut said = lock(&SAID);
    if said.len() == REMEMBERED_LINES {
        said.clear();
    }
    said.insert(blake3::hash(line.as_bytes()).into())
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

/// A fault that lasts a while. The log has its start and its end, and the status shows it meanwhile.
#[derive(Default)]
pub struct LastingFault(Mutex<FaultState>);

#[derive(Default)]
struct FaultState {
    current: Option<String>,
    logged: Option<String>,
    /// When the last few lines were written, the oldest first, so that flapping floods no log.
    line_times: [Option<Instant>; 8],
}

impl LastingFault {
    /// Says how things stand. Call it regularly: a change that found the log busy is written later.
    pub fn set(&self, fault: Option<String>) {
        let state = &mut *lock(&self.0);
        let has_room = state.line_times[0].is_none_or(|time| time.elapsed().as_secs() >= 300);
        if fault != state.logged && has_room {
            match (&fault, &state.logged) {
                (Some(fault), _) => tracing::warn!("{fault}"),
                (None, over) => {
                    tracing::info!("no longer so: {}", over.as_deref().unwrap_or_default())
                }
            }
            state.logged.clone_from(&fault);
            state.line_times[0] = Some(Instant::now());
            state.line_times.rotate_left(1);
        }
        state.current = fault;
    }

    /// The fault, while it lasts.
    pub fn get(&self) -> Option<String> {
        lock(&self.0).current.clone()
    }
}
