//! Kim, Choi and Choi's model: readers who wander through a random tree of pages (section 5).
//!
//! Sizes and air time are in bytes.

use std::ops::Range;

use bdisk_protocol::{AirTime, PageNo, Timetable};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::{Item, Reach, ScheduleKind, Settings};
use bdisk_strategy::{Air, Broadcast, Listing, PageFacts};
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::{Rng, RngExt};
use rand_distr::{InverseGaussian, StandardNormal};

use super::regions::shares;
use super::{Client, Run};
use crate::papers::seed::Seed;
use crate::papers::{policy, schedule};

pub(crate) const BYTES_PER_SECOND: f64 = 250_000.0;
pub(super) const MEAN_PAGE_BYTES: u64 = 86_500;
const PAGE_BYTES_DEVIATION: f64 = 10_000.0;
const MEAN_READING_SECONDS: f64 = 30.0;
const READING_SECONDS_DEVIATION: f64 = 80.0;
const HOME: PageNo = PageNo(0);

/// How long a reader stays on a page, in seconds.
pub(crate) fn reading_time() -> impl Distribution<f64> {
    let shape = MEAN_READING_SECONDS.powi(3) / READING_SECONDS_DEVIATION.powi(2);
    InverseGaussian::new(MEAN_READING_SECONDS, shape).expect("both are positive")
}

struct Page {
    parent: Option<PageNo>,
    children: Range<u32>,
    depth: u32,
    size: u32,
}

/// A tree whose pages are numbered breadth first.
pub(crate) struct Site(Vec<Page>);

impl Site {
    /// Every page above depth `height` has from 1 to `max_children` children.
    pub(crate) fn random(height: u32, max_children: u32, rng: &mut impl Rng) -> Site {
        let mut places = vec![(None, 0)];
        let mut pages = Vec::new();
        while let Some(&(parent, depth)) = places.get(pages.len()) {
            let first = places.len() as u32;
            let count = if depth < height {
                rng.random_range(1..=max_children)
            } else {
                0
            };
            places.extend((0..count).map(|_| (Some(PageNo(pages.len() as u32)), depth + 1)));
            let deviation = PAGE_BYTES_DEVIATION * rng.sample::<f64, _>(StandardNormal);
            pages.push(Page {
                parent,
                children: first..first + count,
                depth,
                size: (MEAN_PAGE_BYTES as f64 + deviation).max(1.0) as u32,
            });
        }
        Site(pages)
    }

    /// In order of rank: the children, the way back, the way home.
    pub(crate) fn links(&self, page: PageNo) -> Vec<PageNo> {
        let Page {
            parent,
            children,
            depth,
            ..
        } = &self.0[page.index()];
        let home = (*depth > 1).then_some(HOME);
        children
            .clone()
            .map(PageNo)
            .chain(*parent)
            .chain(home)
            .collect()
    }

    /// How likely each link is to be followed, at skew `theta`.
    fn choices(&self, page: PageNo, theta: f64) -> Vec<f64> {
        let ranks = 1..=self.links(page).len() as u32;
        shares(ranks.map(|rank| f64::from(rank).powf(-theta)).collect())
    }

    /// Each page's share of a reader's visits in the long run.
    fn visit_shares(&self, theta: f64) -> Vec<f64> {
        let count = self.0.len();
        let choices: Vec<_> = (0..count as u32)
            .map(|page| self.choices(PageNo(page), theta))
            .collect();
        // From the leaves up: the visits to a page before the reader leaves it and all below it for
        // good, and the chance that this is by the way back.
        let (mut stays, mut returns) = (vec![1.0; count], vec![0.0; count]);
        for page in (1..count).rev() {
            let children = self.0[page].children.clone();
            let down = children.clone().zip(&choices[page]);
            let loops: f64 = down
                .map(|(child, chance)| chance * returns[child as usize])
                .sum();
            stays[page] = 1.0 / (1.0 - loops).max(f64::EPSILON);
            returns[page] = choices[page][children.len()] * stays[page];
        }
        let mut visits = vec![1.0; count];
        for page in 0..count {
            for (child, chance) in self.0[page].children.clone().zip(&choices[page]) {
                visits[child as usize] = visits[page] * chance * stays[child as usize];
            }
        }
        shares(visits)
    }

    /// The pages as a server that expects skew `theta` weighs them.
    pub(crate) fn items(&self, theta: f64) -> Vec<Item> {
        let item = |(order, (page, share)): (u32, (&Page, f64))| Item {
            reach: Some(Reach {
                clicks: page.depth,
                order,
            }),
            ..Item::single(PageNo(order), share, page.size)
        };
        (0..)
            .zip(self.0.iter().zip(self.visit_shares(theta)))
            .map(item)
            .collect()
    }
}

/// One setting of the model.
#[derive(Clone, Copy)]
pub(crate) struct Browsing {
    pub(crate) height: u32,
    pub(crate) max_children: u32,
    pub(crate) client_theta: f64,
    /// The skew that the server plans for, if it does not know the client's.
    pub(crate) server_theta: Option<f64>,
    pub(crate) clicks: usize,
    pub(crate) cache_bytes: u64,
    pub(crate) policy: PolicyKind,
    pub(crate) schedule: ScheduleKind,
}

/// The paper's cache experiment, with room for 12 pages of the mean size.
impl Default for Browsing {
    fn default() -> Browsing {
        Browsing {
            height: 4,
            max_children: 9,
            client_theta: 1.0,
            server_theta: None,
            clicks: 1000,
            cache_bytes: 12 * MEAN_PAGE_BYTES,
            policy: policy("cap"),
            schedule: schedule("bga"),
        }
    }
}

impl Browsing {
    pub(crate) fn run(&self, seed: Seed) -> anyhow::Result<Run> {
        let site = self.site(seed);
        Ok(self.read(&site, &self.listing(&site)?, AirTime(0), seed))
    }

    pub(crate) fn site(&self, seed: Seed) -> Site {
        Site::random(self.height, self.max_children, &mut seed.rng("site"))
    }

    /// The policy is given the probabilities of the client's own skew.
    pub(crate) fn listing(&self, site: &Site) -> anyhow::Result<Listing> {
        let items = site.items(self.server_theta.unwrap_or(self.client_theta));
        let cycle = self.schedule.cycle(&items, &Settings::default())?;
        let facts = |(page, probability): (&Page, f64)| PageFacts {
            size: page.size.into(),
            probability,
            parent: page.parent,
            siblings: 0,
        };
        Ok(Listing {
            timetable: Timetable::new(&[], &cycle, site.0.iter().map(|page| page.size).collect())?,
            pages: site
                .0
                .iter()
                .zip(site.visit_shares(self.client_theta))
                .map(facts)
                .collect(),
        })
    }

    /// One reader, who starts at home with an empty cache.
    pub(crate) fn read(
        &self,
        site: &Site,
        broadcast: &dyn Broadcast,
        now: AirTime,
        seed: Seed,
    ) -> Run {
        let mut client = Client::new(self.policy, self.cache_bytes, &[], Air { broadcast, now });
        let (mut rng, reading_time) = (seed.rng("reader"), reading_time());
        let mut page = HOME;
        let click = |_| {
            let visit = (page, client.request(page));
            client.think((reading_time.sample(&mut rng) * BYTES_PER_SECOND) as u64);
            let choices = WeightedIndex::new(site.choices(page, self.client_theta));
            page = site.links(page)[choices.expect("every page has a link").sample(&mut rng)];
            visit
        };
        Run((0..self.clicks).map(click).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_more_click_leaves_the_visit_shares_as_they_are() {
        let site = Site::random(3, 4, &mut Seed(1).rng("test"));
        for theta in [-3.0, 0.0, 3.0] {
            let before = site.visit_shares(theta);
            let mut after = vec![0.0; before.len()];
            for (page, share) in (0..).map(PageNo).zip(&before) {
                for (link, chance) in site.links(page).iter().zip(site.choices(page, theta)) {
                    after[link.index()] += share * chance;
                }
            }
            assert!(
                before
                    .iter()
                    .zip(after)
                    .all(|(a, b)| (a / b - 1.0).abs() < 1e-9)
            );
        }
    }
}
