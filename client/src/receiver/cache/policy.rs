//! The cache policy, in terms of pages on disk and not of their numbers in one directory.

use bdisk_protocol::{ObjectRef, PageNo};
use bdisk_strategy::{Air, Arrival, FreeRoom};

use super::table::PageTable;
use super::{CurrentDirectory, ReceiverSettings};

/// It belongs to one directory, which every call must be given.
pub(super) struct Policy(bdisk_strategy::Cache);

impl Policy {
    /// Fills a new cache from the pages on disk. Those that it does not take are left provisional.
    pub(super) fn new(
        settings: ReceiverSettings,
        current: &CurrentDirectory,
        table: &mut PageTable,
    ) -> Policy {
        let (size, air) = (settings.cache_size, current.air());
        let policy = settings.policy.build(size, air.broadcast);
        let mut cache = bdisk_strategy::Cache::new(policy, size, FreeRoom::Fill, air.broadcast);
        let on_disk = table.on_disk();
        for &page in &on_disk {
            match (
                current.number(page),
                table.get(page.id.tag()).and_then(|state| state.last_use),
            ) {
                (Some(number), Some(_)) => {
                    cache.request(number, air);
                    cache.offer(number, Arrival::Demand, air);
                }
                (Some(number), None) => drop(cache.keep_as_spare(number, air)),
                (None, _) => {}
            }
        }
        let is_taken = |page: &ObjectRef| {
            current
                .number(*page)
                .is_some_and(|number| cache.contains(number))
        };
        let (taken, left): (Vec<_>, Vec<_>) = on_disk.into_iter().partition(is_taken);
        for page in left {
            table.update(page, |state| {
                (state.cached, state.provisional) = (false, true)
            });
        }
        for page in taken {
            table.update(page, |state| state.cached = true);
        }
        Policy(cache)
    }

    /// Lends the cache, if the directory lists the page.
    pub(super) fn ask<T>(
        &mut self,
        page: ObjectRef,
        current: &CurrentDirectory,
        act: impl FnOnce(&mut bdisk_strategy::Cache, PageNo, Air) -> T,
    ) -> Option<T> {
        Some(act(&mut self.0, current.number(page)?, current.air()))
    }

    /// Offers the cache a page that is on disk.
    pub(super) fn offer(
        &mut self,
        page: ObjectRef,
        arrival: Arrival,
        current: &CurrentDirectory,
        table: &mut PageTable,
    ) {
        if let Some(Some(evicted)) = self.ask(page, current, |cache, number, air| {
            cache.offer(number, arrival, air)
        }) {
            for evicted in evicted
                .into_iter()
                .filter_map(|number| current.directory.page(number))
            {
                table.update(evicted, |state| state.cached = false);
            }
            table.update(page, |state| state.cached = true);
        }
    }
}
