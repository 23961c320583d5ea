//! `bdlab`: the papers' experiments, and simulations and replays of real traffic.

mod papers;
mod report;
mod traffic;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Models, simulates and replays broadcast disks.
#[derive(Parser)]
#[command(name = "bdlab", version)]
enum Command {
    #[command(flatten)]
    Papers(papers::Command),
    #[command(flatten)]
    Traffic(traffic::Command),
}

/// Runs `bdlab` with the arguments of this process.
pub fn main() -> ExitCode {
    let command = Command::parse();
    bdisk_daemon::exit::run(
        "bdlab",
        tracing::Level::WARN,
        bdisk_daemon::log::Format::Text,
        || match command {
            Command::Papers(command) => command.run(),
            Command::Traffic(command) => command.run(),
        },
    )
}

/// The command line, for man pages and completions.
pub fn command() -> clap::Command {
    Command::command()
}
