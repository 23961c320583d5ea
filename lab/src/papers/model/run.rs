//! The waits of one client.

use bdisk_protocol::PageNo;

use crate::papers::sample::Sample;

/// Each measured request, and the air time that it waited.
#[derive(Default, PartialEq)]
pub(crate) struct Run(pub(crate) Vec<(PageNo, u64)>);

/// The two figures that most experiments need of a run.
#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    /// Per request, hits included.
    pub(crate) mean_wait: f64,
    pub(crate) hit_rate: f64,
}

impl Run {
    pub(crate) fn waits(&self) -> Sample {
        self.0.iter().map(|&(_, wait)| wait as f64).collect()
    }

    /// The share of all requests that missed a page of some kind.
    pub(crate) fn miss_rate(&self, counts: impl Fn(PageNo) -> bool) -> f64 {
        let misses = self
            .0
            .iter()
            .filter(|&&(page, wait)| wait > 0 && counts(page));
        misses.count() as f64 / self.0.len() as f64
    }

    pub(crate) fn outcome(&self) -> Outcome {
        Outcome {
            mean_wait: self.waits().mean(),
            hit_rate: 1.0 - self.miss_rate(|_| true),
        }
    }
}
