//! What the programs need from the operating system.

mod compat;
pub mod exit;
pub mod export;
pub mod http;
pub mod log;
pub mod memory;
pub mod monitor;
pub mod names;
pub mod net;
pub mod order;
pub mod runtime;
pub mod secret;
pub mod stamp;
pub mod state;
pub mod stream;
pub mod units;
