//! Which pages are wanted, and which stay on disk. It never sees a page's bytes.

mod history;
mod idle;
mod mirror;
mod policy;
mod table;

use std::collections::BTreeSet;

use bdisk_protocol::directory::{EditionId, Version};
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::page::ContentId;
use bdisk_protocol::{AirTime, ObjectRef, Tag};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::{Arrival, Broadcast};

use super::Interest;
use super::directory::{CurrentDirectory, Directories, OnAir};
use super::reserve::{Levels, LossEstimate};
pub(crate) use history::RequestHistory;
use idle::Activity;
use mirror::MirrorNeeds;
use policy::Policy;
pub(crate) use table::Location;
use table::PageTable;
pub use table::{PageMove, RequestId};

/// Even a client with no free cache keeps this much of what it hears before the directory.
const LEAST_PROVISIONAL_LEN: u64 = 8 << 20;
/// Anyone on the link can fill this, at the cost of some memory for each page.
const MOST_PROVISIONAL_LEN: u64 = 256 << 20;

/// The limits and the policy of a [`Receiver`](super::Receiver).
#[derive(Clone, Copy)]
pub struct ReceiverSettings {
    /// Which pages to keep.
    pub policy: PolicyKind,
    /// The value of `--cache-size`.
    pub cache_size: u64,
    /// The value of `--spool-size`.
    pub spool_size: u64,
}

impl ReceiverSettings {
    /// The last quarter is for partial pages.
    pub(crate) fn room_for_requests(self) -> u64 {
        self.spool_size / 4 * 3
    }

    /// For pages that are kept only for the sake of an update.
    pub(crate) fn room_for_updates(self) -> u64 {
        self.room_for_requests() / 2
    }
}

pub(crate) struct Cache {
    pub(crate) settings: ReceiverSettings,
    pub(crate) directories: Directories,
    pub(crate) table: PageTable,
    /// There is one whenever a directory is in use.
    policy: Option<Policy>,
    /// Whether the policy that the server has planned for goes before the one in the settings.
    pub(crate) follows_plan: bool,
    pub(crate) history: RequestHistory,
    activity: Activity,
    mirror: MirrorNeeds,
}

impl Cache {
    pub(super) fn new(settings: ReceiverSettings) -> Cache {
        Cache {
            settings,
            directories: Directories::default(),
            table: PageTable::default(),
            policy: None,
            follows_plan: false,
            activity: Activity::default(),
            history: RequestHistory::default(),
            mirror: MirrorNeeds::NoMirror,
        }
    }

    pub(crate) fn policy_kind(&self) -> PolicyKind {
        self.policy_for(self.directories.current.as_ref())
    }

    fn policy_for(&self, current: Option<&CurrentDirectory>) -> PolicyKind {
        let planned = current
            .filter(|_| self.follows_plan)
            .and_then(|current| PolicyKind::named(current.directory.root().policy()?));
        planned.unwrap_or(self.settings.policy)
    }

    /// The reserves that would pay for a page, if it may be missed.
    pub(super) fn reserve_levels(&self, object: ObjectKey, loss: &LossEstimate) -> Option<Levels> {
        let current = self.directories.current.as_ref().filter(|current| {
            // A fast link repeats the same symbols.
            !loss.is_clean()
                && current.packed_bytes > self.settings.cache_size
                && !current.page_rate.is_too_fast_to_decode()
        })?;
        let (number, sent) = current.airing_of(object)?;
        let cost =
            self.history.share(number, current.probability(number)) / current.frequency(number);
        loss.levels(
            (object.shape.source_symbols(), sent),
            object.shape.symbol_size() as f64,
            cost,
        )
    }

    /// Notes where the program on air stands.
    pub(crate) fn on_position(&mut self, edition: EditionId, position: AirTime) {
        let Directories {
            on_air, current, ..
        } = &mut self.directories;
        let before = on_air.filter(|on_air| on_air.edition == edition);
        let heard_since = before.map_or(position, |on_air| on_air.heard_since);
        *on_air = Some(OnAir {
            edition,
            position,
            heard_since,
        });
        if let Some(current) = current
            .as_mut()
            .filter(|current| current.edition() == edition)
        {
            let (then, now) = (current.now, current.now.max(position));
            current.now = now;
            if before.is_none() {
                self.move_deadlines(then);
            }
            self.table.expire(now);
        }
    }

    /// Whether an object's symbols could be of use. This is cheap enough to ask of every packet.
    pub(crate) fn listens_to(&self, object: ObjectKey) -> bool {
        let (next, tag) = (&self.directories.next, object.tag);
        match object.kind {
            Kind::Root => !next.has_root(tag),
            Kind::Shard => {
                self.directories.awaits_shard(tag)
                    || (self.directories.expect_another() && !next.has_provisional_shard(tag))
            }
            Kind::Page => self
                .table
                .get(tag)
                .is_none_or(|state| state.location.is_none() || state.patched.is_some()),
        }
    }

    /// Whether an object is on disk already, or belongs to no directory that is or may come in use.
    pub(super) fn is_obsolete(&self, object: ObjectKey) -> bool {
        let directories = &self.directories;
        let is_listed =
            directories.page(object.tag).is_some() || directories.awaits_shard(object.tag);
        !self.listens_to(object) || !(is_listed || directories.expect_another())
    }

    /// What would become of the object if it were complete now.
    pub(crate) fn interest(&mut self, object: ObjectKey) -> Interest {
        match object.kind {
            _ if !self.listens_to(object) => Interest::None,
            Kind::Shard if self.directories.awaits_shard(object.tag) => Interest::Demand,
            Kind::Root | Kind::Shard => Interest::Unlisted,
            Kind::Page if self.mirror.has(object.tag) => Interest::Demand,
            Kind::Page => self.interest_in_page(object.tag, object.shape.object_len()),
        }
    }

    pub(super) fn would_keep(&mut self, page: ObjectRef) -> bool {
        let is_patched = self
            .table
            .get(page.id.tag())
            .is_some_and(|state| state.patched.is_some());
        (is_patched || !self.table.has(page))
            && self.interest_in_page(page.id.tag(), page.len) != Interest::None
    }

    pub(crate) fn would_keep_patched(&mut self, page: ObjectRef) -> bool {
        !self.table.has(page) && self.has_room_for_patched(page) && self.would_keep(page)
    }

    pub(crate) fn has_room_for_patched(&self, page: ObjectRef) -> bool {
        self.table.patched_bytes() + u64::from(page.len) <= self.room_for_copies()
    }

    /// The room in the spool for each kind of copy of a page.
    pub(crate) fn room_for_copies(&self) -> u64 {
        self.settings.spool_size / 8
    }

    /// Whether the spool can keep these for the sake of an update.
    pub(super) fn has_room_for_old(&self, pages: &[ObjectRef]) -> bool {
        let more = pages
            .iter()
            .filter(|&&page| !self.table.needs(page))
            .map(|page| u64::from(page.len));
        self.table.needed_bytes() + more.sum::<u64>() <= self.settings.room_for_updates()
    }

    pub(super) fn is_for_mirror(&self, page: ObjectRef) -> bool {
        self.mirror.has(page.id.tag())
    }

    /// Whether the mirror has yet to see the directory in use.
    pub(super) fn awaits_mirror(&self) -> bool {
        self.mirror == MirrorNeeds::Undecided
    }

    /// Takes a page that has been put in the spool. If it is new, gives the requests that wait for it.
    ///
    /// The page as it was aired takes the place of a `patched` copy.
    pub(super) fn add(
        &mut self,
        page: ObjectRef,
        patched: Option<ContentId>,
    ) -> Option<BTreeSet<RequestId>> {
        let known = self.table.get(page.id.tag());
        if let Some(state) = known.filter(|state| state.location.is_some() || state.page != page) {
            let replaces = state.page == page && state.patched.is_some() && patched.is_none();
            if replaces || (patched.is_some() && state.patched.is_none()) {
                self.table.moves.push_back(PageMove {
                    page,
                    from: Location::Spool,
                    to: None,
                    demanded: false,
                    is_patched: true,
                });
            }
            if replaces {
                self.table.update(page, |state| {
                    (state.location, state.patched) = (Some(Location::Spool), None)
                });
            }
            return None;
        }
        let (waiting, arrival) = self.table.update(page, |state| {
            (state.location, state.provisional, state.patched) =
                (Some(Location::Spool), true, patched);
            (std::mem::take(&mut state.waiting), state.arrival())
        });
        if let Some((policy, current)) = self.policy.as_mut().zip(self.directories.current.as_ref())
            && (!self.directories.expect_another() || current.page(page.id.tag()).is_some())
        {
            policy.offer(page, arrival, current, &mut self.table);
            self.activity.on_written(page.len);
            let is_for_mirror = self.awaits_mirror();
            self.table
                .update(page, |state| state.provisional = is_for_mirror);
        }
        Some(waiting)
    }

    /// Tells the policy of a request for a pinned page, unless it `is_counted`. One that is in the spool is offered at once.
    pub(super) fn note_use(&mut self, page: ObjectRef, id: RequestId, is_counted: bool) {
        self.table
            .update(page, |state| state.last_use = state.last_use.max(Some(id)));
        if let Some((policy, current)) = self.policy.as_mut().zip(self.directories.current.as_ref())
            && !is_counted
            && policy.ask(page, current, |cache, number, air| {
                self.history.note(number, air.now);
                self.activity.on_request(current);
                cache.request(number, air)
            }) == Some(false)
            && self.table.has(page)
        {
            policy.offer(page, Arrival::Demand, current, &mut self.table);
        }
    }

    /// Keeps pages wanted until a little after the last that is missing has aired.
    pub(super) fn linger(&mut self, pages: &[ObjectRef]) {
        let missing = pages.iter().copied().filter(|&page| !self.table.has(page));
        let deadline = self
            .directories
            .current
            .as_ref()
            .map_or(AirTime(0), |current| current.linger_deadline(missing));
        for &page in pages {
            self.table.update(page, |state| {
                state.lingers_until = state.lingers_until.max(Some(deadline))
            });
        }
    }

    /// Takes a page that an earlier run left on disk.
    pub(crate) fn restore(&mut self, page: ObjectRef, location: Location) {
        let fits = location == Location::Cache
            && self.table.cached_bytes() + u64::from(page.len) <= self.settings.cache_size;
        self.table.update(page, |state| {
            (state.location, state.cached, state.provisional) = (Some(location), fits, !fits)
        });
    }

    /// The same for a copy that patches made, and that a directory vouches for.
    pub(crate) fn restore_patched(&mut self, page: ObjectRef, content: ContentId) {
        self.add(page, Some(content));
    }

    pub(super) fn keep_unfinished(&mut self, pages: &[ObjectRef], current: &CurrentDirectory) {
        let deadline = AirTime(current.cycle_length()) + current.cycle_length();
        for &page in pages.iter().filter(|&&page| current.number(page).is_some()) {
            self.table
                .update(page, |state| state.lingers_until = Some(deadline));
        }
    }

    /// Forgets a page that turned out to be damaged or gone.
    pub(crate) fn lose(&mut self, page: ObjectRef) {
        if let Some((policy, current)) = self.policy.as_mut().zip(self.directories.current.as_ref())
        {
            policy.ask(page, current, |cache, number, air| {
                cache.remove(number, air)
            });
        }
        self.table.remove(page);
    }

    /// A directory vouches for `page`. A file of its name and another length is a damaged copy.
    pub(super) fn drop_misfit(&mut self, page: ObjectRef) {
        if let Some(state) = self
            .table
            .get(page.id.tag())
            .filter(|state| state.page != page)
        {
            self.lose(state.page);
            // Whatever has pinned the copy keeps its entry, which must not keep out the page itself.
            self.table.update(page, |state| state.lingers_until = None);
            self.table.update(page, |state| state.page = page);
        }
    }

    /// Whether the cache holds all of this edition, so that no packet of it can be of use.
    pub(super) fn has_everything(&self, edition: EditionId) -> bool {
        let is_whole = |current: &CurrentDirectory| {
            current.edition() == edition && current.packed_bytes == self.table.cached_bytes()
        };
        self.directories.current.as_ref().is_some_and(is_whole)
            && self.table.patched_bytes() == 0
            && self.directories.awaited_bundles.is_empty()
            && self.directories.awaited_parts.is_empty()
            && self.mirror.are_met()
            && self.directories.next.directory.is_none()
    }

    /// Changes over to a directory. Its policy takes over the pages and the history of the last.
    pub(super) fn install(&mut self, mut current: CurrentDirectory) {
        let on_air = self
            .directories
            .on_air
            .filter(|on_air| on_air.edition == current.edition());
        current.now = on_air.map_or(AirTime(0), |on_air| on_air.position);
        if self.mirror != MirrorNeeds::NoMirror {
            self.mirror = MirrorNeeds::Undecided;
        }
        for page in self.table.on_disk() {
            self.drop_misfit(current.page(page.id.tag()).unwrap_or(page));
        }
        let before = self.directories.current.as_ref();
        current.start = self
            .history
            .end()
            .max(before.map_or(AirTime(0), |before| before.air().now));
        self.history
            .renumber(before.map(|before| &*before.directory), &current);
        let settings = ReceiverSettings {
            policy: self.policy_for(Some(&current)),
            ..self.settings
        };
        self.policy = Some(Policy::new(
            settings,
            &current,
            &self.history,
            &mut self.table,
        ));
        let before = self.directories.current.replace(current);
        self.move_deadlines(before.map_or(AirTime(0), |before| before.now));
    }

    /// Call it before any directory is given.
    pub(crate) fn attach_mirror(&mut self) {
        self.mirror = MirrorNeeds::Undecided;
    }

    /// Takes what the mirror lacks of a directory, and gives those of the pages that are on disk.
    pub(crate) fn want_for_mirror(
        &mut self,
        version: Version,
        mut pages: Vec<ObjectRef>,
    ) -> Vec<ObjectRef> {
        if self.directories.version() != Some(version) {
            return Vec::new();
        }
        self.mirror = MirrorNeeds::Pages(pages.iter().map(|page| page.id.tag()).collect());
        pages.retain(|&page| self.table.has(page));
        pages
    }

    /// Says whether the mirror lacked the page. The caller then hands it over.
    pub(crate) fn take_for_mirror(&mut self, page: ObjectRef) -> bool {
        self.directories.page(page.id.tag()) == Some(page) && self.mirror.take(page.id.tag())
    }

    /// Lets go of the pages that were kept until a directory, and the mirror, said if they were of use.
    pub(crate) fn release_provisional(&mut self) {
        if !self.awaits_mirror() {
            for page in self.table.select(|state| state.provisional) {
                self.table.update(page, |state| state.provisional = false);
            }
        }
    }

    /// After the clock has jumped from `then`, lingering pages keep the time that they had left.
    fn move_deadlines(&mut self, then: AirTime) {
        let Some(current) = &self.directories.current else {
            return;
        };
        for page in self.table.select(|state| state.lingers_until.is_some()) {
            let next_airing =
                (!self.table.has(page)).then(|| current.linger_deadline([page].into_iter()));
            let is_listed = current.page(page.id.tag()).is_some();
            self.table.update(page, |state| {
                let moved = state
                    .lingers_until
                    .map(|deadline| current.now + (deadline - then));
                state.lingers_until = moved.max(next_airing).filter(|_| is_listed);
            });
        }
    }

    fn interest_in_page(&mut self, tag: Tag, len: u32) -> Interest {
        match self.table.get(tag) {
            Some(state) if state.page.len == len => return Interest::Demand,
            Some(_) => return Interest::None,
            None => {}
        }
        let is_for_mirror = self.awaits_mirror();
        if let Some((policy, current)) = self.policy.as_mut().zip(self.directories.current.as_ref())
            && let Some(page) = current.page(tag)
        {
            policy.set_settling(
                self.table.awaited_bytes() == 0
                    && self.activity.is_idle(current, self.settings.cache_size)
                    && !(policy.relies_on_swapping() && self.activity.is_in_usual_pause(current)),
            );
            if page.len == len
                && policy.ask(page, current, |cache, number, air| {
                    cache.would_prefetch(number, air)
                }) == Some(true)
            {
                return Interest::Prefetch;
            } else if !is_for_mirror {
                return Interest::None;
            }
        }
        let free_cache = match self.mirror {
            MirrorNeeds::NoMirror => self
                .settings
                .cache_size
                .saturating_sub(self.table.cached_bytes()),
            _ => MOST_PROVISIONAL_LEN,
        };
        let free_spool = self
            .settings
            .room_for_requests()
            .saturating_sub(self.table.needed_bytes());
        let room = free_cache
            .clamp(LEAST_PROVISIONAL_LEN, MOST_PROVISIONAL_LEN)
            .min(free_spool);
        let fits = self.table.provisional_bytes() + u64::from(len) <= room;
        if fits && (is_for_mirror || self.directories.expect_another()) {
            Interest::Unlisted
        } else {
            Interest::None
        }
    }
}
