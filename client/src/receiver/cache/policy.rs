//! The cache policy, in terms of pages on disk and not of their numbers in one directory.

use std::collections::HashSet;

use bdisk_protocol::{ObjectRef, PageNo};
use bdisk_strategy::{Air, Arrival, FreeRoom};

use super::table::PageTable;
use super::{CurrentDirectory, ReceiverSettings, RequestHistory};

/// It belongs to one directory, which every call must be given.
pub(super) struct Policy(bdisk_strategy::Cache);

impl Policy {
    /// Takes over the cached pages, hears the `history`, and is offered the other pages on disk.
    /// Those that it does not take are left provisional.
    pub(super) fn new(
        settings: ReceiverSettings,
        current: &CurrentDirectory,
        history: &RequestHistory,
        table: &mut PageTable,
    ) -> Policy {
        let (size, air) = (settings.cache_size, current.air());
        let policy = settings.policy.build(size, air.broadcast);
        let mut cache = bdisk_strategy::Cache::new(policy, size, FreeRoom::Fill, air.broadcast);
        let (on_disk, requests) = (table.on_disk(), history.requests());
        let requested: HashSet<PageNo> = requests.iter().map(|&(page, _)| page).collect();
        let at = |now| Air { now, ..air };
        let listed = on_disk
            .iter()
            .filter_map(|&page| Some((current.number(page)?, table.get(page.id.tag())?)));
        let (cached, others): (Vec<_>, Vec<_>) = listed.partition(|(_, state)| state.cached);
        for (number, state) in cached {
            let was_requested = state.last_use.is_some() || requested.contains(&number);
            cache.adopt(
                number,
                was_requested,
                requests.first().map_or(air, |&(_, time)| at(time)),
            );
        }
        for (number, time) in requests {
            cache.request(number, at(time));
        }
        cache.set_settling(true);
        for (number, state) in others {
            cache.offer(number, state.arrival(), air);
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

    pub(super) fn set_settling(&mut self, is_settling: bool) {
        self.0.set_settling(is_settling);
    }

    pub(super) fn relies_on_swapping(&self) -> bool {
        self.0.relies_on_swapping()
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
