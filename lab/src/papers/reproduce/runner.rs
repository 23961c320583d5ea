//! Repeats experiments over seeds, and collects what they find.

use super::claim::{Claim, Remark};
use crate::papers::progress::Progress;
use crate::papers::sample::Sample;
use crate::papers::seed::Seed;
use crate::report::{Plot, Point, Series};

/// How often an experiment is repeated. Its tolerances are set for the full count.
#[derive(Clone, Copy)]
pub(super) struct Repeats {
    pub(super) full: usize,
    pub(super) quick: usize,
}

/// For experiments without chance, and for figures that are only shown.
pub(super) const ONCE: Repeats = Repeats { full: 1, quick: 1 };

pub(super) struct Runner {
    pub(super) seed: Seed,
    pub(super) quick: bool,
    pub(super) progress: Progress,
}

/// What the experiments of one paper found.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) claims: Vec<Claim>,
    pub(super) remarks: Vec<Remark>,
    /// Each with the name of its files.
    pub(super) plots: Vec<(String, Plot)>,
}

impl Findings {
    pub(super) fn claim(&mut self, claim: Claim) {
        self.claims.push(claim);
    }

    pub(super) fn remark(&mut self, paper: &'static str, measured: String, reason: &'static str) {
        self.remarks.push(Remark {
            paper,
            measured,
            reason,
        });
    }

    pub(super) fn plot(&mut self, name: &str, plot: Plot) {
        self.plots.push((name.into(), plot));
    }
}

impl Runner {
    /// The error of a mean grows with the square root of the seeds left out.
    pub(super) fn widening(&self, repeats: Repeats) -> f64 {
        (repeats.full as f64 / self.count(repeats) as f64).sqrt()
    }

    /// Runs `job` for each value of a parameter and each seed.
    pub(super) fn curve<X: Copy + Into<f64> + Sync, T: Send>(
        &self,
        label: &str,
        xs: &[X],
        repeats: Repeats,
        job: impl Fn(X, Seed) -> anyhow::Result<T> + Sync,
    ) -> anyhow::Result<Curve<T>> {
        let seeds = (self.seed, self.count(repeats));
        Ok(Curve {
            xs: xs.iter().map(|&x| x.into()).collect(),
            runs: self
                .progress
                .grid(label, xs, seeds, |&x, seed| job(x, seed))?,
        })
    }

    /// Runs `job` for each of `count` seeds, in a quick run too.
    pub(super) fn cases<T: Send>(
        &self,
        label: &str,
        count: usize,
        job: impl Fn(Seed) -> anyhow::Result<T> + Sync,
    ) -> anyhow::Result<Vec<T>> {
        let runs = self
            .progress
            .grid(label, &[()], (self.seed, count), |(), seed| job(seed))?;
        Ok(runs.into_iter().flatten().collect())
    }

    fn count(&self, repeats: Repeats) -> usize {
        if self.quick {
            repeats.quick
        } else {
            repeats.full
        }
    }
}

/// The runs of one experiment along one parameter.
pub(super) struct Curve<T> {
    xs: Vec<f64>,
    runs: Vec<Vec<T>>,
}

impl<T> Curve<T> {
    /// One quantity of each run.
    pub(super) fn of(&self, quantity: impl Fn(&T) -> f64) -> Curve<f64> {
        let of_runs = |runs: &Vec<T>| runs.iter().map(&quantity).collect();
        Curve {
            xs: self.xs.clone(),
            runs: self.runs.iter().map(of_runs).collect(),
        }
    }

    pub(super) fn runs(&self) -> impl Iterator<Item = &T> {
        self.runs.iter().flatten()
    }
}

impl Curve<f64> {
    pub(super) fn means(&self) -> Vec<f64> {
        self.samples().map(|sample| sample.mean()).collect()
    }

    /// The means at some of the parameter's values, in the curve's order.
    pub(super) fn at(&self, xs: &[i32]) -> Vec<f64> {
        let means = self.xs.iter().zip(self.means());
        let wanted = means.filter(|(own, _)| xs.iter().any(|&x| f64::from(x) == **own));
        wanted.map(|(_, mean)| mean).collect()
    }

    pub(super) fn series(&self, name: &str) -> Series {
        let point = |(&x, sample): (&f64, Sample)| Point {
            x,
            y: sample.mean(),
            margin: sample.margin().unwrap_or(0.0),
        };
        Series {
            name: name.into(),
            points: self.xs.iter().zip(self.samples()).map(point).collect(),
        }
    }

    fn samples(&self) -> impl Iterator<Item = Sample> {
        self.runs.iter().map(|runs| runs.iter().copied().collect())
    }
}
