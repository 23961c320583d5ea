//! Converts between the log's time and real time.

use std::str::FromStr;
use std::time::Duration;

/// How many seconds of the log pass in a real one.
#[derive(Clone, Copy)]
pub(super) struct Speed(f64);

impl Speed {
    pub(super) fn real(self, logged: Duration) -> Duration {
        logged.div_f64(self.0)
    }

    pub(super) fn logged(self, real: Duration) -> Duration {
        real.mul_f64(self.0)
    }
}

impl FromStr for Speed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().trim_end_matches('x').parse() {
            Ok(factor @ 0.01..=1e6) => Ok(Self(factor)),
            _ => Err("write a number from 0.01 to 1000000"),
        }
    }
}
