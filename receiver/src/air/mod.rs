//! Which packets count, how many are lost, and whether the server is heard at all.

mod loss;
mod parse;
mod signal;
mod tune;

pub use loss::LossCounter;
pub use parse::{Parsed, parse};
pub(crate) use parse::{is_next_in_run, symbol_of};
pub use signal::Signal;
pub(crate) use signal::{Heard, SignalChange};
pub(crate) use tune::Tuner;
