//! Whether the trusted server is being heard, and whether there is any need to listen.

use std::time::Duration;

use bdisk_protocol::Rate;
use bdisk_protocol::directory::EditionId;

use super::{Cache, Event};

/// The signal is gone after this long, or after the air time of this many bytes if that is longer.
const SILENCE: Duration = Duration::from_secs(5);
const SILENCE_LEN: f64 = 12_000.0;
/// Below this rate, listening to everything costs next to nothing.
const LEAST_DOZING_BITS_PER_SECOND: u64 = 50_000_000;
const IDLE_BEFORE_DOZING: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Signal {
    /// `None` until the server is heard or missed.
    is_heard: Option<bool>,
    /// Of the last packet since the last update.
    edition: Option<EditionId>,
    heard: Duration,
    /// Since the last packet, if there was one.
    pub(crate) silence: Option<Duration>,
    /// When a packet could last have been of use.
    needed: Duration,
    pub(crate) rate: Option<Rate>,
    /// Whether packets may be passed over for a moment.
    pub(crate) may_doze: bool,
}

impl Signal {
    pub(crate) fn is_heard(&self) -> bool {
        self.is_heard == Some(true)
    }

    pub(super) fn on_packet(&mut self, edition: EditionId) {
        self.edition = Some(edition);
    }

    pub(super) fn update(&mut self, now: Duration, cache: &mut Cache) -> Option<Event> {
        let (was_heard, silence) = (self.is_heard, now - self.heard);
        let longest = self
            .rate
            .map_or(0.0, |rate| SILENCE_LEN / rate.bytes_per_second());
        if let Some(edition) = self.edition.take() {
            (self.is_heard, self.heard) = (Some(true), now);
            self.rate = cache
                .directories
                .current
                .as_ref()
                .map(|current| current.page_rate);
            if !cache.has_everything(edition) {
                self.needed = now;
            }
        } else if silence > SILENCE.max(Duration::from_secs_f64(longest)) {
            (self.is_heard, cache.directories.on_air) = (Some(false), None);
        }
        self.silence = (self.is_heard() || self.silence.is_some()).then(|| now - self.heard);
        self.may_doze = self
            .rate
            .is_some_and(|rate| rate.bits_per_second() > LEAST_DOZING_BITS_PER_SECOND)
            && self.heard - self.needed > IDLE_BEFORE_DOZING
            && now - self.heard < IDLE_BEFORE_DOZING;
        match (was_heard, self.is_heard) {
            (Some(false), Some(true)) => Some(Event::SignalBack(silence)),
            (None | Some(true), Some(false)) => Some(Event::SignalLost),
            _ => None,
        }
    }
}
