//! The open requests, each on its way from an address to an answer.
//!
//! A request is looked up once the directory allows, holds its file's pages, and is answered when all have come.
//! At an update the waiting ones are looked up again, so that no answer mixes two versions.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bdisk_protocol::address::Resolved;
use bdisk_protocol::{ObjectRef, SitePath, Tag};
use foldhash::HashMap;

use super::claim::{Answer, Claim, Target, WaitEstimate};
use super::extent::{Purpose, Wanted};
use super::leases::Leases;
use super::version::Versions;
use crate::holds::{HoldId, RequestId};
use crate::stock::{Counted, Stock, total_len};
use crate::update::StaleFiles;

/// Each page of each open request takes about 150 bytes of memory. Beyond this many, requests for large files are refused.
const MAX_CLAIMED_PAGES: usize = 200_000;
const MAX_PAGES_OF_SMALL_FILE: usize = 16;

enum Progress {
    /// A shard of the directory that the address needs has not come.
    Unresolved,
    /// The request gets this `answer` once its `missing` pages have come.
    Waiting {
        answer: Answer,
        missing: usize,
    },
    Answered,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    /// The request ends when the caller closes it.
    UntilClosed,
    /// The request will be made again, so closing it begins a lease.
    Postponed,
    /// The caller has closed the request, and a lease keeps it open.
    Leased,
}

struct Request {
    wanted: Wanted,
    /// What the address meant when it was last looked up.
    resolved: Option<Resolved>,
    progress: Progress,
    claim: Claim,
    counted: Counted,
    lifetime: Lifetime,
}

#[derive(Default)]
pub(crate) struct Requests {
    open: BTreeMap<RequestId, Request>,
    unresolved: BTreeSet<RequestId>,
    /// For each missing page, the requests that wait for it.
    waiting: HashMap<Tag, BTreeSet<RequestId>>,
    leases: Leases,
    versions: Versions,
    answers: VecDeque<(RequestId, Answer)>,
    claimed_pages: usize,
}

impl Requests {
    pub(crate) fn open(
        &mut self,
        id: RequestId,
        wanted: Wanted,
        stock: &mut Stock,
        stale: &StaleFiles,
    ) {
        let mut counted = wanted.counted;
        if !wanted.is_next_piece()
            && let Some(earlier) = self.leases.take(wanted.address.file())
        {
            if self.open[&earlier].counted == Counted::Already {
                counted = Counted::Already;
            }
            self.end(earlier, stock);
        }
        let request = Request {
            wanted,
            resolved: None,
            progress: Progress::Unresolved,
            claim: Claim::default(),
            counted,
            lifetime: Lifetime::UntilClosed,
        };
        self.open.insert(id, request);
        self.resolve(id, stock, stale);
    }

    pub(crate) fn postpone(&mut self, id: RequestId) {
        if let Some(request) = self.open.get_mut(&id)
            && request.lifetime == Lifetime::UntilClosed
        {
            request.lifetime = Lifetime::Postponed;
        }
    }

    pub(crate) fn close(&mut self, id: RequestId, stock: &mut Stock) {
        let Some(request) = self.open.get_mut(&id) else {
            return;
        };
        match request.lifetime {
            Lifetime::UntilClosed => self.end(id, stock),
            Lifetime::Leased => {}
            Lifetime::Postponed => {
                request.lifetime = Lifetime::Leased;
                let path = request.wanted.address.file().clone();
                if let Some(replaced) = self.leases.begin(path, id) {
                    self.end(replaced, stock);
                }
                self.end_expired_leases(stock);
            }
        }
    }

    pub(crate) fn on_time(&mut self, now: Duration, stock: &mut Stock, stale: &StaleFiles) {
        self.versions.on_time(now, stale);
        self.leases.set_time(now);
        self.end_expired_leases(stock);
    }

    pub(crate) fn poll_answer(&mut self) -> Option<(RequestId, Answer)> {
        self.answers.pop_front()
    }

    /// The path of the request's file, or until that is known the one that it names.
    pub(crate) fn path(&self, id: RequestId) -> Option<&SitePath> {
        let request = self.open.get(&id)?;
        match &request.resolved {
            Some(Resolved::File(path)) => Some(path),
            _ => Some(request.wanted.address.file()),
        }
    }

    pub(crate) fn resolved(&self, id: RequestId) -> Option<&Resolved> {
        self.open.get(&id)?.resolved.as_ref()
    }

    pub(crate) fn pages(&self, id: RequestId) -> &[ObjectRef] {
        self.open
            .get(&id)
            .map_or(&[], |request| &request.claim.pages)
    }

    pub(crate) fn estimate(&self, id: RequestId, with_embeds: bool, stock: &Stock) -> WaitEstimate {
        match self.open.get(&id) {
            Some(request) => request.claim.estimate(with_embeds, stock),
            None => WaitEstimate::default(),
        }
    }

    /// Answers the requests for which `page` was the last that they lacked.
    pub(crate) fn on_page(&mut self, page: ObjectRef, stock: &Stock) {
        for id in self.waiting.remove(&page.id.tag()).unwrap_or_default() {
            if let Progress::Waiting { missing, .. } = &mut self.get(id).progress {
                *missing -= 1;
                if *missing == 0 {
                    self.wait_or_answer(id, stock);
                }
            }
        }
    }

    /// Turns away the requests that wait for a page which could not be stored.
    pub(crate) fn refuse_page(&mut self, page: ObjectRef, stock: &mut Stock) {
        for id in self.waiting.remove(&page.id.tag()).unwrap_or_default() {
            self.release_claim(id, stock);
            self.answer(id, Answer::NoRoom);
        }
    }

    /// Takes its pages from the request that has this `hold`, because the spool is too full.
    pub(crate) fn give_way(&mut self, hold: HoldId, stock: &mut Stock) {
        let owner = self
            .open
            .iter()
            .find(|(_, request)| request.claim.hold == Some(hold));
        if let Some((&id, request)) = owner {
            let is_waiting = matches!(request.progress, Progress::Waiting { .. });
            self.release_claim(id, stock);
            if is_waiting {
                self.answer(id, Answer::NoRoom);
            }
        }
    }

    /// The first step of an update: every request that nobody is reading yet lets go of its pages.
    ///
    /// All let go before any is looked up again. Otherwise one's old pages would count against another's new ones.
    pub(crate) fn start_over(&mut self, stock: &mut Stock) {
        let mut unread = Vec::new();
        for (&id, request) in &self.open {
            if request.lifetime == Lifetime::Leased
                || !matches!(request.progress, Progress::Answered)
            {
                unread.push(id);
            }
        }
        for id in unread {
            self.release_claim(id, stock);
            self.get(id).progress = Progress::Unresolved;
            self.unresolved.insert(id);
        }
    }

    /// Looks up the requests that wait for the directory, the oldest first.
    pub(crate) fn resolve_pending(&mut self, stock: &mut Stock, stale: &StaleFiles) {
        for id in std::mem::take(&mut self.unresolved) {
            self.resolve(id, stock, stale);
        }
    }

    fn resolve(&mut self, id: RequestId, stock: &mut Stock, stale: &StaleFiles) {
        let found = self.versions.look_up(&self.open[&id].wanted, stock, stale);
        let request = self.get(id);
        let Some((resolved, target)) = found else {
            request.resolved = None;
            self.unresolved.insert(id);
            return;
        };
        request.resolved = Some(resolved.clone());
        match (resolved, target) {
            (_, Some(target)) => self.claim(id, target, stock),
            (Resolved::Folder, _) => self.answer(id, Answer::Folder),
            _ => self.answer(id, Answer::NotFound),
        }
    }

    fn claim(&mut self, id: RequestId, mut target: Target, stock: &mut Stock) {
        let wanted = &self.open[&id].wanted;
        let pages = wanted.pages(target.served());
        if self.is_too_crowded_for(pages.len()) {
            return self.answer(id, Answer::NoRoom);
        }
        let Ok(claim) = Claim::new(wanted, &mut target, pages, stock) else {
            return self.answer(id, Answer::NoRoom);
        };
        self.claimed_pages += claim.pages.len();
        let request = self.get(id);
        request.claim = claim;
        if !request.wanted.is_next_piece() {
            // The policy hears of the listed version, also while an old one is served.
            let used = request.wanted.pages(&target.listed);
            request.counted =
                stock.on_request(id, &used, total_len(&target.listed.pages), request.counted);
        }
        request.progress = Progress::Waiting {
            answer: target.into_answer(),
            missing: 0,
        };
        self.wait_or_answer(id, stock);
    }

    /// However large a file is, two requests for it may be open.
    fn is_too_crowded_for(&self, pages: usize) -> bool {
        pages > MAX_PAGES_OF_SMALL_FILE
            && self.claimed_pages + pages > MAX_CLAIMED_PAGES.max(2 * pages)
    }

    /// Looks at all of the request's pages, since one that had come may have been found damaged since.
    fn wait_or_answer(&mut self, id: RequestId, stock: &Stock) {
        let Some(request) = self.open.get_mut(&id) else {
            return;
        };
        let Progress::Waiting { missing, .. } = &mut request.progress else {
            return;
        };
        for &page in &request.claim.pages {
            // A file may have the same page twice.
            if !stock.holds.table.has(page)
                && self.waiting.entry(page.id.tag()).or_default().insert(id)
            {
                *missing += 1;
            }
        }
        if *missing == 0
            && let Progress::Waiting { answer, .. } =
                std::mem::replace(&mut request.progress, Progress::Answered)
        {
            self.answer(id, answer);
        }
    }

    fn answer(&mut self, id: RequestId, answer: Answer) {
        let request = self.get(id);
        request.progress = Progress::Answered;
        if request.lifetime != Lifetime::Leased {
            self.answers.push_back((id, answer));
        }
    }

    fn end_expired_leases(&mut self, stock: &mut Stock) {
        while let Some(id) = self.leases.take_expired() {
            self.end(id, stock);
        }
    }

    /// Forgets a request. What it embeds stays wanted for a while. So does its file if the reader has not had it,
    /// or if it is a document, whose page may hold some of its embeds too.
    fn end(&mut self, id: RequestId, stock: &mut Stock) {
        let request = &self.open[&id];
        let mut likely = request.claim.embeds.pages.clone();
        let is_small_document =
            matches!(request.wanted.purpose, Purpose::Document) && request.claim.pages.len() == 1;
        if is_small_document
            || request.lifetime == Lifetime::Leased
            || !matches!(request.progress, Progress::Answered)
        {
            likely.extend(&request.claim.pages);
        }
        self.release_claim(id, stock);
        stock.linger(&likely);
        self.unresolved.remove(&id);
        self.open.remove(&id);
    }

    fn release_claim(&mut self, id: RequestId, stock: &mut Stock) {
        let request = self.get(id);
        let claim = std::mem::take(&mut request.claim);
        if matches!(request.progress, Progress::Waiting { .. }) {
            for page in &claim.pages {
                let tag = page.id.tag();
                if let Some(waiting) = self.waiting.get_mut(&tag) {
                    waiting.remove(&id);
                    if waiting.is_empty() {
                        self.waiting.remove(&tag);
                    }
                }
            }
        }
        self.claimed_pages -= claim.pages.len();
        claim.release(&mut stock.holds);
    }

    fn get(&mut self, id: RequestId) -> &mut Request {
        self.open
            .get_mut(&id)
            .expect("ending a request removes its id everywhere")
    }
}
