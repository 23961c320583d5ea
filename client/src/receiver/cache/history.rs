//! The last requests. A policy for a new directory hears them again, and so forgets nothing.

use std::collections::VecDeque;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::{AirTime, PageNo};
use serde::{Deserialize, Serialize};

use super::CurrentDirectory;

/// Twice the longest span that any policy looks back.
const MOST_REQUESTS: usize = 16_384;

/// The server's estimate counts as this many requests.
const ESTIMATE_WEIGHT: f64 = 8192.0;

/// Pages by their numbers in the directory in use, each with the air time since the one before.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct RequestHistory {
    requests: VecDeque<(PageNo, u64)>,
    last: u64,
    #[serde(skip)]
    pub(crate) is_unsaved: bool,
    /// Of the requests, from when a directory is in use.
    #[serde(skip)]
    counts: foldhash::HashMap<PageNo, u32>,
}

impl RequestHistory {
    pub(super) fn note(&mut self, page: PageNo, now: AirTime) {
        while self.requests.len() >= MOST_REQUESTS
            && let Some((oldest, _)) = self.requests.pop_front()
        {
            self.counts.entry(oldest).and_modify(|count| *count -= 1);
        }
        *self.counts.entry(page).or_default() += 1;
        self.requests.push_back((page, now - self.end()));
        (self.last, self.is_unsaved) = (self.last.max(now.0), true);
    }

    /// The page's share of the requests, leaning on the server's `estimate`.
    pub(super) fn share(&self, page: PageNo, estimate: f64) -> f64 {
        let (count, all) = (
            self.counts.get(&page).copied().unwrap_or(0),
            self.requests.len() as f64,
        );
        (f64::from(count) + estimate * ESTIMATE_WEIGHT) / (all + ESTIMATE_WEIGHT)
    }

    /// When the last was made.
    pub(super) fn end(&self) -> AirTime {
        AirTime(self.last.min(u64::MAX / 2))
    }

    /// The oldest first.
    pub(super) fn requests(&self) -> Vec<(PageNo, AirTime)> {
        let mut time = self.end().0;
        let timed = self
            .requests
            .iter()
            .rev()
            .take(MOST_REQUESTS)
            .map(|&(page, gap)| {
                let at = AirTime(time);
                time = time.saturating_sub(gap);
                (page, at)
            });
        let mut requests: Vec<_> = timed.collect();
        requests.reverse();
        requests
    }

    /// Follows the files into the pages of a new directory. Most keep their numbers.
    pub(super) fn renumber(&mut self, before: Option<&Directory>, current: &CurrentDirectory) {
        let mut moved = foldhash::HashMap::default();
        for (old, new) in before
            .into_iter()
            .flat_map(|before| before.places_with(&current.directory))
            .take_while(|_| !self.requests.is_empty())
        {
            for (&old, &new) in old.pages().iter().zip(new.pages()) {
                let known = moved.entry(old).or_insert(new);
                *known = if old == new { new } else { *known };
            }
        }
        self.counts.clear();
        for (page, _) in &mut self.requests {
            let new = moved.get(page).copied().unwrap_or(*page);
            self.is_unsaved |= std::mem::replace(page, new) != new;
            *self.counts.entry(new).or_default() += 1;
        }
    }
}
