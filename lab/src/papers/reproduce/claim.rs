//! What a paper says, beside what the lab measures.

use std::ops::RangeInclusive;

use crate::report::figure;

/// How far a figure may lie from its reference value.
#[derive(Clone, Copy)]
pub(super) enum Within {
    Percent(f64),
    Plus(f64),
}

/// One requirement of a claim.
#[derive(serde::Serialize)]
pub(super) struct Check {
    pub(super) measured: String,
    pub(super) required: String,
    pub(super) holds: bool,
}

/// What a claim that holds says of its paper.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Agreement {
    /// The paper's own figures, example or theorem came out.
    Matches,
    /// Only its trend or order is checked. Any figures are those of a separate implementation.
    Direction,
    /// The paper's own figure did not come out.
    NotReproduced,
}

impl Agreement {
    pub(super) fn name(self) -> &'static str {
        match self {
            Agreement::Matches => "matches",
            Agreement::Direction => "direction only",
            Agreement::NotReproduced => "not reproduced",
        }
    }
}

/// A result that must come out, or the run fails.
pub(super) struct Claim {
    pub(super) id: &'static str,
    pub(super) setting: &'static str,
    pub(super) paper: &'static str,
    pub(super) checks: Vec<Check>,
    pub(super) agreement: Agreement,
    /// What sampling tolerances are multiplied by.
    widening: f64,
}

/// A result that is shown but not required, and why.
#[derive(serde::Serialize)]
pub(super) struct Remark {
    pub(super) paper: &'static str,
    pub(super) measured: String,
    pub(super) reason: &'static str,
}

pub(super) fn list(values: &[f64]) -> String {
    let texts: Vec<_> = values.iter().copied().map(figure).collect();
    texts.join(", ")
}

pub(super) fn ratios(above: &[f64], below: &[f64]) -> Vec<f64> {
    above.iter().zip(below).map(|(a, b)| a / b).collect()
}

pub(super) fn all_below(low: &[f64], high: &[f64]) -> bool {
    low.len() == high.len() && low.iter().zip(high).all(|(low, high)| low < high)
}

pub(super) fn is_rising(values: &[f64]) -> bool {
    values.is_sorted_by(|a, b| a < b)
}

pub(super) fn greatest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NEG_INFINITY, f64::max)
}

pub(super) fn least(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

impl Claim {
    pub(super) fn new(id: &'static str, setting: &'static str, paper: &'static str) -> Claim {
        Claim {
            id,
            setting,
            paper,
            checks: Vec::new(),
            agreement: Agreement::Direction,
            widening: 1.0,
        }
    }

    /// Widens the tolerances that follow, for a run with fewer seeds than they were set for.
    pub(super) fn widened(self, widening: f64) -> Claim {
        Claim { widening, ..self }
    }

    /// Says that the checks are the paper's own example or theorem.
    pub(super) fn exact(self) -> Claim {
        Claim {
            agreement: Agreement::Matches,
            ..self
        }
    }

    /// Sets values beside the figures that the paper prints. It decides the agreement, and fails no run.
    pub(super) fn printed(
        self,
        label: &str,
        values: &[f64],
        ranges: &[RangeInclusive<f64>],
    ) -> Claim {
        let is_inside = values.len() == ranges.len()
            && values
                .iter()
                .zip(ranges)
                .all(|(value, range)| range.contains(value));
        let ranges: Vec<_> = ranges
            .iter()
            .map(|range| format!("{} to {}", figure(*range.start()), figure(*range.end())))
            .collect();
        let measured = format!(
            "{label}: {}, {} the paper's {}",
            list(values),
            if is_inside { "within" } else { "outside" },
            ranges.join(", ")
        );
        let agreement = if is_inside {
            Agreement::Matches
        } else {
            Agreement::NotReproduced
        };
        Claim { agreement, ..self }.check(measured, "nothing; it decides the result", true)
    }

    /// For a figure that the paper rounds or reads off a plot: within 5%.
    pub(super) fn about(self, label: &str, values: &[f64], figures: &[f64]) -> Claim {
        self.printed(
            label,
            values,
            &figures
                .iter()
                .map(|figure| 0.95 * figure..=1.05 * figure)
                .collect::<Vec<_>>(),
        )
    }

    pub(super) fn check(mut self, measured: String, required: &str, holds: bool) -> Claim {
        self.checks.push(Check {
            measured,
            required: required.into(),
            holds,
        });
        self
    }

    /// Requires something of values that are shown as a list.
    pub(super) fn that(self, label: &str, values: &[f64], required: &str, holds: bool) -> Claim {
        self.check(format!("{label}: {}", list(values)), required, holds)
    }

    /// Requires each value to be below its limit.
    pub(super) fn below(self, label: &str, values: &[f64], limits: &[f64]) -> Claim {
        self.that(
            label,
            values,
            &format!("below {}", list(limits)),
            all_below(values, limits),
        )
    }

    /// Requires every one of some cases to have passed.
    pub(super) fn always(self, label: &str, passed: impl IntoIterator<Item = bool>) -> Claim {
        let passed: Vec<bool> = passed.into_iter().collect();
        let count = passed.iter().filter(|&&passed| passed).count();
        let measured = format!("{label}: {count} of {}", passed.len());
        self.check(measured, "all", count > 0 && count == passed.len())
    }

    /// Requires each value to be near its reference. The last tolerance serves for all further values.
    pub(super) fn near(
        self,
        label: &str,
        values: &[f64],
        references: &[f64],
        tolerances: &[Within],
    ) -> Claim {
        let mut holds = values.len() == references.len();
        for (index, (value, reference)) in values.iter().zip(references).enumerate() {
            let allowed = match tolerances[index.min(tolerances.len() - 1)] {
                Within::Percent(percent) => reference * percent / 100.0,
                Within::Plus(amount) => amount,
            };
            holds &= (value - reference).abs() <= allowed * self.widening;
        }
        let text = |tolerance: &Within| match tolerance {
            Within::Percent(percent) => format!("{}%", figure(percent * self.widening)),
            Within::Plus(amount) if *amount < 1e-6 => format!("{amount:e}"),
            Within::Plus(amount) => figure(amount * self.widening),
        };
        let tolerances: Vec<_> = tolerances.iter().map(text).collect();
        let required = format!("{} ± {}", list(references), tolerances.join(", "));
        self.that(label, values, &required, holds)
    }

    pub(super) fn holds(&self) -> bool {
        !self.checks.is_empty() && self.checks.iter().all(|check| check.holds)
    }

    pub(super) fn result(&self) -> &'static str {
        if self.holds() {
            self.agreement.name()
        } else {
            "FAILS"
        }
    }

    pub(super) fn measured(&self) -> String {
        let parts: Vec<_> = self.checks.iter().map(|check| &*check.measured).collect();
        parts.join("; ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_holds_only_if_every_figure_is_within_its_tolerance() {
        let claim = || Claim::new("X1", "", "");
        let tolerances = [Within::Plus(0.5), Within::Percent(10.0)];
        let holds = |claim: Claim, values: &[f64]| {
            claim
                .near("", values, &[1.0, 10.0, 20.0], &tolerances)
                .holds()
        };
        assert!(holds(claim(), &[1.4, 9.1, 21.9]));
        assert!(!holds(claim(), &[1.4, 9.1, 22.1]));
        assert!(holds(claim().widened(2.0), &[1.4, 9.1, 22.1]));
        assert!(!holds(claim(), &[f64::NAN, 10.0, 20.0]));
        assert!(!holds(claim(), &[1.0, 10.0]));
        assert!(!claim().holds() && !claim().always("", []).holds());
    }

    #[test]
    fn only_the_papers_own_figure_makes_a_match() {
        let result = |value| {
            Claim::new("X1", "", "")
                .about("", &[value], &[1.8])
                .result()
        };
        assert_eq!([1.85, 1.91].map(result), ["matches", "not reproduced"]);
        assert_eq!(
            Claim::new("X1", "", "").below("", &[1.0], &[2.0]).result(),
            "direction only"
        );
    }
}
