//! `bdlab optimum trellis`.

use bdisk_strategy::policy::PolicyKind;

use super::{Comparison, Trellis, positive, program_of_letters};
use crate::papers::seed::Seed;
use crate::papers::{Common, wrong_call};

const MAX_SLOTS: u32 = 100_000;
const MAX_DEADLINES: usize = 1000;
/// The most moves through the trellis that a run may need, which keeps it to minutes.
const MAX_STEPS: u128 = 500_000_000;

#[derive(clap::Args)]
#[command(after_help = "Example:
  bdlab optimum trellis --program ABAC --rates 0.5,0.3,0.2 --cache 1 --slots 8")]
pub(crate) struct Args {
    /// One cycle, a letter a slot; a dot is an item that nobody here wants
    #[arg(long, value_name = "LETTERS", env = "BDLAB_PROGRAM")]
    program: String,
    /// Requests per slot for A, B, ...
    #[arg(
        long,
        required = true,
        value_delimiter = ',',
        value_name = "X",
        env = "BDLAB_RATES"
    )]
    #[arg(value_parser = positive)]
    rates: Vec<f64>,
    /// Items that the memory holds; it starts with the hottest
    #[arg(long, value_name = "N", env = "BDLAB_CACHE", value_parser = clap::value_parser!(u8).range(1..))]
    cache: u8,
    /// Count missed deadlines, not latency: a request has any one of these, in slots
    #[arg(
        long,
        value_delimiter = ',',
        value_name = "SLOTS",
        env = "BDLAB_DEADLINES"
    )]
    deadlines: Vec<u32>,
    /// Slots to count, from slot 1 [default: three cycles]
    #[arg(long, value_name = "N", env = "BDLAB_SLOTS")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SLOTS)))]
    slots: Option<u32>,
    /// The windows of the look-ahead policies, in slots
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "1,2,4,8",
        value_name = "N"
    )]
    #[arg(env = "BDLAB_LOOK_AHEAD", value_parser = clap::value_parser!(u16).range(1..))]
    look_ahead: Vec<u16>,
    #[command(flatten)]
    pub(super) common: Common,
}

fn letter(item: usize) -> char {
    char::from(b'A' + item as u8)
}

/// The ways to choose `room` of `items`.
fn choices(items: usize, room: usize) -> u128 {
    (0..room).fold(1, |ways, taken| {
        ways * (items - taken) as u128 / (taken + 1) as u128
    })
}

impl Args {
    pub(super) fn compare(&self) -> anyhow::Result<Comparison> {
        let program = self.checked_program().map_err(wrong_call)?;
        let last = self.slots.map_or(3 * program.len(), |slots| slots as usize);
        let room = usize::from(self.cache).min(self.rates.len());
        let states = self.checked_state_count(room, last).map_err(wrong_call)?;

        let trellis = Trellis::new(program, &self.rates, &self.deadlines);
        let start = trellis.hottest(room);
        let windows = self.look_ahead.iter().map(|&steps| {
            (
                format!("look-ahead {steps}"),
                trellis.look_ahead(start, last, |_| steps.into()),
            )
        });
        let policies = PolicyKind::ALL.iter().map(|&kind| {
            (
                kind.name.into(),
                trellis.follow(kind, start, last, Seed(self.common.seed)),
            )
        });
        let paths = windows.chain(policies);
        Ok(Comparison {
            measure: if self.deadlines.is_empty() {
                "latency saved"
            } else {
                "deadline misses saved"
            },
            states: states.to_string(),
            caveat: "Policies that heed requests saw one random run of them; see --seed.",
            optimum: trellis.best_totals(start, last).pop(),
            policies: paths
                .map(|(name, path)| (name, trellis.total(&path, 1)))
                .collect(),
        })
    }

    fn checked_program(&self) -> Result<Vec<Option<usize>>, String> {
        let letters: String = self
            .program
            .to_ascii_uppercase()
            .split_whitespace()
            .collect();
        if let Some(sign) = letters
            .chars()
            .find(|&sign| !sign.is_ascii_uppercase() && sign != '.')
        {
            return Err(format!(
                "--program has {sign:?}; write it in letters and dots, as ABA.C"
            ));
        }
        if letters.len() > MAX_SLOTS as usize || self.deadlines.len() > MAX_DEADLINES {
            return Err(format!(
                "use at most {MAX_SLOTS} slots and {MAX_DEADLINES} deadlines"
            ));
        }
        let program = program_of_letters(&letters);
        let items = program.iter().flatten().max().map_or(0, |last| last + 1);
        if items != self.rates.len() {
            let rates = self.rates.len();
            return Err(format!(
                "--program has letters for {items} items, but --rates lists {rates}"
            ));
        }
        match (0..items).find(|&item| !program.contains(&Some(item))) {
            Some(item) => Err(format!("--program never sends {}", letter(item))),
            None => Ok(program),
        }
    }

    fn checked_state_count(&self, room: usize, slots: usize) -> Result<u128, String> {
        let items = self.rates.len();
        let states = choices(items, room);
        // Within a window, only the items that it brings can enter the memory.
        let window =
            |&steps: &u16| u128::from(steps) * choices(items.min(room + usize::from(steps)), room);
        let per_slot = states + self.look_ahead.iter().map(window).sum::<u128>();
        if per_slot * (room as u128 + 1) * slots as u128 > MAX_STEPS {
            return Err(format!(
                "the instance is too large: {states} states in each of {slots} slots; \
                 use fewer items, --slots or --look-ahead"
            ));
        }
        Ok(states)
    }
}
