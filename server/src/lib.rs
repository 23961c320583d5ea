//! `bdserve`: scan a folder, weigh its files, pack them, plan a program, and transmit it.
//!
//! The public items let the lab run the same steps in virtual time.

mod broadcast;
mod compat;
mod edited;
mod export;
mod inline;
mod link;
mod metrics;
mod options;
mod pack;
mod plan;
mod progress;
mod publisher;
mod rebuild;
mod report;
mod run;
mod send;
mod sender;
mod site;
mod source;
mod status;
mod store;
#[cfg(test)]
mod testing;
mod update;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

#[allow(deprecated)]
pub use compat::*;
pub use edited::SiteCopy;
pub use inline::InlineServer;
pub use pack::PackedSite;
pub use plan::{ClientCache, Edition, LinkOptions, Plan, PlanSettings};
pub use sender::{Burst, Run, Sender};
pub use site::SiteOptions;
pub use source::FileAccess;

/// Runs `bdserve` with the arguments of this process.
pub fn main() -> ExitCode {
    let options = options::Options::parse();
    bdisk_daemon::exit::run("bdserve", options.log_level, options.log_format, || {
        run::run(options)
    })
}

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    options::Options::command()
}
