//! Whether the trusted server is being heard, and whether there is any need to listen.

use std::time::Duration;

use bdisk_protocol::Rate;

/// The signal is lost after this long without a packet, or after the air time of `SILENCE_LEN` bytes if that is longer.
const SILENCE: Duration = Duration::from_secs(5);
const SILENCE_LEN: f64 = 12_000.0;
/// Below this rate, listening to everything costs next to nothing.
const MIN_DOZING_BITS_PER_SECOND: u64 = 50_000_000;
const IDLE_BEFORE_DOZING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    /// The receiver has just started.
    #[default]
    Unknown,
    Heard,
    Lost,
}

/// What the receiver knows when packets have come since the last tick.
pub(crate) struct Heard {
    /// The rate of the pages, if a directory has told it.
    pub(crate) rate: Option<Rate>,
    /// Whether any packet of the edition on air could still be of use.
    pub(crate) is_of_use: bool,
}

pub(crate) enum SignalChange {
    Lost,
    Back { after: Duration },
}

/// How reception stands, as of the last [`handle_time`](crate::Receiver::handle_time).
#[derive(Default)]
pub struct Signal {
    state: State,
    now: Duration,
    last_heard: Option<Duration>,
    /// When a packet could last have been of use.
    last_needed: Duration,
    rate: Option<Rate>,
}

impl Signal {
    /// Whether packets of the trusted server are coming in.
    pub fn is_heard(&self) -> bool {
        self.state == State::Heard
    }

    /// The time since the last packet, if there has been one.
    pub fn silence(&self) -> Option<Duration> {
        Some(self.now.saturating_sub(self.last_heard?))
    }

    /// The rate at which pages air, once that is known.
    pub fn rate(&self) -> Option<Rate> {
        self.rate
    }

    /// Whether the caller may pass packets over for a moment, because the link is fast and the receiver has everything.
    pub fn may_doze(&self) -> bool {
        let Some(last_heard) = self.last_heard else {
            return false;
        };
        let is_fast = self
            .rate
            .is_some_and(|rate| rate.bits_per_second() > MIN_DOZING_BITS_PER_SECOND);
        is_fast
            && last_heard.saturating_sub(self.last_needed) > IDLE_BEFORE_DOZING
            && self.now.saturating_sub(last_heard) < IDLE_BEFORE_DOZING
    }

    pub(crate) fn is_lost(&self) -> bool {
        self.state == State::Lost
    }

    /// Takes the time, and what has been `heard` since the last tick.
    pub(crate) fn on_tick(&mut self, now: Duration, heard: Option<Heard>) -> Option<SignalChange> {
        self.now = now;
        let silence = self.silence().unwrap_or(now);
        let before = self.state;
        if let Some(heard) = heard {
            self.state = State::Heard;
            self.last_heard = Some(now);
            self.rate = heard.rate;
            if heard.is_of_use {
                self.last_needed = now;
            }
        } else if silence > self.max_silence() {
            self.state = State::Lost;
        }
        match (before, self.state) {
            (State::Lost, State::Heard) => Some(SignalChange::Back { after: silence }),
            (State::Unknown | State::Heard, State::Lost) => Some(SignalChange::Lost),
            _ => None,
        }
    }

    fn max_silence(&self) -> Duration {
        match self.rate {
            Some(rate) => SILENCE.max(Duration::from_secs_f64(
                SILENCE_LEN / rate.bytes_per_second(),
            )),
            None => SILENCE,
        }
    }
}
