//! What is remembered of each countdown from one refresh to the next.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::{Address, url_path};

use crate::gateway::headers::{BrowserId, referrer};
use crate::gateway::lookup::Lookup;
use crate::shell::WaitingRequest;

/// A countdown that has not been refreshed for this long is over.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(15);
/// Further countdowns are shown, but not remembered from one refresh to the next.
const MAX_COUNTDOWNS: usize = 1024;

/// What a countdown has last shown.
#[derive(Clone, Copy)]
pub(super) enum Phase {
    /// The file is awaited, for this long if that is known.
    Counting(Option<Duration>),
    /// The file has come, and the next request gets it.
    Arrived,
}

/// How a countdown began. Its refreshes cannot tell, since their referrer is the countdown itself.
#[derive(Clone)]
pub(super) struct Start {
    pub(super) first_asked: Instant,
    /// The address of the document that led to the file.
    pub(super) referrer: Option<String>,
}

struct Running {
    start: Start,
    last_asked: Instant,
    phase: Phase,
}

impl Running {
    fn is_shown(&self) -> bool {
        self.last_asked.elapsed() < FORGOTTEN_AFTER
    }
}

/// Each browser has its own countdown to a file.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    browser: BrowserId,
    path: SitePath,
}

impl Key {
    fn of(lookup: &Lookup<'_>) -> Key {
        Key {
            browser: BrowserId::of(lookup.request),
            path: lookup.address.file().clone(),
        }
    }
}

/// The countdowns that browsers are showing.
#[derive(Default)]
pub(in crate::gateway) struct Countdowns(Mutex<HashMap<Key, Running>>);

impl Countdowns {
    /// A line of the status for each countdown whose file is still awaited.
    pub(in crate::gateway) fn waiting(&self) -> Vec<WaitingRequest> {
        let mut waiting = Vec::new();
        for (key, running) in lock(&self.0).iter() {
            if let Phase::Counting(remaining) = running.phase
                && running.is_shown()
            {
                waiting.push(WaitingRequest {
                    path: key.path.clone(),
                    since: running.start.first_asked,
                    remaining: remaining
                        .map(|time| time.saturating_sub(running.last_asked.elapsed())),
                });
            }
        }
        waiting
    }

    /// Ends the countdown that a navigation is the last refresh of, if any, and says when it began.
    pub(in crate::gateway) fn finish(&self, lookup: &Lookup<'_>) -> Option<Instant> {
        let running = lock(&self.0)
            .remove(&Key::of(lookup))
            .filter(Running::is_shown)?;
        Some(running.start.first_asked)
    }

    /// How the countdown stands that a request is a refresh of, if it is one.
    pub(super) fn phase(&self, lookup: &Lookup<'_>) -> Option<Phase> {
        let countdowns = lock(&self.0);
        let running = countdowns
            .get(&Key::of(lookup))
            .filter(|running| running.is_shown())?;
        Some(running.phase)
    }

    /// Notes that a request, which was `asked` just now, is shown this `phase`. Says how its countdown began.
    pub(super) fn renew(&self, lookup: &Lookup<'_>, asked: Instant, phase: Phase) -> Start {
        let key = Key::of(lookup);
        let mut countdowns = lock(&self.0);
        countdowns.retain(|_, running| running.is_shown());
        let start = match countdowns.remove(&key) {
            Some(running) => running.start,
            None => Start {
                first_asked: asked,
                referrer: other_document(lookup),
            },
        };
        if countdowns.len() < MAX_COUNTDOWNS {
            let running = Running {
                start: start.clone(),
                last_asked: Instant::now(),
                phase,
            };
            countdowns.insert(key, running);
        }
        start
    }
}

/// The path of another document of this site that led to the request.
fn other_document(lookup: &Lookup<'_>) -> Option<String> {
    let from = referrer(lookup.request).filter(|from| from != lookup.request.uri.path())?;
    let address = Address::parse(from.as_bytes()).ok()?;
    Some(url_path(address.name()))
}
