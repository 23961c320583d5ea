//! Looking for the broadcast on other interfaces, and from other senders, than the chosen ones.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bdisk_daemon::net::{Interface, Membership};
use bdisk_daemon::runtime::lock;
use bdisk_protocol::Secret;

use super::listen::{Heard, listen};
use crate::diagnosis::silence::{self, Elsewhere, Sighting};
use crate::diagnosis::{Code, Finding};
use crate::options::{Options, Tuning};

/// A search listens on this many interfaces at once, for this long.
const MAX_OTHER_INTERFACES: usize = 32;
const MAX_TIME_ELSEWHERE: Duration = Duration::from_secs(2);
/// A running client searches at most this often, and believes the result for twice as long.
const SEARCH_INTERVAL: Duration = Duration::from_secs(10);

/// The interfaces on which the group carries a broadcast from any sender.
pub(super) fn heard_elsewhere(
    tuning: &Tuning,
    secret: Option<&Secret>,
    duration: Duration,
) -> Vec<Sighting> {
    let group = tuning.group;
    if !group.ip().is_multicast() {
        return Vec::new();
    }
    let duration = duration.min(MAX_TIME_ELSEWHERE);
    let hear = |interface: Interface| {
        let membership = Membership {
            group,
            interface: Some(interface.clone()),
            source: None,
        };
        let Heard { hearing, .. } = listen(membership, &[], secret, duration, duration).ok()?;
        let stream = hearing
            .streams()
            .iter()
            .find(|stream| stream.is_broadcast())?;
        Some(Sighting {
            interface,
            sender: stream.sender,
        })
    };
    std::thread::scope(|threads| {
        let listeners: Vec<_> = Interface::all(group)
            .into_iter()
            .take(MAX_OTHER_INTERFACES)
            .map(|interface| threads.spawn(|| hear(interface)))
            .collect();
        listeners
            .into_iter()
            .filter_map(|listener| listener.join().ok()?)
            .collect()
    })
}

/// The doctor's search, as a running client makes it for its status page.
///
/// Each join sends a report into a network that the client was not told to use. So it searches only while nothing is
/// heard and someone is looking at the page.
#[derive(Clone, Default)]
pub(crate) struct Search(Arc<Mutex<LastSearch>>);

#[derive(Default)]
struct LastSearch {
    started: Option<Instant>,
    /// The wrong interface or source that the last finished search has shown.
    finding: Option<Finding>,
}

impl Search {
    /// Gives a better finding than "nothing is heard", if a search has one, and starts the next search when it is due.
    pub(crate) fn explain_silence(
        &self,
        options: &Arc<Options>,
        secret: Option<&Secret>,
    ) -> Option<Finding> {
        let mut last = lock(&self.0);
        let age = last
            .started
            .map_or(Duration::MAX, |started| started.elapsed());
        if age > 2 * SEARCH_INTERVAL {
            last.finding = None;
        }
        if age > SEARCH_INTERVAL && options.input.is_none() {
            last.started = Some(Instant::now());
            let search = self.clone();
            let options = options.clone();
            let secret = secret.cloned();
            tokio::task::spawn_blocking(move || {
                let finding = find_wrong_flag(&options.tuning, secret.as_ref());
                lock(&search.0).finding = finding;
            });
        }
        last.finding.clone()
    }
}

fn find_wrong_flag(tuning: &Tuning, secret: Option<&Secret>) -> Option<Finding> {
    let membership = tuning.membership().ok()?;
    let elsewhere = Elsewhere::Searched(heard_elsewhere(tuning, secret, MAX_TIME_ELSEWHERE));
    let finding = silence::on_socket(&membership, false, &elsewhere);
    match finding.code {
        Code::WrongInterface | Code::WrongSource => Some(finding),
        _ => None,
    }
}
