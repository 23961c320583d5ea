//! `bdlab model`: the papers' workloads, run through the daemons' schedules and policies.

mod args;
mod client;
mod endless;
mod layout;
mod links;
mod regions;
mod results;
mod run;
mod scenario;
mod sweep;
mod values;

use bdisk_daemon::exit::print;

pub(super) use args::Args;
pub(super) use client::{Client, SteppingClient, warm_cache};
pub(super) use endless::EndlessMad;
pub(super) use layout::Layout;
pub(super) use links::{BYTES_PER_SECOND, Browsing, reading_time};
pub(super) use regions::{Regions, Shift, shares};
pub(super) use run::{Outcome, Run};
pub(super) use scenario::{Placement, Plan, Scenario};

use super::progress::Progress;
use super::seed::Seed;
use crate::report::Folder;
use args::Workload;
use results::Results;
use sweep::Sweep;

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    if args.workload == Workload::Links {
        // A tick is the airing of a page of the mean size.
        run_sweep(args, args.browsings()?, |browsing, seed| {
            let mut outcome = browsing.run(seed)?.outcome();
            outcome.mean_wait /= links::MEAN_PAGE_BYTES as f64;
            Ok(outcome)
        })
    } else {
        run_sweep(args, args.scenarios()?, |scenario, seed| {
            Ok(scenario.run(seed)?.outcome())
        })
    }
}

fn run_sweep<S: Sync>(
    args: &Args,
    sweep: Sweep<S>,
    job: impl Fn(&S, Seed) -> anyhow::Result<Outcome> + Sync,
) -> anyhow::Result<()> {
    let folder = args.out.as_deref().map(Folder::create).transpose()?;
    let seeds = (Seed(args.common.seed), args.seeds as usize);
    let outcomes = Progress::start().grid("runs", &sweep.points, seeds, job)?;
    let results = Results::new(sweep.axes, &outcomes);
    if let Some(folder) = folder {
        folder.write("model.csv", results.to_csv()?)?;
        folder.write("model.svg", results.to_plot().to_svg()?)?;
    }
    if args.common.json {
        print(results.to_json())
    } else {
        print(results.to_text())
    }
}
