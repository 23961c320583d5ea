//! The last requests. The policy for a new directory hears them again, so no policy needs a way to save itself.

use std::collections::VecDeque;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::{AirTime, PageNo};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// Twice the longest span that any policy looks back.
const MAX_REQUESTS: usize = 16_384;
/// In a page's share of the requests, the server's estimate counts as this many of them.
const ESTIMATE_WEIGHT: f64 = 8192.0;

/// The last requests that the policy has heard of. Callers store it, so its serialised fields are a format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RequestHistory {
    /// Each page's number in the directory in use, and the air time since the request before. The oldest is first.
    requests: VecDeque<(PageNo, u64)>,
    /// The policy's time at the last request.
    last: u64,
    #[serde(skip)]
    is_unsaved: bool,
    /// How often each page occurs in `requests`. It is counted when a directory comes in use.
    #[serde(skip)]
    counts: HashMap<PageNo, u32>,
}

impl RequestHistory {
    /// How many requests for a page it holds.
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// Whether it holds no request.
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(super) fn note(&mut self, page: PageNo, now: AirTime) {
        while self.requests.len() >= MAX_REQUESTS
            && let Some((oldest, _)) = self.requests.pop_front()
        {
            self.counts.entry(oldest).and_modify(|count| *count -= 1);
        }
        *self.counts.entry(page).or_default() += 1;
        self.requests.push_back((page, now - self.end()));
        self.last = self.last.max(now.0);
        self.is_unsaved = true;
    }

    /// Gives a copy to save, if anything has changed since the last one.
    pub(crate) fn take_unsaved(&mut self) -> Option<RequestHistory> {
        if std::mem::take(&mut self.is_unsaved) {
            Some(self.clone())
        } else {
            None
        }
    }

    pub(crate) fn mark_unsaved(&mut self) {
        self.is_unsaved = true;
    }

    /// The page's share of the requests, leaning on the server's `estimate` of it.
    pub(crate) fn share(&self, page: PageNo, estimate: f64) -> f64 {
        let count = self.counts.get(&page).copied().unwrap_or(0);
        (f64::from(count) + estimate * ESTIMATE_WEIGHT) / (self.len() as f64 + ESTIMATE_WEIGHT)
    }

    /// When the last request was made. A damaged file may say anything, and the policy's clock needs room to go on.
    pub(crate) fn end(&self) -> AirTime {
        AirTime(self.last.min(u64::MAX / 2))
    }

    /// Each request's page and time, the oldest first.
    pub(super) fn timed_requests(&self) -> Vec<(PageNo, AirTime)> {
        let mut timed = Vec::new();
        let mut time = self.end().0;
        for &(page, gap) in self.requests.iter().rev().take(MAX_REQUESTS) {
            timed.push((page, AirTime(time)));
            time = time.saturating_sub(gap);
        }
        timed.reverse();
        timed
    }

    /// Follows the requested files from their pages in the directory `before` to those in the `current` one.
    pub(super) fn renumber(&mut self, before: Option<&Directory>, current: &Directory) {
        let moved = match before {
            Some(before) if !self.is_empty() => moved_pages(before, current),
            _ => HashMap::default(),
        };
        self.counts.clear();
        for (page, _) in &mut self.requests {
            if let Some(&new) = moved.get(page)
                && new != *page
            {
                *page = new;
                self.is_unsaved = true;
            }
            *self.counts.entry(*page).or_default() += 1;
        }
    }
}

/// For each old page, the new one that its first file went to. A page keeps its number if any of its files has stayed there.
fn moved_pages(before: &Directory, current: &Directory) -> HashMap<PageNo, PageNo> {
    let mut moved = HashMap::default();
    for (old_place, new_place) in before.places_with(current) {
        for (&old, &new) in old_place.pages().iter().zip(new_place.pages()) {
            if old == new {
                moved.insert(old, new);
            } else {
                moved.entry(old).or_insert(new);
            }
        }
    }
    moved
}
