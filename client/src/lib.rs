//! `bdclient`: tune in, assemble pages, cache them, and serve the site over HTTP.
//!
//! The public items own no socket, file or clock, so the lab can run them in virtual time.

mod assemble;
mod desk;
mod disk;
mod gateway;
mod library;
mod metrics;
mod options;
mod reception;
mod run;
mod tune;

use std::process::ExitCode;

use clap::Parser;

pub use assemble::{Assembler, Interest, Pile};
pub use desk::{Answer, Desk, DeskSettings, Ticket};
pub use options::DEFAULT_SPOOL_SIZE;

/// Runs `bdclient` with the arguments of this process.
pub fn main() -> ExitCode {
    let options = options::Options::parse();
    bdisk_daemon::log::start(options.log_level);
    bdisk_daemon::exit::run("bdclient", || run::run(options))
}
