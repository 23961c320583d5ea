//! `bdclient`: tune in, assemble pages, cache them, and serve the site over HTTP.
//!
//! The logic is in the crate `bdisk-receiver`. This crate is its shell: sockets, files, threads and HTTP.

mod catalogue;
mod compat;
mod diagnosis;
mod doctor;
mod gateway;
mod import;
mod inline;
mod link;
mod metrics;
mod mirror;
mod options;
mod run;
mod scrub;
mod shell;
mod status;
mod store;
mod threads;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

pub use bdisk_receiver::{
    Answer, Decoded, Event, Interest, PageMove, Rebuild, Receiver, ReceiverSettings, Rejected,
    RequestId, SymbolStore,
};
#[allow(deprecated)]
pub use compat::*;
pub use inline::{Fetch, Fetched, InlineClient, NoRoom};
pub use options::DEFAULT_SPOOL_SIZE;
use options::{Command, Options};
pub use shell::Refusal;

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
