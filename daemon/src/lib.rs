//! What the programs need from the operating system.

pub mod exit;
pub mod http;
pub mod log;
pub mod memory;
pub mod monitor;
pub mod names;
pub mod net;
pub mod runtime;
pub mod secret;
pub mod state;
pub mod units;
