//! What the programs need from the operating system.

mod compat;
pub mod exit;
pub mod http;
pub mod log;
pub mod memory;
pub mod monitor;
pub mod names;
pub mod net;
pub mod runtime;
pub mod secret;
pub mod stamp;
pub mod state;
pub mod units;
