//! Whether the trusted server is being heard, and whether there is any need to listen.

use std::time::{Duration, Instant};

use bdisk_protocol::Rate;
use bdisk_protocol::directory::Edition;
use tracing::{info, warn};

use super::pump::Advice;
use crate::library::Library;

/// The signal is gone after this long, or after the air time of this many bytes if that is longer.
const SILENCE: Duration = Duration::from_secs(5);
const SILENCE_LEN: f64 = 12_000.0;
/// Below this rate, listening to everything costs next to nothing.
const LEAST_DOZING_BITS_PER_SECOND: u64 = 50_000_000;
const IDLE_BEFORE_DOZING: Duration = Duration::from_secs(1);

pub(super) struct Signal {
    /// Where the client listens, for the log.
    place: String,
    heard: Instant,
    /// When a packet could last have been of use.
    needed: Instant,
    is_reported_lost: bool,
    rate: Option<Rate>,
}

impl Signal {
    pub(super) fn new(place: String, now: Instant) -> Signal {
        Signal {
            place,
            heard: now,
            needed: now,
            is_reported_lost: false,
            rate: None,
        }
    }

    /// `edition` is that of the last packet of the trusted server, if one has come since the last call.
    pub(super) fn update(
        &mut self,
        now: Instant,
        edition: Option<Edition>,
        library: &Library,
    ) -> Advice {
        let silence = self
            .rate
            .map_or(0.0, |rate| SILENCE_LEN / rate.bytes_per_second());
        if let Some(edition) = edition {
            if std::mem::take(&mut self.is_reported_lost) {
                info!(
                    "the signal is back, after {} s",
                    (now - self.heard).as_secs()
                );
            }
            let (has_everything, site) =
                library.with_desk(|desk| (desk.has_everything(edition), desk.size_and_rate()));
            (self.heard, self.rate) = (now, site.map(|(_, rate)| rate));
            if !has_everything {
                self.needed = now;
            }
            library.metrics.signal.set(1);
        } else if !self.is_reported_lost
            && now - self.heard > SILENCE.max(Duration::from_secs_f64(silence))
        {
            self.is_reported_lost = true;
            library.metrics.signal.set(0);
            library.with_desk(|desk| desk.lose_position());
            warn!(
                "no signal on {}; `bdclient doctor` looks for the cause",
                self.place
            );
        }
        let is_fast = self
            .rate
            .is_some_and(|rate| rate.bits_per_second() > LEAST_DOZING_BITS_PER_SECOND);
        let is_idle =
            self.heard - self.needed > IDLE_BEFORE_DOZING && now - self.heard < IDLE_BEFORE_DOZING;
        Advice {
            rate: self.rate,
            may_doze: is_fast && is_idle,
        }
    }
}
