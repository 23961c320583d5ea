//! `bdclient`: tune in, assemble pages, cache them, and serve the site over HTTP.
//!
//! The public items own no socket or clock, so the lab can run them in virtual time.

mod catalogue;
mod client;
mod compat;
mod doctor;
mod gateway;
mod import;
mod inline;
mod link;
mod metrics;
mod mirror;
mod options;
mod receiver;
mod run;
mod scrub;
mod status;
mod store;
mod threads;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

#[allow(deprecated)]
pub use compat::*;
pub use inline::{Fetch, Fetched, InlineClient};
pub use options::DEFAULT_SPOOL_SIZE;
use options::{Command, Options};
pub use receiver::{
    Answer, Decoded, Event, Interest, PageMove, Rebuild, Receiver, ReceiverSettings, Rejected,
    RequestId, SymbolStore,
};

/// Runs `bdclient` with the arguments of this process.
pub fn main() -> ExitCode {
    let options = Options::parse();
    bdisk_daemon::exit::run(
        "bdclient",
        options.log_level,
        options.log_format,
        || match options.command {
            Some(Command::Doctor { duration }) => doctor::run(&options.tuning, duration),
            None if options.import.is_some() => import::run(&options),
            None => run::run(options),
        },
    )
}

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    Options::command()
}
