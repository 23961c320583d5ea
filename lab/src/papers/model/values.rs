//! The values that the flags of `bdlab model` take. A sweep labels its points with them.

use std::fmt;

use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;
use clap::ValueEnum;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

pub(super) const MAX_PAGES: u32 = 1_000_000;
const MAX_DISKS: usize = 32;
const MAX_SKEW: f64 = 5.0;

/// A value, with the text that gave it.
#[derive(Clone)]
pub(super) struct Labelled<T> {
    pub(super) value: T,
    label: String,
}

impl<T> fmt::Display for Labelled<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.label)
    }
}

fn labelled<T>(value: T, text: &str) -> Labelled<T> {
    let label = text.trim().into();
    Labelled { value, label }
}

fn one_of<T: Clone + Send + Sync + 'static>(
    choices: impl Iterator<Item = (PossibleValue, T)>,
) -> impl TypedValueParser<Value = Labelled<T>> {
    let choices: Vec<_> = choices.collect();
    PossibleValuesParser::new(choices.iter().map(|(name, _)| name.clone())).map(move |text| {
        let choice = choices.iter().find(|(name, _)| name.matches(&text, false));
        labelled(choice.expect("clap checked the name").1.clone(), &text)
    })
}

pub(super) fn policy() -> impl TypedValueParser<Value = Labelled<PolicyKind>> {
    let kinds = PolicyKind::ALL.iter();
    one_of(kinds.map(|&kind| (PossibleValue::new(kind.name).help(kind.summary), kind)))
}

pub(super) fn schedule() -> impl TypedValueParser<Value = Labelled<ScheduleKind>> {
    let kinds = ScheduleKind::ALL.iter();
    one_of(kinds.map(|&kind| (PossibleValue::new(kind.name).help(kind.summary), kind)))
}

pub(super) fn variant<T: ValueEnum + Send + Sync + 'static>()
-> impl TypedValueParser<Value = Labelled<T>> {
    let variants = T::value_variants().iter();
    one_of(variants.filter_map(|variant| Some((variant.to_possible_value()?, variant.clone()))))
}

pub(super) fn count(least: u32, most: u32) -> impl TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(i64::from(least)..=i64::from(most))
}

pub(super) fn skew(text: &str) -> Result<f64, String> {
    let skew = text.trim().parse::<f64>().ok();
    skew.filter(|skew| skew.abs() <= MAX_SKEW)
        .ok_or_else(|| format!("write a number from -{MAX_SKEW} to {MAX_SKEW}"))
}

pub(super) fn share(text: &str) -> Result<Labelled<f64>, String> {
    Ok(labelled(bdisk_daemon::units::parse_share(text)?, text))
}

pub(super) fn disks(text: &str) -> Result<Labelled<Vec<u32>>, String> {
    let size = |disk: &str| {
        disk.trim()
            .parse()
            .ok()
            .filter(|size| (1..=MAX_PAGES).contains(size))
    };
    let sizes: Option<Vec<u32>> = text.split('/').map(size).collect();
    let sizes = sizes.ok_or("write the pages on each disk, fastest first, as 500/2000/2500")?;
    if sizes.len() > MAX_DISKS || sizes.iter().sum::<u32>() > MAX_PAGES {
        return Err(format!(
            "use at most {MAX_DISKS} disks and {MAX_PAGES} pages"
        ));
    }
    Ok(labelled(sizes, text))
}
