//! The flags of `bdlab model`, and the settings that they stand for.

use std::path::PathBuf;

use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;

use super::links::MEAN_PAGE_BYTES;
use super::scenario::Plan;
use super::sweep::Sweep;
use super::values::{self, Labelled, MAX_PAGES, count};
use super::{Browsing, Layout, Placement, Regions, Scenario, Shift};
use crate::papers::{Common, schedule, wrong_call};

const MAX_REQUESTS: u32 = 10_000_000;
const DEFAULT_DELTA: u32 = 3;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Workload {
    /// Regions of equal pages, weighted by Zipf's law
    Zipf,
    /// Equal pages, all equally likely
    Random,
    /// A reader who follows links through a random tree of pages
    Links,
}

#[derive(clap::Args)]
#[command(after_help = "Values separated by commas sweep a flag:
  bdlab model --policy gray,lru --cache 50,250,500 --out sweep")]
pub(crate) struct Args {
    /// What the client asks for
    #[arg(
        long,
        value_enum,
        default_value = "zipf",
        value_name = "NAME",
        env = "BDLAB_WORKLOAD"
    )]
    pub(super) workload: Workload,
    /// The cache policy [default: gray; with links, cap]
    #[arg(long, value_delimiter = ',', value_name = "NAME", env = "BDLAB_POLICY")]
    #[arg(value_parser = values::policy())]
    policy: Vec<Labelled<PolicyKind>>,
    /// The schedule [default: flat; with --disks, multidisk; with links, bga]
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "NAME",
        env = "BDLAB_SCHEDULE"
    )]
    #[arg(value_parser = values::schedule())]
    schedule: Vec<Labelled<ScheduleKind>>,
    /// Pages that the cache holds [default: 500; with links, 12]
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_CACHE")]
    #[arg(value_parser = count(0, MAX_PAGES))]
    cache: Vec<u32>,
    /// Requests in a run [default: 100000; with links, 1000]
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_REQUESTS")]
    #[arg(value_parser = count(1, MAX_REQUESTS))]
    requests: Vec<u32>,
    /// The skew of Zipf's law, over regions or a page's links [default: 0.95; with links, 1]
    #[arg(long, value_delimiter = ',', value_name = "X", env = "BDLAB_THETA")]
    #[arg(value_parser = values::skew, allow_hyphen_values = true)]
    theta: Vec<f64>,
    /// Runs of each setting, for the 95% confidence intervals
    #[arg(long, default_value_t = 5, value_name = "N", env = "BDLAB_SEEDS")]
    #[arg(value_parser = count(1, 1000))]
    pub(super) seeds: u32,
    /// Also write model.csv and model.svg into this folder
    #[arg(long, value_name = "DIR", env = "BDLAB_OUT")]
    pub(super) out: Option<PathBuf>,
    #[command(flatten)]
    pub(super) common: Common,
    #[command(flatten)]
    equal_pages: Option<EqualPages>,
    #[command(flatten)]
    links: Option<Links>,
}

#[derive(Default, clap::Args)]
#[command(next_help_heading = "Workloads zipf and random")]
struct EqualPages {
    /// Pages on air [default: 5000]
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_PAGES")]
    #[arg(value_parser = count(1, MAX_PAGES))]
    pages: Vec<u32>,
    /// Pages that the client reads [default: 1000]
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "N",
        env = "BDLAB_ACCESS_RANGE"
    )]
    #[arg(value_parser = count(1, MAX_PAGES))]
    access_range: Vec<u32>,
    /// Pages that are equally likely [default: 50]
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "N",
        env = "BDLAB_REGION_SIZE"
    )]
    #[arg(value_parser = count(1, MAX_PAGES))]
    region_size: Vec<u32>,
    /// Ticks between an answer and the next request [default: 0]
    #[arg(long, value_delimiter = ',', value_name = "TICKS", env = "BDLAB_THINK")]
    #[arg(value_parser = count(0, MAX_PAGES))]
    think: Vec<u32>,
    /// Where the regions lie in the cycle [default: uniform]
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "NAME",
        env = "BDLAB_PLACEMENT"
    )]
    #[arg(value_parser = values::variant::<Placement>())]
    placement: Vec<Labelled<Placement>>,
    /// What the server weighs pages by [default: misses]
    #[arg(long, value_delimiter = ',', value_name = "NAME", env = "BDLAB_PLAN")]
    #[arg(value_parser = values::variant::<Plan>())]
    plan: Vec<Labelled<Plan>>,
    /// Give the policy probabilities counted in this many other requests, not the true ones
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_TRAIN")]
    #[arg(value_parser = count(1, MAX_REQUESTS))]
    train: Vec<u32>,
    /// Play this many more requests first, from an empty cache, and leave them out
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_DISCARD")]
    #[arg(value_parser = count(0, MAX_REQUESTS))]
    discard: Vec<u32>,
    /// Change the pages of interest after every so many requests
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "N",
        env = "BDLAB_SHIFT_EVERY"
    )]
    #[arg(value_parser = count(1, MAX_REQUESTS), requires = "shift_pages")]
    shift_every: Vec<u32>,
    /// Pages of each region that change then
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "N",
        env = "BDLAB_SHIFT_PAGES"
    )]
    #[arg(value_parser = count(1, MAX_PAGES), requires = "shift_every")]
    shift_pages: Vec<u32>,
    /// Pages on each disk, fastest first, as 500/2000/2500 [default: chosen for least wait]
    #[arg(long, value_delimiter = ',', value_name = "SIZES", env = "BDLAB_DISKS")]
    #[arg(value_parser = values::disks)]
    disks: Vec<Labelled<Vec<u32>>>,
    /// How much faster each disk is than the next [default: 3]
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_DELTA")]
    #[arg(value_parser = count(0, 1000), requires = "disks")]
    delta: Vec<u32>,
    /// Move this many of the hottest pages to the end of the slowest disk [default: 0]
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_OFFSET")]
    #[arg(value_parser = count(0, MAX_PAGES), requires = "disks")]
    offset: Vec<u32>,
    /// The chance that a page trades places with one on a random disk [default: 0%]
    #[arg(long, value_delimiter = ',', value_name = "SHARE", env = "BDLAB_NOISE")]
    #[arg(value_parser = values::share, requires = "disks")]
    noise: Vec<Labelled<f64>>,
}

#[derive(Default, clap::Args)]
#[command(next_help_heading = "Workload links")]
struct Links {
    /// Clicks from the start page to the furthest [default: 4]
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_HEIGHT")]
    #[arg(value_parser = count(1, 15))]
    height: Vec<u32>,
    /// The most children of a page [default: 9]
    #[arg(long, value_delimiter = ',', value_name = "N", env = "BDLAB_CHILDREN")]
    #[arg(value_parser = count(1, 1000))]
    children: Vec<u32>,
    /// The skew that the server plans for [default: the client's]
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "X",
        env = "BDLAB_SERVER_THETA"
    )]
    #[arg(value_parser = values::skew, allow_hyphen_values = true)]
    server_theta: Vec<f64>,
}

impl Args {
    pub(super) fn scenarios(&self) -> anyhow::Result<Sweep<Scenario>> {
        if self.links.is_some() {
            return Err(wrong_call(
                "--height, --children and --server-theta need --workload links",
            ));
        }
        let defaults = EqualPages::default();
        let flags = self.equal_pages.as_ref().unwrap_or(&defaults);
        let mut sweep = Sweep::of(Scenario::default());
        flags.vary_disks(&mut sweep)?;
        flags.vary_regions(&mut sweep)?;
        sweep.vary("theta", &self.theta, |to, &theta| to.regions.theta = theta)?;
        sweep.vary("requests", &self.requests, |to, &count| {
            to.requests = count as usize
        })?;
        sweep.vary("discard", &flags.discard, |to, &count| {
            to.discard = count as usize
        })?;
        sweep.vary("think", &flags.think, |to, &ticks| to.think = ticks.into())?;
        sweep.vary("train", &flags.train, |to, &count| {
            to.training = Some(count as usize)
        })?;
        sweep.vary("placement", &flags.placement, |to, name| {
            to.placement = name.value
        })?;
        sweep.vary("plan", &flags.plan, |to, name| to.plan = name.value)?;
        sweep.vary("schedule", &self.schedule, |to, name| {
            to.schedule = name.value
        })?;
        sweep.vary("policy", &self.policy, |to, name| to.policy = name.value)?;
        sweep.vary("cache", &self.cache, |to, &pages| to.cache = pages)?;

        if self.workload == Workload::Random {
            if self.theta.len() + flags.access_range.len() + flags.region_size.len() > 0 {
                return Err(wrong_call(
                    "--theta, --access-range and --region-size need --workload zipf",
                ));
            }
            for point in &mut sweep.points {
                point.regions = point.regions.uniform();
            }
        }
        let spins = |point: &Scenario| point.schedule.name == "multidisk";
        if !flags.disks.is_empty() && !sweep.points.iter().any(spins) {
            return Err(wrong_call("--disks needs --schedule multidisk"));
        }
        sweep
            .points
            .iter()
            .try_for_each(check)
            .map_err(wrong_call)?;
        Ok(sweep)
    }

    pub(super) fn browsings(&self) -> anyhow::Result<Sweep<Browsing>> {
        if self.equal_pages.is_some() {
            return Err(wrong_call(
                "--workload links takes none of the flags that --help lists for zipf and random",
            ));
        }
        let defaults = Links::default();
        let flags = self.links.as_ref().unwrap_or(&defaults);
        let mut sweep = Sweep::of(Browsing::default());
        sweep.vary("height", &flags.height, |to, &height| to.height = height)?;
        sweep.vary("children", &flags.children, |to, &most| {
            to.max_children = most
        })?;
        sweep.vary("server-theta", &flags.server_theta, |to, &theta| {
            to.server_theta = Some(theta)
        })?;
        sweep.vary("theta", &self.theta, |to, &theta| to.client_theta = theta)?;
        sweep.vary("requests", &self.requests, |to, &count| {
            to.clicks = count as usize
        })?;
        sweep.vary("schedule", &self.schedule, |to, name| {
            to.schedule = name.value
        })?;
        sweep.vary("policy", &self.policy, |to, name| to.policy = name.value)?;
        sweep.vary("cache", &self.cache, |to, &pages| {
            to.cache_bytes = u64::from(pages) * MEAN_PAGE_BYTES
        })?;
        for &Browsing {
            height,
            max_children,
            ..
        } in &sweep.points
        {
            if max_children.saturating_pow(height) > MAX_PAGES {
                return Err(wrong_call(format!(
                    "--children {max_children} and --height {height} allow over {MAX_PAGES} pages"
                )));
            }
        }
        Ok(sweep)
    }
}

impl EqualPages {
    fn vary_disks(&self, sweep: &mut Sweep<Scenario>) -> anyhow::Result<()> {
        fn layout(scenario: &mut Scenario) -> &mut Layout {
            scenario
                .layout
                .as_mut()
                .expect("these flags require --disks")
        }
        sweep.vary("disks", &self.disks, |to, disks| {
            to.layout = Some(Layout::new(&disks.value, DEFAULT_DELTA));
            to.regions.pages = disks.value.iter().sum();
            to.schedule = schedule("multidisk");
        })?;
        sweep.vary("delta", &self.delta, |to, &delta| layout(to).delta = delta)?;
        sweep.vary("offset", &self.offset, |to, &offset| {
            layout(to).offset = offset
        })?;
        sweep.vary("noise", &self.noise, |to, share| {
            layout(to).noise = share.value
        })
    }

    fn vary_regions(&self, sweep: &mut Sweep<Scenario>) -> anyhow::Result<()> {
        fn shift(scenario: &mut Scenario) -> &mut Shift {
            scenario
                .regions
                .shift
                .get_or_insert(Shift { every: 1, pages: 0 })
        }
        sweep.vary("pages", &self.pages, |to, &pages| to.regions.pages = pages)?;
        sweep.vary("access-range", &self.access_range, |to, &pages| {
            to.regions.access_range = pages
        })?;
        sweep.vary("region-size", &self.region_size, |to, &pages| {
            to.regions.region_size = pages
        })?;
        sweep.vary("shift-every", &self.shift_every, |to, &count| {
            shift(to).every = count as usize
        })?;
        sweep.vary("shift-pages", &self.shift_pages, |to, &pages| {
            shift(to).pages = pages
        })
    }
}

/// Finds flags that contradict one another.
fn check(scenario: &Scenario) -> Result<(), String> {
    let Regions {
        pages,
        access_range,
        region_size,
        shift,
        ..
    } = scenario.regions;
    if access_range > pages {
        return Err(format!(
            "--access-range {access_range} is more than the {pages} pages on air"
        ));
    }
    if let Some(shift) = shift {
        if access_range == pages {
            return Err("--shift-every needs pages outside the access range to shift to".into());
        }
        if shift.pages > region_size {
            return Err(format!(
                "--shift-pages {} is more than --region-size {region_size}",
                shift.pages
            ));
        }
    }
    if let Some(layout) = &scenario.layout {
        let on_disks: u32 = layout.disks.iter().sum();
        if on_disks != pages {
            return Err(format!(
                "--disks hold {on_disks} pages, but --pages is {pages}"
            ));
        }
        if let Err(error) = layout.program() {
            return Err(format!(
                "with these --disks and --delta {}, {error}",
                layout.delta
            ));
        }
    }
    Ok(())
}
