//! `bdlab reproduce`: each paper's experiments, and whether its claims come out.
//!
//! The papers give most results only as plots and leave details open. So a tolerance is centred on a
//! reference value: what a separate implementation measured with those details settled as here.

mod acharya;
mod claim;
mod hosseini;
mod kim;
mod liberatore;
mod output;
mod runner;
mod tassiulas;

use std::path::PathBuf;

use bdisk_daemon::exit::print;
use clap::builder::PossibleValuesParser;

use super::Common;
use super::progress::Progress;
use super::seed::Seed;
use crate::report::Folder;
use output::{Chapter, Report};
use runner::{Findings, Runner};

type Experiment = fn(&Runner, &mut Findings) -> anyhow::Result<()>;

struct Paper {
    name: &'static str,
    authors: &'static str,
    subject: &'static str,
    experiments: &'static [Experiment],
}

const PAPERS: [Paper; 5] = [
    acharya::PAPER,
    liberatore::PAPER,
    kim::PAPER,
    tassiulas::PAPER,
    hosseini::PAPER,
];

#[derive(clap::Args)]
#[command(after_help = "Example:\n  bdlab reproduce --quick --out results")]
pub(crate) struct Args {
    /// Only this paper
    #[arg(value_parser = PossibleValuesParser::new(PAPERS.map(|paper| paper.name)))]
    paper: Option<String>,
    /// Use fewer seeds, and widen the sampling tolerances to match
    #[arg(long, env = "BDLAB_QUICK")]
    quick: bool,
    /// The folder for index.html, the tables and the plots
    #[arg(long, value_name = "DIR", env = "BDLAB_OUT")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let folder = Folder::create(&args.out)?;
    let runner = Runner {
        seed: Seed(args.common.seed),
        quick: args.quick,
        progress: Progress::start(),
    };
    let mut report = Report {
        seed: args.common.seed,
        quick: args.quick,
        chapters: Vec::new(),
    };
    for paper in PAPERS {
        if args.paper.as_ref().is_some_and(|name| name != paper.name) {
            continue;
        }
        let mut findings = Findings::default();
        for experiment in paper.experiments {
            experiment(&runner, &mut findings)?;
        }
        findings
            .claims
            .sort_by_key(|claim| (claim.id.len(), claim.id));
        report.chapters.push(Chapter { paper, findings });
    }
    report.write(&folder)?;
    if args.common.json {
        print(report.to_json())?;
    } else {
        print(report.to_text(&args.out))?;
    }
    report.verdict()
}
