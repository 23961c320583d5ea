//! The cache: the pages that the policy chooses, within the cache's size.
//!
//! A policy of `bdisk_strategy` knows pages by their numbers in one directory. This module translates between those and
//! the page table, where it only ever sets `is_cached`. It starts a new policy for each directory.

mod history;
mod idle;

use std::collections::HashSet;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::{ObjectRef, PageNo};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::{Air, Arrival, FreeRoom};

use crate::directory::CurrentDirectory;
use crate::holds::PageTable;
pub use history::RequestHistory;
use idle::Activity;

/// Who chooses the policy.
#[derive(Clone, Copy)]
pub(crate) enum PolicyChoice {
    Fixed(PolicyKind),
    /// The server does, if its directory names a policy that this release knows.
    Planned {
        fallback: PolicyKind,
    },
}

/// Why a directory comes in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// It has just come whole.
    Update,
    /// An earlier run had it in use.
    Restart,
}

pub(crate) struct Cache {
    size: u64,
    choice: PolicyChoice,
    /// The policy with its choice of page numbers. There is one whenever a directory is in use.
    policy: Option<bdisk_strategy::Cache>,
    pub(crate) history: RequestHistory,
    activity: Activity,
}

impl Cache {
    pub(crate) fn new(size: u64, policy: PolicyKind) -> Cache {
        Cache {
            size,
            choice: PolicyChoice::Fixed(policy),
            policy: None,
            history: RequestHistory::default(),
            activity: Activity::default(),
        }
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn follow_planned_policy(&mut self) {
        let fallback = self.policy_kind(None);
        self.choice = PolicyChoice::Planned { fallback };
    }

    pub(crate) fn policy_kind(&self, current: Option<&CurrentDirectory>) -> PolicyKind {
        match self.choice {
            PolicyChoice::Fixed(policy) => policy,
            PolicyChoice::Planned { fallback } => {
                let name = current.and_then(|current| current.directory().root().policy());
                name.and_then(PolicyKind::named).unwrap_or(fallback)
            }
        }
    }

    /// Starts the policy for a directory that has come in use in place of the one `before`.
    ///
    /// The policy takes over the cached pages that are still listed, and hears the history of requests again.
    /// Then it may take the other pages on disk.
    pub(crate) fn start_policy(
        &mut self,
        before: Option<&Directory>,
        current: &CurrentDirectory,
        occasion: Occasion,
        table: &mut PageTable,
    ) {
        self.history.renumber(before, current.directory());
        let air = current.air();
        let rules = self
            .policy_kind(Some(current))
            .build(self.size, air.broadcast);
        let mut policy =
            bdisk_strategy::Cache::new(rules, self.size, FreeRoom::Fill, air.broadcast);

        let on_disk = table.on_disk();
        let listed = on_disk
            .iter()
            .filter_map(|&page| Some((current.number(page)?, table.get(page)?)));
        let (cached, uncached): (Vec<_>, Vec<_>) = listed.partition(|(_, state)| state.is_cached);
        let requests = self.history.timed_requests();
        let requested: HashSet<PageNo> = requests.iter().map(|&(page, _)| page).collect();
        // A policy's clock must not go back, so the cached pages come before the oldest request.
        let start = requests.first().map_or(air, |&(_, now)| Air { now, ..air });
        for (number, state) in cached {
            let was_requested = state.last_use.is_some() || requested.contains(&number);
            policy.adopt(number, was_requested, start);
        }
        for (number, now) in requests {
            policy.request(number, Air { now, ..air });
        }
        // While the cache is *settling*, a page that nobody has asked for displaces only pages that save less over a
        // whole period. The pages below are not passing on air, so how soon each airs next must not decide.
        policy.set_settling(true);
        for (number, state) in uncached {
            if occasion == Occasion::Restart {
                // A restart must not cost a page that was cached before it. So this page comes in as a *spare*: it takes
                // only free room, and goes first when the policy wants that room.
                policy.keep_as_spare(number, air);
            } else {
                policy.offer(number, state.arrival(), air);
            }
        }

        for page in on_disk {
            let is_cached = current
                .number(page)
                .is_some_and(|number| policy.contains(number));
            table.update(page, |state| state.is_cached = is_cached);
        }
        self.policy = Some(policy);
    }

    /// Counts a request for a page. If the page is on disk but not cached, the policy may take it now.
    pub(crate) fn on_request(
        &mut self,
        page: ObjectRef,
        current: &CurrentDirectory,
        table: &mut PageTable,
    ) {
        let (Some(policy), Some(number)) = (&mut self.policy, current.number(page)) else {
            return;
        };
        let air = current.air();
        self.history.note(number, air.now);
        self.activity.on_request(current);
        let is_hit = policy.request(number, air);
        if !is_hit && table.has(page) {
            self.offer(page, Arrival::Demand, current, table);
        }
    }

    /// Lets the policy decide on a page that has just been written.
    pub(crate) fn on_page(
        &mut self,
        page: ObjectRef,
        current: &CurrentDirectory,
        table: &mut PageTable,
    ) {
        if let Some(state) = table.get(page) {
            self.offer(page, state.arrival(), current, table);
        }
        self.activity.on_written(page.len);
    }

    /// Whether the policy would take a listed page that is passing, though nobody has asked for it.
    pub(crate) fn would_prefetch(
        &mut self,
        page: ObjectRef,
        current: &CurrentDirectory,
        table: &PageTable,
    ) -> bool {
        let (Some(policy), Some(number)) = (&mut self.policy, current.number(page)) else {
            return false;
        };
        // With nobody reading, the cache *settles*: it takes only pages that save more over a whole period, and so stops
        // writing. A policy that lives by swapping goes on through the pauses that its readers usually make.
        let is_unused =
            table.totals().awaited_pages == 0 && self.activity.is_idle(current, self.size);
        let expects_readers =
            || policy.relies_on_swapping() && self.activity.is_in_usual_pause(current);
        let is_settling = is_unused && !expects_readers();
        policy.set_settling(is_settling);
        policy.would_prefetch(number, current.air())
    }

    /// Takes a page out of the cache, because it is no longer on disk.
    pub(crate) fn remove(
        &mut self,
        page: ObjectRef,
        current: Option<&CurrentDirectory>,
        table: &mut PageTable,
    ) {
        if let (Some(policy), Some(current)) = (&mut self.policy, current)
            && let Some(number) = current.number(page)
        {
            policy.remove(number, current.air());
        }
        table.update(page, |state| state.is_cached = false);
    }

    fn offer(
        &mut self,
        page: ObjectRef,
        arrival: Arrival,
        current: &CurrentDirectory,
        table: &mut PageTable,
    ) {
        let (Some(policy), Some(number)) = (&mut self.policy, current.number(page)) else {
            return;
        };
        let Some(evicted) = policy.offer(number, arrival, current.air()) else {
            return;
        };
        for number in evicted {
            if let Some(evicted) = current.directory().page(number) {
                table.update(evicted, |state| state.is_cached = false);
            }
        }
        table.update(page, |state| state.is_cached = true);
    }
}
