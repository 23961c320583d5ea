//! `bdclient`: tune in, assemble pages, cache them, and serve the site over HTTP.
//!
//! The public items own no socket or clock, so the lab can run them in virtual time.

mod assemble;
mod desk;
mod disk;
mod doctor;
mod gateway;
mod library;
mod metrics;
mod mirror;
mod node;
mod options;
mod parts;
mod receive;
mod run;
mod scrub;
mod status;
mod tune;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

pub use assemble::{Assembler, Interest, Pile};
pub use desk::{Answer, Desk, DeskSettings, Ticket};
pub use node::{Fetch, Fetched, Node};
pub use options::DEFAULT_SPOOL_SIZE;
use options::{Command, Options};

/// Runs `bdclient` with the arguments of this process.
pub fn main() -> ExitCode {
    let options = Options::parse();
    bdisk_daemon::exit::run(
        "bdclient",
        options.log_level,
        options.log_format,
        || match options.command {
            Some(Command::Doctor { duration }) => doctor::run(&options.tuning, duration),
            None => run::run(options),
        },
    )
}

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    Options::command()
}
