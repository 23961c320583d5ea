//! How long open requests have yet to wait.

use std::time::Duration;

use bdisk_protocol::{ObjectRef, SitePath};

use super::{Desk, Ticket};

/// Where a request stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Outlook {
    /// The pages that it takes, and those of them that have not come. Both are 0 until it is looked up.
    pub(crate) pages: usize,
    pub(crate) missing: usize,
    /// Until the last has aired; `None` if the program or its position is not known.
    pub(crate) remaining: Option<Duration>,
}

impl Desk {
    /// `with_embeds` counts what a browser needs to show the file.
    pub(crate) fn outlook(&self, ticket: Ticket, with_embeds: bool) -> Outlook {
        let Some(claim) = self.requests.get(&ticket).map(|request| &request.claim) else {
            return Outlook::default();
        };
        let embeds = if with_embeds { &claim.embeds[..] } else { &[] };
        let lacking = embeds
            .iter()
            .filter(|&&page| !self.former.stands_in_for(page));
        let missing: Vec<ObjectRef> = claim
            .pages
            .iter()
            .chain(lacking)
            .copied()
            .filter(|&page| self.room_of(page).is_none())
            .collect();
        let tuned = self
            .shelf
            .as_ref()
            .zip(self.on_air)
            .filter(|_| !self.expects_directory() && !claim.pages.is_empty());
        Outlook {
            pages: claim.pages.len() + embeds.len(),
            missing: missing.len(),
            remaining: tuned
                .and_then(|(shelf, on_air)| shelf.time_until(&missing, on_air.heard_since)),
        }
    }

    pub(crate) fn path_of(&self, ticket: Ticket) -> Option<&SitePath> {
        Some(&self.requests.get(&ticket)?.path)
    }

    /// The longest period among the pages that a request needs, if the program is known.
    pub(crate) fn longest_period(&self, ticket: Ticket) -> Option<Duration> {
        self.longest_period_of(&self.requests.get(&ticket)?.claim.pages)
    }

    pub(crate) fn longest_period_of(&self, pages: &[ObjectRef]) -> Option<Duration> {
        let shelf = self.shelf.as_ref()?;
        pages.iter().filter_map(|&page| shelf.period(page)).max()
    }
}
