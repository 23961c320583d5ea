//! `bdlab optimum`: exact solutions of small instances, as yardsticks for the on-line policies.

mod caching_command;
mod catalogue;
pub(super) mod exhaustive;
mod markov;
mod offline;
mod set;
mod trellis;
mod trellis_command;

use bdisk_daemon::exit::print;
use serde_json::json;

pub(super) use catalogue::Catalogue;
pub(super) use markov::{Chain, Charge, MarkovPolicy};
pub(super) use set::Set;
pub(super) use trellis::{Path, Trellis, program_of_letters};

use super::Common;
use crate::report::{Table, figure};

/// Rates and costs lie within this factor of 1, so that no sum of them overflows.
const MAX_AMOUNT: f64 = 1e12;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// The most latency, or deadline misses, that a memory can save on a given program
    Trellis(trellis_command::Args),
    /// The least cost of known requests for items of uneven size and cost
    Offline(caching_command::OfflineArgs),
    /// The least cost per request when requests follow a Markov chain
    Markov(caching_command::MarkovArgs),
}

impl Command {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Trellis(args) => args.compare()?.print(&args.common),
            Command::Offline(args) => args.compare()?.print(&args.common),
            Command::Markov(args) => args.compare()?.print(&args.common),
        }
    }
}

/// Policies beside the optimum.
struct Comparison {
    /// The heading of the values.
    measure: &'static str,
    states: String,
    /// What the reader must know to judge the differences.
    caveat: &'static str,
    optimum: Option<f64>,
    policies: Vec<(String, f64)>,
}

impl Comparison {
    /// The difference from the optimum, as a share of it.
    fn gap(&self, value: f64) -> Option<f64> {
        let optimum = self.optimum.filter(|&optimum| optimum > 0.0)?;
        // Sums taken in another order differ in their last digits.
        Some(((value / optimum - 1.0) * 1e9).round() / 1e9 + 0.0)
    }

    fn print(&self, common: &Common) -> anyhow::Result<()> {
        if common.json {
            let policy = |(name, value): &(String, f64)| json!({"policy": name, "value": value, "gap": self.gap(*value)});
            return print(json!({
                "measure": self.measure,
                "states": self.states,
                "optimum": self.optimum,
                "policies": self.policies.iter().map(policy).collect::<Vec<_>>(),
            }));
        }
        let mut table = Table::new(["policy", self.measure, "against the optimum"]);
        if let Some(optimum) = self.optimum {
            table.push(["optimum", &figure(optimum)]);
        }
        for (name, value) in &self.policies {
            let gap = self.gap(*value).map(|gap| format!("{:+.2}%", 100.0 * gap));
            table.push([name, &figure(*value), &gap.unwrap_or_default()]);
        }
        print(format_args!(
            "{table}\n\n{} states. {}",
            self.states, self.caveat
        ))
    }
}

fn positive(text: &str) -> Result<f64, String> {
    let amount = text.trim().parse::<f64>().ok();
    (amount.filter(|amount| (MAX_AMOUNT.recip()..=MAX_AMOUNT).contains(amount))).ok_or_else(|| {
        format!(
            "write a number from {:e} to {MAX_AMOUNT:e}",
            MAX_AMOUNT.recip()
        )
    })
}
