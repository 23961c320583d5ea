//! A request's way from its address to its pages.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bdisk_protocol::address::Resolved;
use bdisk_protocol::directory::{Located, Place};
use bdisk_protocol::{ObjectRef, SitePath};

use super::{Cache, Extent, RequestId, StaleFiles, Wanted};

/// Each page of each open request takes about 150 bytes of memory. Requests for files of many pages
/// are refused beyond this many.
const MOST_CLAIMED_PAGES: usize = 200_000;
const MANY_PAGES: usize = 16;

/// How a request ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The pages are on disk, and stay there until the request is closed.
    Ready(Located),
    /// The same, for the version before an update whose pages have not all come.
    Stale(Located),
    /// The path is a folder with an index.
    Folder,
    /// The address leads to no file.
    NotFound,
    /// The spool cannot hold the file.
    NoRoom,
}

/// Where a request stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct WaitEstimate {
    /// The pages that it takes, and those of them that have not come. Both are 0 until it is looked up.
    pub(crate) pages: usize,
    pub(crate) missing: usize,
    /// Until the last has aired; `None` if the program or its position is not known.
    pub(crate) remaining: Option<Duration>,
    /// The file's bytes, if it has several pieces.
    pub(crate) size: Option<u64>,
}

struct Request {
    wanted: Wanted,
    /// By the last directory that it was looked up in.
    resolved: Option<Resolved>,
    answered: bool,
    /// Whether a policy has heard of it. It must not count again at each update.
    is_counted: bool,
    /// Whether it will be made again, so that its pages should stay.
    is_postponed: bool,
    claim: Claim,
}

/// The pages that a request has pinned.
#[derive(Default)]
struct Claim {
    /// What to answer when nothing is missing.
    answer: Option<Answer>,
    pages: Vec<ObjectRef>,
    missing: usize,
    /// Those that hold up the first paint come first.
    embeds: Vec<ObjectRef>,
    blocking: usize,
    size: Option<u64>,
}

/// The open requests.
#[derive(Default)]
pub(crate) struct Requests {
    open: BTreeMap<RequestId, Request>,
    /// Those that wait for the directory.
    unresolved: BTreeSet<RequestId>,
    pub(super) answers: VecDeque<(RequestId, Answer)>,
    issued: u64,
    claimed_pages: usize,
}

impl Requests {
    pub(super) fn open(
        &mut self,
        wanted: Wanted,
        cache: &mut Cache,
        stale: &StaleFiles,
    ) -> RequestId {
        self.issued += 1;
        let id = RequestId(self.issued);
        self.open.insert(
            id,
            Request {
                wanted,
                resolved: None,
                answered: false,
                is_counted: false,
                is_postponed: false,
                claim: Claim::default(),
            },
        );
        self.resolve(id, cache, stale);
        id
    }

    pub(super) fn close(&mut self, id: RequestId, cache: &mut Cache) {
        let Some(request) = self.open.remove(&id) else {
            return;
        };
        self.unresolved.remove(&id);
        let mut likely = request.claim.embeds.clone();
        if request.claim.missing > 0 || request.is_postponed {
            likely.extend(&request.claim.pages);
        }
        cache.linger(&likely);
        request.claim.stop_waiting(id, cache);
        self.unpin(request.claim, cache);
    }

    /// Keeps all the request's pages for a while after it is closed.
    pub(crate) fn postpone(&mut self, id: RequestId) {
        self.get(id).is_postponed = true;
    }

    pub(crate) fn path(&self, id: RequestId) -> &SitePath {
        match &self.open[&id] {
            Request {
                resolved: Some(Resolved::File(path)),
                ..
            } => path,
            request => request.wanted.address.file(),
        }
    }

    pub(crate) fn resolved(&self, id: RequestId) -> Option<&Resolved> {
        self.open[&id].resolved.as_ref()
    }

    pub(crate) fn pages(&self, id: RequestId) -> &[ObjectRef] {
        &self.open[&id].claim.pages
    }

    /// Its own, and those of what it embeds.
    pub(crate) fn pinned(&self, id: RequestId) -> Vec<ObjectRef> {
        let claim = &self.open[&id].claim;
        [&claim.pages[..], &claim.embeds].concat()
    }

    /// `with_embeds` counts what a browser needs to show the file's text.
    pub(super) fn estimate(
        &self,
        id: RequestId,
        with_embeds: bool,
        cache: &Cache,
        stale: &StaleFiles,
    ) -> WaitEstimate {
        let (claim, directories) = (&self.open[&id].claim, &cache.directories);
        let embeds = &claim.embeds[..claim.blocking * usize::from(with_embeds)];
        let needed = claim
            .pages
            .iter()
            .chain(embeds.iter().filter(|&&page| !stale.stand_in_for(page)));
        let missing: Vec<_> = needed
            .copied()
            .filter(|&page| !cache.table.has(page))
            .collect();
        WaitEstimate {
            pages: claim.pages.len() + embeds.len(),
            missing: missing.len(),
            size: claim.size,
            remaining: directories
                .time_until(&missing)
                .filter(|_| !claim.pages.is_empty()),
        }
    }

    /// Counts a page for the requests that were `waiting` for it.
    pub(super) fn on_page(&mut self, waiting: BTreeSet<RequestId>, cache: &mut Cache) {
        for id in waiting {
            self.get(id).claim.missing -= 1;
            if self.get(id).claim.missing == 0 {
                self.wait_or_answer(id, cache);
            }
        }
    }

    /// Turns away the requests that wait for a page which could not be stored.
    pub(super) fn refuse(&mut self, page: ObjectRef, cache: &mut Cache) {
        let waiting = cache
            .table
            .get(page.id.tag())
            .map(|state| state.waiting.clone());
        for id in waiting.unwrap_or_default() {
            let claim = std::mem::take(&mut self.get(id).claim);
            claim.stop_waiting(id, cache);
            self.unpin(claim, cache);
            self.answer(id, Answer::NoRoom);
        }
    }

    /// Tries those again that wait for the directory.
    pub(super) fn resolve_unknown(&mut self, cache: &mut Cache, stale: &StaleFiles) {
        for id in std::mem::take(&mut self.unresolved) {
            self.resolve(id, cache, stale);
        }
    }

    /// Carries the waiting requests over to another directory, so that none mixes two versions.
    pub(super) fn resolve_anew(&mut self, cache: &mut Cache, stale: &StaleFiles) {
        self.unresolved.clear();
        let waiting = self
            .open
            .iter_mut()
            .filter(|(_, request)| !request.answered);
        let old_claims: Vec<_> = waiting
            .map(|(&id, request)| (id, std::mem::take(&mut request.claim)))
            .collect();
        for (id, old) in &old_claims {
            old.stop_waiting(*id, cache);
            self.resolve(*id, cache, stale);
        }
        old_claims
            .into_iter()
            .for_each(|(_, old)| self.unpin(old, cache));
    }

    fn resolve(&mut self, id: RequestId, cache: &mut Cache, stale: &StaleFiles) {
        let request = self.get(id);
        if let Some((path, located)) = stale.removed(&request.wanted.address, cache) {
            request.resolved = Some(Resolved::File(path));
            return self.claim(id, located.clone(), Some(located), cache);
        }
        let (resolved, located) = cache.directories.resolve(&request.wanted.address).unzip();
        request.resolved = resolved;
        match (&request.resolved, located.flatten()) {
            (_, Some(located)) => {
                let is_here = cache.table.has_all(&request.wanted.pages(&located));
                let old = (!is_here).then(|| stale.version_of(self.path(id), &located, cache));
                self.claim(id, located, old.flatten(), cache)
            }
            (Some(Resolved::Folder), _) => self.answer(id, Answer::Folder),
            (Some(_), _) => self.answer(id, Answer::NotFound),
            (None, _) => drop(self.unresolved.insert(id)),
        }
    }

    /// The `old` version of the file is served if there is one.
    fn claim(&mut self, id: RequestId, located: Located, old: Option<Located>, cache: &mut Cache) {
        let embeds = located
            .embeds
            .iter()
            .filter_map(|&number| cache.directories.best()?.page(number));
        let mut embeds: Vec<_> = embeds.collect();
        for &page in located.pages.iter().chain(&embeds) {
            cache.drop_misfit(page);
        }
        let (path, wanted) = (self.path(id), &self.open[&id].wanted);
        let (current, is_next_piece, extent) =
            (wanted.pages(&located), wanted.is_next_piece, wanted.extent);
        let late = cache
            .directories
            .best()
            .map_or(0, |directory| directory.late_embeds(path));
        let pages = wanted.pages(old.as_ref().unwrap_or(&located));
        let is_crowded = pages.len() > MANY_PAGES
            && self.claimed_pages > 0
            && self.claimed_pages + pages.len() > MOST_CLAIMED_PAGES.max(2 * pages.len());
        if is_crowded || !has_room_for(&pages, cache) {
            return self.answer(id, Answer::NoRoom);
        }
        self.claimed_pages += pages.len();
        cache.table.pin(&pages);
        if extent == Extent::Head || !has_room_for(&embeds, cache) {
            embeds.clear();
        }
        cache.table.pin(&embeds);
        // A file that can never be whole in the cache would only empty it.
        if !is_next_piece && total_len(&located.pages) <= cache.settings.cache_size {
            let is_counted = std::mem::replace(
                &mut self.get(id).is_counted,
                cache.directories.current.is_some(),
            );
            current
                .into_iter()
                .for_each(|page| cache.note_use(page, id, is_counted));
        }
        let size = match located.place {
            Place::Pieces { size, .. } => Some(size),
            Place::Whole(_) => None,
        };
        let blocking = embeds.len().saturating_sub(late) * usize::from(old.is_none());
        let answer = Some(old.map_or(Answer::Ready(located), Answer::Stale));
        self.get(id).claim = Claim {
            answer,
            pages,
            missing: 0,
            blocking,
            size,
            embeds,
        };
        self.wait_or_answer(id, cache);
    }

    /// A page that has come may have been lost since, so all are looked at.
    fn wait_or_answer(&mut self, id: RequestId, cache: &mut Cache) {
        let claim = &mut self.get(id).claim;
        for &page in &claim.pages {
            let is_missing = !cache.table.has(page)
                && cache.table.update(page, |state| state.waiting.insert(id));
            claim.missing += usize::from(is_missing);
        }
        if let Some(answer) = claim.answer.take_if(|_| claim.missing == 0) {
            self.answer(id, answer);
        }
    }

    fn answer(&mut self, id: RequestId, answer: Answer) {
        self.get(id).answered = true;
        self.answers.push_back((id, answer));
    }

    fn unpin(&mut self, claim: Claim, cache: &mut Cache) {
        self.claimed_pages -= claim.pages.len();
        cache.table.unpin(&claim.pages);
        cache.table.unpin(&claim.embeds);
    }

    fn get(&mut self, id: RequestId) -> &mut Request {
        self.open
            .get_mut(&id)
            .expect("closing a request removes its id everywhere")
    }
}

impl Claim {
    fn stop_waiting(&self, id: RequestId, cache: &mut Cache) {
        for &page in self.pages.iter().filter(|_| self.missing > 0) {
            cache.table.update(page, |state| state.waiting.remove(&id));
        }
    }
}

fn total_len<'a>(pages: impl IntoIterator<Item = &'a ObjectRef>) -> u64 {
    pages.into_iter().map(|page| u64::from(page.len)).sum()
}

fn has_room_for(pages: &[ObjectRef], cache: &Cache) -> bool {
    let more = total_len(pages.iter().filter(|&&page| !cache.table.needs(page)));
    more == 0
        || cache.table.needed_bytes() + more <= cache.settings.room_for_requests()
        || cache.table.has_all(pages)
}
