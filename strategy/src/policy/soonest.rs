//! Pages in order of time to their next airing, per byte.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Bound;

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
        let until_start = (start - air.now) as f64;
        Worth(until_start / air.size(page) as f64, Reverse(page))
    }
}

type Filed = (AirTime, Reverse<PageNo>);

struct SizeClass {
    log_size: u32,
    pages: BTreeSet<Filed>,
}

/// Time per byte changes order as time passes, but hardly among pages of like size. So each size
/// class is sorted by next airing, and only the heads of the classes are compared.
#[derive(Default)]
pub(super) struct Soonest {
    classes: Vec<SizeClass>,
    /// By page number: the start under which the page was last filed.
    starts: Vec<AirTime>,
}

impl Soonest {
    pub(super) fn insert(&mut self, page: PageNo, air: Air) {
        let start = air.next_start(page);
        if self.starts.len() <= page.index() {
            self.starts.resize(page.index() + 1, AirTime(0));
        }
        self.starts[page.index()] = start;
        self.class_of(page, air).insert((start, Reverse(page)));
    }

    pub(super) fn remove(&mut self, page: PageNo, air: Air) {
        if let Some(&start) = self.starts.get(page.index()) {
            self.class_of(page, air).remove(&(start, Reverse(page)));
        }
    }

    /// The pages, from the least worth keeping to the most.
    pub(super) fn cheapest_first(&mut self, air: Air) -> impl Iterator<Item = (Worth, PageNo)> {
        self.refile_aired(air);
        let classes = &self.classes;
        // Each class's last page given. Most callers want one page, and then this stays empty.
        let mut given: Vec<Bound<Filed>> = Vec::new();
        let mut last = None;
        std::iter::from_fn(move || {
            if let Some((index, filed)) = last {
                given.resize(classes.len(), Bound::Unbounded);
                given[index] = Bound::Excluded(filed);
            }
            let heads = classes.iter().enumerate().filter_map(|(index, class)| {
                let &(start, Reverse(page)) = match given.get(index) {
                    None => class.pages.first(),
                    Some(&after) => class.pages.range((after, Bound::Unbounded)).next(),
                }?;
                Some((Worth::given(start, page, air), index, start, page))
            });
            let (worth, index, start, page) = heads.reduce(|a, b| if b.0 < a.0 { b } else { a })?;
            last = Some((index, (start, Reverse(page))));
            Some((worth, page))
        })
    }

    fn class_of(&mut self, page: PageNo, air: Air) -> &mut BTreeSet<Filed> {
        let log_size = air.size(page).ilog2();
        let known = self
            .classes
            .iter()
            .position(|class| class.log_size == log_size);
        let index = known.unwrap_or_else(|| {
            let pages = BTreeSet::new();
            self.classes.push(SizeClass { log_size, pages });
            self.classes.len() - 1
        });
        &mut self.classes[index].pages
    }

    /// Moves the pages that have aired since they were filed: at most one step per airing.
    fn refile_aired(&mut self, air: Air) {
        for class in &mut self.classes {
            while let Some(&(start, Reverse(page))) = class.pages.first()
                && start < air.now
            {
                class.pages.pop_first();
                let start = air.next_start(page).max(air.now);
                self.starts[page.index()] = start;
                class.pages.insert((start, Reverse(page)));
            }
        }
    }
}
