//! Requests that the caller has closed, and that will be made again.
//!
//! A browser that shows a countdown asks again every few seconds. In between, a *lease* keeps its request open. So the
//! pages go on arriving, and the policy hears of one request and not of one for each refresh.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bdisk_protocol::SitePath;

use crate::holds::RequestId;

/// Three times as long as a countdown takes to ask again.
const LEASE_TIME: Duration = Duration::from_secs(15);
const MAX_LEASES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Lease {
    until: Duration,
    request: RequestId,
}

/// A file has at most one lease.
#[derive(Default)]
pub(super) struct Leases {
    now: Duration,
    by_path: HashMap<SitePath, Lease>,
    by_end: BTreeMap<Lease, SitePath>,
}

impl Leases {
    pub(super) fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    /// Begins a lease. Gives the request whose lease for the same path it replaces.
    pub(super) fn begin(&mut self, path: SitePath, request: RequestId) -> Option<RequestId> {
        let replaced = self.take(&path);
        let lease = Lease {
            until: self.now + LEASE_TIME,
            request,
        };
        self.by_end.insert(lease, path.clone());
        self.by_path.insert(path, lease);
        replaced
    }

    /// Ends the lease for `path`, and gives its request.
    pub(super) fn take(&mut self, path: &SitePath) -> Option<RequestId> {
        if self.by_path.is_empty() {
            return None;
        }
        let lease = self.by_path.remove(path)?;
        self.by_end.remove(&lease);
        Some(lease.request)
    }

    /// Ends the oldest lease if its time is up or there are too many, and gives its request.
    pub(super) fn take_expired(&mut self) -> Option<RequestId> {
        let (oldest, path) = self.by_end.first_key_value()?;
        if oldest.until > self.now && self.by_end.len() <= MAX_LEASES {
            return None;
        }
        self.take(&path.clone())
    }
}
