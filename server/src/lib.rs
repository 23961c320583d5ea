//! `bdserve`: scan a folder, weigh its files, pack them, plan a program, and transmit it.
//!
//! The public items let the lab run the same steps in virtual time.

mod broadcast;
mod identity;
mod link;
mod metrics;
mod options;
mod pack;
mod plan;
mod progress;
mod report;
mod run;
mod site;
mod station;
mod status;
mod transmit;
mod update;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

pub use options::{LinkOptions, SiteOptions};
pub use pack::PackedSite;
pub use plan::{ClientCache, Edition, Plan, PlanSettings};
pub use site::FileAccess;
pub use station::Station;
pub use transmit::{Burst, Carousel, Run};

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
