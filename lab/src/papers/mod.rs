//! The papers' model, their optima, and their experiments.

mod model;
mod optimum;
mod progress;
mod reproduce;
mod sample;
mod seed;

use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run the papers' model: one client that waits for each page in turn
    Model(Box<model::Args>),
    /// Solve a small instance exactly, and show how far the on-line policies are from that
    #[command(subcommand)]
    Optimum(optimum::Command),
    /// Run the papers' experiments and check their claims; exits with 1 if one fails
    Reproduce(reproduce::Args),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Model(args) => model::run(&args),
            Command::Optimum(command) => command.run(),
            Command::Reproduce(args) => reproduce::run(&args),
        }
    }
}

/// The flags that all these commands take.
#[derive(clap::Args)]
struct Common {
    /// The same seed gives the same results
    #[arg(long, default_value_t = 1, value_name = "N", env = "BDLAB_SEED")]
    seed: u64,
    /// Print one JSON object instead of a table
    #[arg(long, env = "BDLAB_JSON")]
    json: bool,
}

fn wrong_call(message: impl Into<String>) -> anyhow::Error {
    bdisk_daemon::exit::WrongCall(message.into()).into()
}

/// A policy that the code names, not the user.
fn policy(name: &str) -> PolicyKind {
    PolicyKind::named(name).expect("the lab names only listed policies")
}

/// A schedule that the code names, not the user.
fn schedule(name: &str) -> ScheduleKind {
    ScheduleKind::named(name).expect("the lab names only listed schedules")
}

/// Property tests that try the same cases in every run.
#[cfg(test)]
fn seeded_cases() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        cases: 128,
        ..Default::default()
    }
}
