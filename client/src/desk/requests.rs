//! A request's way from its path to its pages.

use bdisk_protocol::directory::{Located, Lookup};
use bdisk_protocol::{AirTime, ObjectRef, SitePath};

use super::{Desk, Part};

/// Each page of each open request takes about 150 bytes of memory. Requests for files of many pages
/// are refused beyond this many.
const MOST_CLAIMED_PAGES: usize = 200_000;
const MANY_PAGES: usize = 16;

/// Names an open request. Later ones are larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(u64);

/// How a request ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The pages are on disk, and stay there until the request is closed.
    Ready(Located),
    /// The same, for the version before an update whose pages have not all come.
    Stale(Located),
    /// The path is a folder with an index.
    Folder,
    /// The directory has no such path.
    NotFound,
    /// The spool cannot hold the file.
    NoRoom,
}

pub(super) struct Request {
    pub(super) path: SitePath,
    part: Part,
    answered: bool,
    /// Whether it will be made again, so that its pages should stay.
    is_postponed: bool,
    pub(super) claim: Claim,
}

/// The pages that a request has pinned.
#[derive(Default)]
pub(super) struct Claim {
    /// What to answer when nothing is missing.
    answer: Option<Answer>,
    pub(super) pages: Vec<ObjectRef>,
    missing: usize,
    pub(super) embeds: Vec<ObjectRef>,
}

impl Desk {
    /// Asks for a whole file. If the answer is there at once, the request is a hit.
    pub fn request(&mut self, path: SitePath) -> Ticket {
        self.request_part(path, Part::Whole)
    }

    /// Ends a request. What it embeds, and what it still lacked, stays wanted for a while.
    pub fn close(&mut self, ticket: Ticket) {
        let Some(Request {
            claim,
            is_postponed,
            ..
        }) = self.requests.remove(&ticket)
        else {
            return;
        };
        self.unresolved.remove(&ticket);
        let mut likely = claim.embeds.clone();
        if claim.missing > 0 || is_postponed {
            likely.extend(&claim.pages);
        }
        let deadline = Some(self.linger_deadline(&likely));
        for page in likely {
            self.holdings.update(page, |holding| {
                holding.lingers_until = holding.lingers_until.max(deadline)
            });
        }
        self.stop_waiting(ticket, &claim);
        self.unpin(claim);
    }

    pub(crate) fn request_part(&mut self, path: SitePath, part: Part) -> Ticket {
        self.tickets_issued += 1;
        let ticket = Ticket(self.tickets_issued);
        self.requests.insert(
            ticket,
            Request {
                path,
                part,
                answered: false,
                is_postponed: false,
                claim: Claim::default(),
            },
        );
        self.resolve(ticket);
        ticket
    }

    pub(crate) fn lookup(&self, path: &SitePath) -> Lookup {
        self.directory()
            .map_or(Lookup::Unknown, |directory| directory.lookup(path))
    }

    /// Keeps all the request's pages for a while after it is closed.
    pub(crate) fn postpone(&mut self, ticket: Ticket) {
        self.open(ticket).is_postponed = true;
    }

    /// Turns away the requests that wait for a page which could not be stored.
    pub(crate) fn refuse(&mut self, page: ObjectRef) {
        let waiting = self
            .holdings
            .get(page.id.tag())
            .map(|holding| holding.waiting.clone());
        for ticket in waiting.unwrap_or_default() {
            let claim = std::mem::take(&mut self.open(ticket).claim);
            self.stop_waiting(ticket, &claim);
            self.unpin(claim);
            self.answer(ticket, Answer::NoRoom);
        }
    }

    pub(super) fn resolve(&mut self, ticket: Ticket) {
        let path = &self.requests[&ticket].path;
        let answer = match self.lookup(path) {
            Lookup::Found(located) => return self.claim(ticket, located),
            Lookup::Unknown => None,
            Lookup::Absent => match path
                .folder_index()
                .map_or(Lookup::Absent, |index| self.lookup(&index))
            {
                Lookup::Found(_) => Some(Answer::Folder),
                Lookup::Absent => Some(Answer::NotFound),
                Lookup::Unknown => None,
            },
        };
        match answer {
            Some(answer) => self.answer(ticket, answer),
            None => drop(self.unresolved.insert(ticket)),
        }
    }

    /// Carries the waiting requests over to another directory, so that none mixes two versions.
    pub(super) fn resolve_anew(&mut self) {
        self.unresolved.clear();
        let waiting = self
            .requests
            .iter_mut()
            .filter(|(_, request)| !request.answered);
        let old_claims: Vec<_> = waiting
            .map(|(&ticket, request)| (ticket, std::mem::take(&mut request.claim)))
            .collect();
        for (ticket, old) in &old_claims {
            self.stop_waiting(*ticket, old);
            self.resolve(*ticket);
        }
        old_claims.into_iter().for_each(|(_, old)| self.unpin(old));
    }

    pub(super) fn count_arrival(&mut self, ticket: Ticket) {
        let claim = &mut self.open(ticket).claim;
        claim.missing -= 1;
        if claim.missing == 0 {
            self.complete(ticket);
        }
    }

    pub(super) fn linger_deadline(&self, pages: &[ObjectRef]) -> AirTime {
        let missing = pages
            .iter()
            .copied()
            .filter(|&page| self.room_of(page).is_none());
        self.shelf
            .as_ref()
            .map_or(AirTime(0), |shelf| shelf.linger_deadline(missing))
    }

    fn claim(&mut self, ticket: Ticket, located: Located) {
        let embeds = located
            .embeds
            .iter()
            .filter_map(|&number| self.directory()?.page(number));
        let mut embeds: Vec<_> = embeds.collect();
        located
            .pages
            .iter()
            .chain(&embeds)
            .for_each(|&page| self.drop_misfit(page));
        let Request { path, part, .. } = &self.requests[&ticket];
        let part = *part;
        let current = part.pages(&located);
        // A file that can never be whole in the cache would only empty it.
        let cacheable = located
            .pages
            .iter()
            .map(|page| u64::from(page.len))
            .sum::<u64>()
            <= self.settings.cache_size;
        let former = (!self.has_all(&current))
            .then(|| self.former_version(path, &located))
            .flatten();
        let pages = former
            .as_ref()
            .map_or_else(|| current.clone(), |old| part.pages(old));
        let is_crowded = pages.len() > MANY_PAGES
            && self.claimed_pages > 0
            && self.claimed_pages + pages.len() > MOST_CLAIMED_PAGES.max(2 * pages.len());
        if is_crowded || !self.has_room_for(&pages) {
            return self.answer(ticket, Answer::NoRoom);
        }
        self.claimed_pages += pages.len();
        let mut missing = 0;
        for &page in &pages {
            self.holdings.update(page, |holding| {
                holding.pins += 1;
                missing += usize::from(holding.room.is_none() && holding.waiting.insert(ticket));
            });
        }
        if part == Part::Head || !self.has_room_for(&embeds) {
            embeds.clear();
        }
        embeds
            .iter()
            .for_each(|&page| self.holdings.update(page, |holding| holding.pins += 1));
        for page in current.into_iter().filter(|_| cacheable) {
            self.note_use(page, ticket);
        }
        self.open(ticket).claim = Claim {
            answer: Some(former.map_or(Answer::Ready(located), Answer::Stale)),
            pages,
            missing,
            embeds,
        };
        if missing == 0 {
            self.complete(ticket);
        }
    }

    /// Answers a request whose pages have all come, unless one has been lost meanwhile.
    fn complete(&mut self, ticket: Ticket) {
        let claim = &self.requests[&ticket].claim;
        let lost: Vec<_> = claim
            .pages
            .iter()
            .copied()
            .filter(|&page| self.room_of(page).is_none())
            .collect();
        let missing = lost
            .into_iter()
            .filter(|&page| {
                self.holdings
                    .update(page, |holding| holding.waiting.insert(ticket))
            })
            .count();
        let claim = &mut self.open(ticket).claim;
        claim.missing = missing;
        if let Some(answer) = claim.answer.take_if(|_| missing == 0) {
            self.answer(ticket, answer);
        }
    }

    /// Tells the policy of a request for a pinned page.
    pub(super) fn note_use(&mut self, page: ObjectRef, ticket: Ticket) {
        self.holdings.update(page, |holding| {
            holding.last_use = holding.last_use.max(Some(ticket))
        });
        if let Some(shelf) = &mut self.shelf {
            shelf.request(page, &mut self.holdings);
        }
    }

    pub(super) fn has_all(&self, pages: &[ObjectRef]) -> bool {
        pages.iter().all(|&page| self.room_of(page).is_some())
    }

    fn has_room_for(&self, pages: &[ObjectRef]) -> bool {
        let is_needed = |page: &ObjectRef| {
            self.holdings
                .get(page.id.tag())
                .is_some_and(|holding| holding.is_needed())
        };
        let more: u64 = pages
            .iter()
            .filter(|page| !is_needed(page))
            .map(|page| u64::from(page.len))
            .sum();
        more == 0
            || self.holdings.needed_bytes() + more <= self.settings.room_for_requests()
            || self.has_all(pages)
    }

    fn answer(&mut self, ticket: Ticket, answer: Answer) {
        self.open(ticket).answered = true;
        self.answers.push((ticket, answer));
    }

    fn stop_waiting(&mut self, ticket: Ticket, claim: &Claim) {
        for &page in claim.pages.iter().filter(|_| claim.missing > 0) {
            self.holdings
                .update(page, |holding| holding.waiting.remove(&ticket));
        }
    }

    fn unpin(&mut self, claim: Claim) {
        self.claimed_pages -= claim.pages.len();
        for page in claim.pages.into_iter().chain(claim.embeds) {
            self.holdings.update(page, |holding| holding.pins -= 1);
        }
    }

    fn open(&mut self, ticket: Ticket) -> &mut Request {
        self.requests
            .get_mut(&ticket)
            .expect("closing a request removes its ticket everywhere")
    }
}
