//! `bdlab sim`: a deployment in virtual time, with the daemons' own packer, planner and client.

mod link;
mod report;
mod run;
mod server;
mod simulation;
mod updates;
mod views;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use bdisk_client::DEFAULT_SPOOL_SIZE;
use bdisk_daemon::names::{parse_policy, parse_schedule};
use bdisk_daemon::units::{parse_duration, parse_rate, parse_share, parse_size};
use bdisk_protocol::{Rate, SitePath};
use bdisk_receiver::ReceiverSettings;
use bdisk_server::{ClientCache, LinkOptions, PackedSite, PlanSettings, SiteOptions};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;
use bdisk_trace::Popularity;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use super::output::{Output, remark_on};
use super::workload::{Script, Workload};
use link::Link;
use report::{Report, Row};
use server::Server;
use simulation::Simulation;
use updates::Updates;

const IPV4_HEADER_LEN: u32 = 28;

#[derive(clap::Args)]
#[group(skip)]
#[command(
    after_help = "Example:\n  bdlab sim --pages site --trace access.log --popularity access.log --policy lru,gray --cache-size 1%,5%,20%"
)]
pub(crate) struct Args {
    /// The site: a folder or an archive
    #[arg(long, env = "BDLAB_PAGES", value_name = "DIR")]
    pages: PathBuf,
    #[command(flatten)]
    workload: Workload,
    /// Rates to compare
    #[arg(long, env = "BDLAB_RATE", default_value = "256kbps", value_delimiter = ',', value_parser = parse_rate)]
    rate: Vec<Rate>,
    /// Schedules to compare
    #[arg(long, env = "BDLAB_SCHEDULE", value_name = "NAME", default_value = "mad", value_delimiter = ',', value_parser = parse_schedule())]
    schedule: Vec<ScheduleKind>,
    /// Cache policies to compare [default: --client-policy, or gray]
    #[arg(long, env = "BDLAB_POLICY", value_name = "NAME", value_delimiter = ',', value_parser = parse_policy())]
    policy: Vec<PolicyKind>,
    /// Cache sizes to compare, as 64MB or as a share of the site's bytes, such as 5%
    #[arg(long, env = "BDLAB_CACHE_SIZE", value_name = "SIZE", default_value = "1GiB", value_delimiter = ',', value_parser = parse_cache_size)]
    cache_size: Vec<CacheSize>,
    /// The cache that the server plans for: a size, a share, or `same` for that of each run
    #[arg(long, env = "BDLAB_CLIENT_CACHE", value_name = "SIZE", default_value = "0", value_parser = parse_planned_size)]
    client_cache: PlannedSize,
    /// The policy that the server plans for [default: gray; with `same`, that of each run]
    #[arg(long, env = "BDLAB_CLIENT_POLICY", value_name = "NAME", value_parser = parse_policy())]
    client_policy: Option<PolicyKind>,
    /// As in bdclient
    #[arg(long, env = "BDLAB_SPOOL_SIZE", value_name = "SIZE", default_value = DEFAULT_SPOOL_SIZE, value_parser = parse_size)]
    spool_size: u64,
    #[command(flatten)]
    site: SiteOptions,
    #[command(flatten)]
    link: LinkOptions,
    /// The share of packets lost
    #[arg(long, env = "BDLAB_LOSS", value_name = "SHARE", default_value = "0%", value_parser = parse_loss)]
    loss: f64,
    /// The mean number of packets lost in a row [default: each is lost by itself]
    #[arg(long, env = "BDLAB_BURST", value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    burst: Option<u32>,
    /// Deal the visitors out to this many clients, each of which starts cold at a moment of its own
    #[arg(long, env = "BDLAB_CLIENTS", value_name = "N", default_value = "1", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    clients: u32,
    /// Edit the site this often, as 10m, and report how long readers saw stale files
    #[arg(long, env = "BDLAB_UPDATE_EVERY", value_name = "TIME", value_parser = parse_duration)]
    update_every: Option<Duration>,
    /// How many files, chosen at random, each update edits
    #[arg(
        long,
        env = "BDLAB_UPDATE_FILES",
        value_name = "N",
        default_value = "1",
        requires = "update_every"
    )]
    update_files: NonZeroUsize,
    /// Also write the table and plots into this folder
    #[arg(long, env = "BDLAB_OUT", value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(Clone, Copy)]
enum CacheSize {
    Bytes(u64),
    Share(f64),
}

#[derive(Clone, Copy)]
enum PlannedSize {
    Given(CacheSize),
    Same,
}

impl CacheSize {
    fn bytes(self, site: &PackedSite) -> u64 {
        match self {
            CacheSize::Bytes(bytes) => bytes,
            CacheSize::Share(share) => (share * site.site_bytes() as f64) as u64,
        }
    }
}

fn parse_cache_size(text: &str) -> Result<CacheSize, String> {
    if text.trim().ends_with('%') {
        parse_share(text).map(CacheSize::Share)
    } else {
        parse_size(text).map(CacheSize::Bytes)
    }
}

fn parse_planned_size(text: &str) -> Result<PlannedSize, String> {
    if text == "same" {
        Ok(PlannedSize::Same)
    } else {
        parse_cache_size(text).map(PlannedSize::Given)
    }
}

fn parse_loss(text: &str) -> Result<f64, String> {
    parse_share(text).and_then(|loss| {
        if loss <= 0.99 {
            Ok(loss)
        } else {
            Err("at most 99% can be lost".into())
        }
    })
}

/// One combination of the lists.
#[derive(Clone, Copy)]
struct Case {
    rate: Rate,
    schedule: ScheduleKind,
    policy: PolicyKind,
    cache_size: u64,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let trace = args.workload.choice.read()?;
    let popularity = Popularity::read_as(&args.site.popularity, &args.workload.choice.reading)
        .context("cannot use --popularity")?;
    remark_on(popularity.sources());
    let site = PackedSite::dry_run(&args.pages, &args.site, &popularity)?;
    let clients = NonZeroUsize::new(args.clients as usize).context("--clients is 0")?;
    let scripts = args.workload.scripts(&trace, clients, site.resolver())?;
    let (mut cases, planned) = (
        Vec::new(),
        [args.client_policy.unwrap_or(PolicyKind::ALL[0])],
    );
    for &rate in &args.rate {
        for &schedule in &args.schedule {
            for &policy in if args.policy.is_empty() {
                &planned[..]
            } else {
                &args.policy
            } {
                cases.extend(args.cache_size.iter().map(|size| Case {
                    rate,
                    schedule,
                    policy,
                    cache_size: size.bytes(&site),
                }));
            }
        }
    }
    let rows: anyhow::Result<_> = match args.update_every {
        None => cases
            .into_par_iter()
            .map(|case| args.simulate(case, &site, &scripts, None))
            .collect(),
        Some(interval) => {
            let packing = (&args.site, &popularity, args.rate[0]);
            let mut updates = Updates::new(
                &args.pages,
                (interval, args.update_files.get()),
                packing,
                args.output.seed,
            )?;
            cases
                .into_iter()
                .map(|case| args.simulate(case, &site, &scripts, Some(&mut updates)))
                .collect()
        }
    };
    let report = Report::new(rows?, args.update_every.is_some());
    if let Some(folder) = &args.out {
        report
            .write(folder)
            .with_context(|| format!("cannot write to --out {}", folder.display()))?;
    }
    args.output.print(&report)
}

impl Args {
    fn simulate(
        &self,
        case: Case,
        site: &PackedSite,
        scripts: &[Script<&SitePath>],
        updates: Option<&mut Updates>,
    ) -> anyhow::Result<Row> {
        let client_cache = match self.client_cache {
            PlannedSize::Same => ClientCache {
                size: case.cache_size,
                policy: self.client_policy.unwrap_or(case.policy),
            },
            PlannedSize::Given(size) => ClientCache {
                size: size.bytes(site),
                policy: self.client_policy.unwrap_or(PolicyKind::ALL[0]),
            },
        };
        let settings = PlanSettings {
            rate: case.rate,
            schedule: case.schedule,
            link: self.link.clone(),
            ip_header_len: IPV4_HEADER_LEN,
            client_cache,
        };
        let mut server = Server::new(site, settings, updates)?;
        let settings = ReceiverSettings {
            policy: case.policy,
            cache_size: case.cache_size,
            spool_size: self.spool_size,
        };
        let mut row = Row::new(case);
        // Every case meets the same phases and seeds.
        let mut rng = ChaCha8Rng::seed_from_u64(self.output.seed);
        for script in scripts.iter().filter(|script| !script.steps.is_empty()) {
            let link = Link::new(
                self.loss,
                self.burst.map(f64::from),
                ChaCha8Rng::seed_from_u64(rng.random()),
            );
            let simulation = Simulation::new(&mut server, settings, link, rng.random());
            let (results, staleness) = run::play(script, simulation)?;
            row.record_stale(&staleness);
            row.record(&results, &views::views(&script.steps));
        }
        Ok(row.finish())
    }
}
