//! The commands that work on access logs.

mod choice;
mod cut;
mod output;
mod replay;
mod sim;
mod site;
mod stand_in;
mod stats;
mod waits;
mod workload;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Says what access logs hold.
    Stats(stats::Args),
    /// Makes a stand-in site with a log's paths and sizes.
    Site(site::Args),
    /// Writes some of a log's requests, such as its first half, as a new log.
    Cut(Box<cut::Args>),
    /// Plays a log's requests against a deployment in virtual time.
    Sim(Box<sim::Args>),
    /// Sends a log's requests to live clients and times the answers.
    Replay(Box<replay::Args>),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Stats(args) => stats::run(&args),
            Self::Site(args) => site::run(&args),
            Self::Cut(args) => cut::run(&args),
            Self::Sim(args) => sim::run(&args),
            Self::Replay(args) => replay::run(&args),
        }
    }
}
