//! Pages in order of last use.

use std::collections::{BTreeMap, HashMap};

use bdisk_protocol::PageNo;

#[derive(Default)]
pub(super) struct Recency {
    by_age: BTreeMap<u64, PageNo>,
    stamps: HashMap<PageNo, u64>,
    next_stamp: u64,
}

impl Recency {
    /// Adds the page, or moves it, to the recent end.
    pub(super) fn touch(&mut self, page: PageNo) {
        self.remove(page);
        self.stamps.insert(page, self.next_stamp);
        self.by_age.insert(self.next_stamp, page);
        self.next_stamp += 1;
    }

    pub(super) fn remove(&mut self, page: PageNo) {
        if let Some(stamp) = self.stamps.remove(&page) {
            self.by_age.remove(&stamp);
        }
    }

    pub(super) fn oldest_first(&self) -> impl Iterator<Item = PageNo> {
        self.by_age.values().copied()
    }
}
