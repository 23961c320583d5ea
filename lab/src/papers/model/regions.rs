//! Acharya's and Liberatore's requests: regions of equally likely pages, weighted by Zipf's law.

use bdisk_protocol::PageNo;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::{Rng, RngExt};

/// A change of interest.
#[derive(Clone, Copy)]
pub(crate) struct Shift {
    /// The requests between two changes.
    pub(crate) every: usize,
    /// How many pages of each region are replaced.
    pub(crate) pages: u32,
}

/// Pages are numbered by their first rank: 0 is in the hottest region.
#[derive(Clone, Copy)]
pub(crate) struct Regions {
    pub(crate) pages: u32,
    pub(crate) access_range: u32,
    pub(crate) region_size: u32,
    pub(crate) theta: f64,
    pub(crate) shift: Option<Shift>,
}

impl Regions {
    /// The same pages, all equally likely.
    pub(crate) fn uniform(self) -> Regions {
        Regions {
            access_range: self.pages,
            region_size: self.pages,
            ..self
        }
    }

    /// Each page's share of requests, before any shift.
    pub(super) fn probabilities(&self) -> Vec<f64> {
        let weight = |rank: u32| {
            if rank < self.access_range {
                f64::from(rank / self.region_size + 1).powf(-self.theta)
            } else {
                0.0
            }
        };
        shares((0..self.pages).map(weight).collect())
    }

    pub(super) fn requests(&self, count: usize, rng: &mut impl Rng) -> Vec<PageNo> {
        let ranks = WeightedIndex::new(&self.probabilities()[..self.access_range as usize])
            .expect("the access range has a page");
        let mut by_rank: Vec<PageNo> = (0..self.pages).map(PageNo).collect();
        let request = |index: usize| {
            if let Some(shift) = self.shift
                && index > 0
                && index.is_multiple_of(shift.every)
            {
                self.redraw(&mut by_rank, shift.pages as usize, rng);
            }
            by_rank[ranks.sample(rng)]
        };
        (0..count).map(request).collect()
    }

    /// Trades `count` pages of each region for pages outside the access range.
    fn redraw(&self, by_rank: &mut [PageNo], count: usize, rng: &mut impl Rng) {
        let (accessed, free) = by_rank.split_at_mut(self.access_range as usize);
        for region in accessed.chunks_mut(self.region_size as usize) {
            for place in rand::seq::index::sample(rng, region.len(), count.min(region.len())) {
                let other = rng.random_range(0..free.len());
                std::mem::swap(&mut region[place], &mut free[other]);
            }
        }
    }
}

/// Scales weights so that they add up to 1.
pub(crate) fn shares(mut weights: Vec<f64>) -> Vec<f64> {
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    weights
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::papers::seed::Seed;

    #[test]
    fn requests_follow_the_regions_until_interest_shifts() {
        let regions = Regions {
            pages: 100,
            access_range: 4,
            region_size: 2,
            theta: 1.0,
            shift: Some(Shift {
                every: 3000,
                pages: 1,
            }),
        };
        assert_eq!(
            regions.probabilities()[..5],
            [2.0, 2.0, 1.0, 1.0, 0.0].map(|sixths| sixths / 6.0)
        );
        let requests = regions.requests(6000, &mut Seed(1).rng("test"));
        let count = |part: &[PageNo], pages: std::ops::Range<u32>| {
            part.iter().filter(|page| pages.contains(&page.0)).count()
        };
        assert_eq!(count(&requests[..3000], 0..4), 3000);
        assert!((1900..2100).contains(&count(&requests[..3000], 0..2)));
        assert!((1400..1600).contains(&count(&requests[3000..], 0..4)));
    }
}
