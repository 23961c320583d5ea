//! `bdlab replay`: a log's requests against live clients, timed from outside.

mod connections;
mod drive;
mod fetch;
mod speed;
mod tally;

use std::ffi::OsStr;
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use bdisk_daemon::units::parse_duration;
use bdisk_protocol::SitePath;

use self::fetch::{Expected, Gateway, Target};
use self::speed::Speed;
use super::output::{Output, remark};
use super::stand_in::{StandIn, can_be_broadcast};
use super::workload::{Script, Workload, by_name};

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Example, against a server at 100 times the planned rate:
  bdlab replay --trace access.log --target http://127.0.0.1:8080 --speed 100 --max-gap 10s")]
pub(crate) struct Args {
    #[command(flatten)]
    workload: Workload,
    /// The address of each client; the log's visitors are dealt out among them
    #[arg(long, env = "BDLAB_TARGET", value_name = "URL", required = true, num_args = 1..)]
    target: Vec<Target>,
    /// Run this many times faster than the log; waits are given in the log's time
    #[arg(long, env = "BDLAB_SPEED", value_name = "N", default_value = "1")]
    speed: Speed,
    /// The site on air, for the files and lengths to expect [default: the log's stand-in site]
    #[arg(long, env = "BDLAB_PAGES", value_name = "DIR")]
    pages: Option<PathBuf>,
    /// The most requests to hold open at each client [default: what the system allows]
    #[arg(long, env = "BDLAB_MAX_OPEN", value_name = "N")]
    max_open: Option<NonZeroUsize>,
    /// Give a request up after this long, in real time
    #[arg(long, env = "BDLAB_TIMEOUT", value_name = "TIME", default_value = "6h")]
    #[arg(value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let clients = NonZeroUsize::new(args.target.len()).context("no --target")?;
    let scripts = scripts(args, clients)?;
    let limit = connections::Limit::arrange(clients, args.max_open);
    let gateways = (args.target.iter())
        .map(|target| Gateway::reach(target.clone(), args.timeout))
        .collect::<anyhow::Result<Vec<_>>>()?;

    // One thread sends thousands of requests a second, and leaves the other cores to the daemons.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let lanes = gateways.into_iter().zip(scripts).collect();
    let mut tally = runtime.block_on(drive::run(lanes, args.speed, &limit));

    let report = tally.report();
    tally.warnings(&report, &limit).into_iter().for_each(remark);
    args.output.print(&report)?;
    ensure!(!report.all_failed(), "every request failed");
    Ok(())
}

fn scripts(args: &Args, clients: NonZeroUsize) -> anyhow::Result<Vec<Script<Arc<Expected>>>> {
    let workload = &args.workload;
    let trace = workload.choice.read()?;
    let expect = |path: &SitePath, length| {
        let url_path = path.to_url_path();
        Arc::new(Expected { url_path, length })
    };
    let Some(pages) = &args.pages else {
        let site = StandIn::of(trace.targets(), &workload.choice.filter);
        let find = |path: &SitePath| Some(expect(path, *site.files.get(path)?));
        return workload.scripts(&trace, clients, by_name(find));
    };
    (pages.read_dir()).with_context(|| format!("cannot read --pages {}", pages.display()))?;
    workload.scripts(
        &trace,
        clients,
        by_name(|path| {
            let file = pages
                .join(OsStr::from_bytes(path.as_bytes()))
                .metadata()
                .ok()?;
            (file.is_file() && can_be_broadcast(path)).then(|| expect(path, Some(file.len())))
        }),
    )
}
