//! `bdserve`: scan a folder, weigh its files, pack them, plan a program, and transmit it.
//!
//! The public items let the lab run the same steps in virtual time.

mod identity;
mod metrics;
mod options;
mod pack;
mod plan;
mod report;
mod run;
mod site;
mod transmit;

use std::process::ExitCode;

use clap::Parser;

pub use options::{LinkOptions, SiteOptions};
pub use pack::PackedSite;
pub use plan::{ClientCache, Edition, Plan, PlanSettings};
pub use transmit::{Burst, Carousel, Run};

/// Runs `bdserve` with the arguments of this process.
pub fn main() -> ExitCode {
    let options = options::Options::parse();
    bdisk_daemon::log::start(options.log_level);
    bdisk_daemon::exit::run("bdserve", || run::run(options))
}
