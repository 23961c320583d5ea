//! `bdlab optimum offline` and `bdlab optimum markov`.

use super::catalogue::DEMAND_POLICIES;
use super::set::MAX_ITEMS;
use super::{Catalogue, Chain, Charge, Comparison, MarkovPolicy, positive};
use crate::papers::model::shares;
use crate::papers::seed::Seed;
use crate::papers::{Common, policy, wrong_call};

const MAX_SIZE: u64 = 1 << 50;
const MAX_OFFLINE_STATES: u128 = 2_000_000;
/// States times requests.
const MAX_OFFLINE_WORK: u128 = 500_000_000;
const MAX_MARKOV_STATES: u128 = 2_000_000;

#[derive(clap::Args)]
struct Items {
    /// The size of item 1, 2, ...
    #[arg(
        long,
        required = true,
        value_delimiter = ',',
        value_name = "N",
        env = "BDLAB_SIZES"
    )]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_SIZE))]
    sizes: Vec<u64>,
    /// What a miss on each item costs [default: 1]
    #[arg(long, value_delimiter = ',', value_name = "X", env = "BDLAB_COSTS", value_parser = positive)]
    costs: Vec<f64>,
    /// The total size that the cache holds
    #[arg(long, value_name = "N", env = "BDLAB_CACHE")]
    cache: u64,
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  bdlab optimum offline --sizes 1,1,1,1 --costs 1,1,5,10 --cache 2 --sequence 1,4,3,2,1,4")]
pub(crate) struct OfflineArgs {
    #[command(flatten)]
    items: Items,
    /// The items requested, separated by commas or white space
    #[arg(long, value_name = "ITEMS", env = "BDLAB_SEQUENCE")]
    sequence: String,
    /// The widths of the beam searches
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "10,100",
        value_name = "N"
    )]
    #[arg(env = "BDLAB_BEAM", value_parser = clap::value_parser!(u16).range(1..))]
    beam: Vec<u16>,
    /// Leave out the optimum, for an instance that is too large for it
    #[arg(long, env = "BDLAB_NO_OPTIMUM")]
    no_optimum: bool,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  bdlab optimum markov --sizes 1,1,1 --costs 1,1,10 --cache 2 --chain 0.5,0.3,0.2")]
pub(crate) struct MarkovArgs {
    #[command(flatten)]
    items: Items,
    /// The chances of the next request: a row for each item, as 0.1,0.9/0.6,0.4, or one for all
    #[arg(long, value_name = "ROWS", env = "BDLAB_CHAIN")]
    chain: String,
    /// Requests to run the policies on
    #[arg(
        long,
        default_value_t = 200_000,
        value_name = "N",
        env = "BDLAB_REQUESTS"
    )]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    requests: u32,
    #[command(flatten)]
    pub(super) common: Common,
}

fn words(list: &str) -> impl Iterator<Item = &str> {
    (list.split(|sign: char| sign == ',' || sign.is_whitespace())).filter(|word| !word.is_empty())
}

fn online_costs(catalogue: &Catalogue, requests: &[usize]) -> [(String, f64); 5] {
    DEMAND_POLICIES.map(|name| (name.into(), catalogue.cost_under(policy(name), requests)))
}

impl Items {
    fn catalogue(&self) -> Result<Catalogue, String> {
        let count = self.sizes.len();
        let costs = if self.costs.is_empty() {
            &vec![1.0; count]
        } else {
            &self.costs
        };
        if count > MAX_ITEMS {
            return Err(format!(
                "the instance is too large: {count} items have up to 2^{count} states; use at most {MAX_ITEMS}"
            ));
        }
        if costs.len() != count {
            return Err(format!(
                "--sizes lists {count} items, but --costs {}",
                costs.len()
            ));
        }
        if let Some(item) = self.sizes.iter().position(|&size| size > self.cache) {
            return Err(format!(
                "item {} is larger than --cache {}",
                item + 1,
                self.cache
            ));
        }
        Ok(Catalogue::new(
            &self.sizes,
            costs,
            self.cache.min(self.sizes.iter().sum()),
        ))
    }
}

impl OfflineArgs {
    pub(super) fn compare(&self) -> anyhow::Result<Comparison> {
        let catalogue = self.items.catalogue().map_err(wrong_call)?;
        let requests = self.requests().map_err(wrong_call)?;
        let states = catalogue.state_count(requests.iter().copied().collect());
        let too_large = states.at_least > MAX_OFFLINE_STATES
            || states.at_least * requests.len() as u128 > MAX_OFFLINE_WORK;
        let optimum = match (self.no_optimum, too_large) {
            (true, _) => None,
            (false, false) => Some(catalogue.optimum(&requests)?.cost),
            (false, true) => {
                return Err(wrong_call(format!(
                    "the instance is too large: {states} states at each of {} requests; \
                     --no-optimum runs the rest",
                    requests.len()
                )));
            }
        };
        let mut policies = vec![("lfd".into(), catalogue.lfd(&requests))];
        for &width in &self.beam {
            policies.push((
                format!("beam {width}"),
                catalogue.beam(&requests, width.into())?.cost,
            ));
        }
        policies.extend(online_costs(&catalogue, &requests));
        Ok(Comparison {
            measure: "cost",
            caveat: "The optimum, LFD and the beams know all requests ahead; the others do not.",
            states: states.to_string(),
            optimum,
            policies,
        })
    }

    fn requests(&self) -> Result<Vec<usize>, String> {
        let count = self.items.sizes.len();
        let item = |word: &str| match word.parse::<usize>() {
            Ok(number) if (1..=count).contains(&number) => Ok(number - 1),
            _ => Err(format!(
                "--sequence has {word:?}, but the items are numbered 1 to {count}"
            )),
        };
        let requests: Vec<usize> = words(&self.sequence).map(item).collect::<Result<_, _>>()?;
        if requests.is_empty() {
            return Err("--sequence is empty".into());
        }
        Ok(requests)
    }
}

impl MarkovArgs {
    pub(super) fn compare(&self) -> anyhow::Result<Comparison> {
        let catalogue = self.items.catalogue().map_err(wrong_call)?;
        let chain = self.chain().map_err(wrong_call)?;
        let mut states = catalogue.state_count((0..chain.0.len()).collect());
        states.at_least *= chain.0.len() as u128;
        if states.at_least > MAX_MARKOV_STATES {
            return Err(wrong_call(format!(
                "the instance is too large: {states} states, where {MAX_MARKOV_STATES} is the most"
            )));
        }
        let best = MarkovPolicy::solve(&catalogue, &chain, Charge::OnPurge)?;
        let requests = chain.requests(
            self.requests as usize,
            &mut Seed(self.common.seed).rng("requests"),
        );
        let own = (
            "optimum, as run".into(),
            best.cost_of(&catalogue, &requests),
        );
        let costs = std::iter::once(own).chain(online_costs(&catalogue, &requests));
        Ok(Comparison {
            measure: "cost per request",
            caveat: "The optimum is exact. The rest ran on one random sample, so may fall a little below it.",
            states: states.to_string(),
            optimum: Some(best.cost_per_request),
            policies: costs
                .map(|(name, cost)| (name, cost / requests.len() as f64))
                .collect(),
        })
    }

    fn chain(&self) -> Result<Chain, String> {
        let count = self.items.sizes.len();
        let chance = |word: &str| {
            let chance = word
                .parse::<f64>()
                .ok()
                .filter(|chance| (0.0..=1.0).contains(chance));
            chance.ok_or_else(|| format!("--chain has {word:?}, which is no chance from 0 to 1"))
        };
        let row = |(text, number): (&str, usize)| {
            let row: Vec<f64> = words(text).map(chance).collect::<Result<_, _>>()?;
            let total: f64 = row.iter().sum();
            if row.len() != count {
                Err(format!(
                    "row {number} of --chain has {} chances for {count} items",
                    row.len()
                ))
            } else if (total - 1.0).abs() > 0.011 {
                // Thirds may be written as 0.33.
                Err(format!(
                    "row {number} of --chain adds up to {total:.3}, not 1"
                ))
            } else {
                Ok(shares(row))
            }
        };
        let lines = self
            .chain
            .split(['/', '\n'])
            .filter(|line| !line.trim().is_empty());
        let rows: Vec<_> = lines.zip(1..).map(row).collect::<Result<_, _>>()?;
        let chain = match rows.len() {
            1 => Chain::independent(&rows[0]),
            given if given == count => Chain(rows),
            given => return Err(format!("--chain has {given} rows for {count} items")),
        };
        match chain.dead_end() {
            Some((from, to)) => Err(format!(
                "by --chain, item {} can never come after item {}; every item must recur",
                to + 1,
                from + 1
            )),
            None => Ok(chain),
        }
    }
}
