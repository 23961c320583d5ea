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
        Filed::new(air.next_start(page), page).worth(air)
    }
}

/// A page under its next start; of equal starts, the highest page comes first.
///
/// One integer, since comparing these is much of what gray does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Filed(u128);

impl Filed {
    fn new(start: AirTime, page: PageNo) -> Filed {
        Filed(u128::from(start.0) << 64 | u128::from(!page.0))
    }

    fn start(self) -> AirTime {
        AirTime((self.0 >> 64) as u64)
    }

    fn page(self) -> PageNo {
        PageNo(!(self.0 as u32))
    }

    fn worth(self, air: Air) -> Worth {
        let until_start = (self.start() - air.now) as f64;
        Worth(
            until_start / air.size(self.page()) as f64,
            Reverse(self.page()),
        )
    }
}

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
        self.class_of(page, air).insert(Filed::new(start, page));
    }

    pub(super) fn remove(&mut self, page: PageNo, air: Air) {
        if let Some(&start) = self.starts.get(page.index()) {
            self.class_of(page, air).remove(&Filed::new(start, page));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.classes.iter().all(|class| class.pages.is_empty())
    }

    /// The pages, from the least worth keeping to the most.
    pub(super) fn cheapest_first(&mut self, air: Air) -> impl Iterator<Item = (Worth, PageNo)> {
        self.refile_aired(air);
        let classes = &self.classes;
        // Each class's last page given. Most callers want one page, and then this stays empty.
        let mut given: Vec<Bound<Filed>> = Vec::new();
        let mut cheapest: Option<(Worth, usize, Filed)> = None;
        std::iter::from_fn(move || {
            if let Some((_, index, filed)) = cheapest.take() {
                given.resize(classes.len(), Bound::Unbounded);
                given[index] = Bound::Excluded(filed);
            }
            for (index, class) in classes.iter().enumerate() {
                let head = match given.get(index) {
                    None => class.pages.first(),
                    Some(&after) => class.pages.range((after, Bound::Unbounded)).next(),
                };
                let Some(&head) = head else { continue };
                let worth = head.worth(air);
                if cheapest.is_none_or(|(least, ..)| worth < least) {
                    cheapest = Some((worth, index, head));
                }
            }
            cheapest.map(|(worth, _, filed)| (worth, filed.page()))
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
            while let Some(&first) = class.pages.first()
                && first.start() < air.now
            {
                class.pages.pop_first();
                let start = air.next_start(first.page()).max(air.now);
                self.starts[first.page().index()] = start;
                class.pages.insert(Filed::new(start, first.page()));
            }
        }
    }
}
