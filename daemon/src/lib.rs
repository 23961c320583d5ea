//! What the programs need from the operating system.

pub mod exit;
pub mod units;
