//! Schedules and policies on the command line.

use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

/// Reads a schedule's name.
pub fn parse_schedule() -> impl TypedValueParser<Value = ScheduleKind> {
    one_of(ScheduleKind::ALL, |kind| (kind.name, kind.summary))
}

/// Reads a policy's name.
pub fn parse_policy() -> impl TypedValueParser<Value = PolicyKind> {
    one_of(PolicyKind::ALL, |kind| (kind.name, kind.summary))
}

fn one_of<T: Copy + Send + Sync>(
    all: &'static [T],
    describe: fn(&T) -> (&'static str, &'static str),
) -> impl TypedValueParser<Value = T> {
    let names = all
        .iter()
        .map(describe)
        .map(|(name, summary)| PossibleValue::new(name).help(summary));
    PossibleValuesParser::new(names).try_map(move |name| {
        all.iter()
            .find(|kind| describe(kind).0 == name)
            .copied()
            .ok_or("no such name")
    })
}
