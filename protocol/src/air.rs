//! Time and speed on the link.

use std::fmt;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

/// An instant of a broadcast, counted in the bytes of page airings sent so far.
///
/// In the papers' model every page has length 1, and this counts slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AirTime(pub u64);

impl Add<u64> for AirTime {
    type Output = AirTime;

    fn add(self, length: u64) -> AirTime {
        AirTime(self.0.saturating_add(length))
    }
}

/// The air between two instants, or 0 if they are the wrong way round.
impl Sub for AirTime {
    type Output = u64;

    fn sub(self, earlier: AirTime) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// A link speed, IP and UDP headers included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct Rate(u64);

impl Rate {
    /// The slowest rate.
    pub const MIN: Rate = Rate(100);
    /// The fastest rate.
    pub const MAX: Rate = Rate(1_000_000_000_000);

    /// The rate, if it lies between [`Rate::MIN`] and [`Rate::MAX`].
    pub fn from_bits_per_second(bits: u64) -> Option<Rate> {
        (Rate::MIN.0..=Rate::MAX.0)
            .contains(&bits)
            .then_some(Rate(bits))
    }

    /// The rate in bits.
    pub fn bits_per_second(self) -> u64 {
        self.0
    }

    /// Whether a client could not decode every page, so that airings start with the page's own bytes.
    pub fn is_too_fast_to_decode(self) -> bool {
        self.0 > 200_000_000
    }

    /// The rate in bytes.
    pub fn bytes_per_second(self) -> f64 {
        self.0 as f64 / 8.0
    }
}

impl TryFrom<u64> for Rate {
    type Error = &'static str;

    fn try_from(bits: u64) -> Result<Rate, Self::Error> {
        Rate::from_bits_per_second(bits).ok_or("rate out of range")
    }
}

impl From<Rate> for u64 {
    fn from(rate: Rate) -> u64 {
        rate.0
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scale, unit) = match self.0 {
            1_000_000_000.. => (1e9, "Gbps"),
            1_000_000.. => (1e6, "Mbps"),
            1_000.. => (1e3, "kbps"),
            _ => (1.0, "bps"),
        };
        write!(f, "{}{unit}", self.0 as f64 / scale)
    }
}
