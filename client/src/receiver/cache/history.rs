//! The last requests. A policy for a new directory hears them again, and so forgets nothing.

use std::collections::VecDeque;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::{AirTime, PageNo};
use serde::{Deserialize, Serialize};

use super::CurrentDirectory;

/// Twice the longest span that any policy looks back.
const MOST_REQUESTS: usize = 16_384;

/// Pages by their numbers in the directory in use, each with the air time since the one before.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct RequestHistory {
    requests: VecDeque<(PageNo, u64)>,
    last: u64,
    #[serde(skip)]
    pub(crate) is_unsaved: bool,
}

impl RequestHistory {
    pub(super) fn note(&mut self, page: PageNo, now: AirTime) {
        self.requests
            .drain(..self.requests.len().saturating_sub(MOST_REQUESTS - 1));
        self.requests.push_back((page, now - self.end()));
        (self.last, self.is_unsaved) = (self.last.max(now.0), true);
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
    pub(super) fn renumber(&mut self, before: &Directory, current: &CurrentDirectory) {
        let mut moved = foldhash::HashMap::default();
        for (old, new) in before
            .places_with(&current.directory)
            .take_while(|_| !self.requests.is_empty())
        {
            for (&old, &new) in old.pages().iter().zip(new.pages()) {
                let known = moved.entry(old).or_insert(new);
                *known = if old == new { new } else { *known };
            }
        }
        for (page, _) in &mut self.requests {
            let new = moved.get(page).copied().unwrap_or(*page);
            self.is_unsaved |= std::mem::replace(page, new) != new;
        }
    }
}
