//! Pages in order of time to their next airing, per byte.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use bdisk_protocol::{AirTime, PageNo};

use crate::Air;

/// What keeping a page is worth: the wait it saves per byte. Of equals, the lower page is worth more.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Worth(f64, Reverse<PageNo>);

impl Worth {
    pub(super) fn of(page: PageNo, air: Air) -> Worth {
        Worth::given(air.next_start(page), page, air)
    }

    fn given(start: AirTime, page: PageNo, air: Air) -> Worth {
        // Signed, since a broadcast that only estimates its starts may call a page overdue.
        let until_start = start.0 as f64 - air.now.0 as f64;
        Worth(until_start / air.size(page) as f64, Reverse(page))
    }
}

/// Time per byte changes order as time passes, but hardly among pages of like size. So each size
/// class is sorted by next airing, and only the heads of the classes are compared.
#[derive(Default)]
pub(super) struct Soonest {
    classes: BTreeMap<u32, BTreeSet<(AirTime, Reverse<PageNo>)>>,
    starts: HashMap<PageNo, AirTime>,
}

fn size_class(page: PageNo, air: Air) -> u32 {
    air.size(page).ilog2()
}

impl Soonest {
    pub(super) fn insert(&mut self, page: PageNo, air: Air) {
        let start = air.next_start(page);
        self.starts.insert(page, start);
        self.classes
            .entry(size_class(page, air))
            .or_default()
            .insert((start, Reverse(page)));
    }

    /// Says whether the page was there.
    pub(super) fn remove(&mut self, page: PageNo, air: Air) -> bool {
        let class = self.classes.get_mut(&size_class(page, air));
        match (self.starts.remove(&page), class) {
            (Some(start), Some(class)) => class.remove(&(start, Reverse(page))),
            _ => false,
        }
    }

    /// The pages, from the least worth keeping to the most.
    pub(super) fn cheapest_first(&mut self, air: Air) -> impl Iterator<Item = (Worth, PageNo)> {
        self.refile_aired(air);
        let mut classes: Vec<_> = self
            .classes
            .values()
            .map(|class| class.iter().peekable())
            .collect();
        std::iter::from_fn(move || {
            let heads = classes.iter_mut().filter_map(|class| {
                let &&(start, Reverse(page)) = class.peek()?;
                Some((Worth::given(start, page, air), class))
            });
            let (worth, class) = heads.reduce(|a, b| if b.0 < a.0 { b } else { a })?;
            class.next().map(|&(_, Reverse(page))| (worth, page))
        })
    }

    /// Moves the pages that have aired since they were filed: at most one step per airing.
    fn refile_aired(&mut self, air: Air) {
        for class in self.classes.values_mut() {
            let mut aired = Vec::new();
            while class.first().is_some_and(|&(start, _)| start < air.now) {
                aired.extend(class.pop_first());
            }
            for (_, Reverse(page)) in aired {
                let start = air.next_start(page);
                self.starts.insert(page, start);
                class.insert((start, Reverse(page)));
            }
        }
    }
}
