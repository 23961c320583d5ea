//! The client's logic, as one state machine with no socket, file, thread or clock.
//!
//! Packets pass `parse`, `tune` and `assemble`. Whole objects go to `directory`, `patches` or `cache`, and
//! `requests` are answered from those two and from `stale`.

mod assemble;
mod availability;
mod cache;
mod directory;
mod event;
mod extent;
mod loss;
mod parse;
mod patches;
mod requests;
mod reserve;
mod signal;
mod stale;
mod tune;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::directory::{Directory, Root, Version};
use bdisk_protocol::packet::{Body, Header, Kind, ObjectKey, Symbol};
use bdisk_protocol::page::ContentId;
use bdisk_protocol::{ObjectId, ObjectRef, PublicKey, SitePath, Tag};

pub(crate) use assemble::Assembler;
use assemble::Judge;
pub use assemble::{Interest, SymbolStore};
pub(crate) use availability::Availability;
use cache::Cache;
pub(crate) use cache::{Location, RequestHistory};
pub use cache::{PageMove, ReceiverSettings, RequestId};
use directory::CurrentDirectory;
pub(crate) use directory::{Directories, Saved};
pub use event::{Event, Rejected};
pub(crate) use extent::{ByteRange, Extent, Wanted};
pub(crate) use loss::LossCounter;
pub(crate) use parse::{Parsed, parse};
use patches::Patches;
pub use patches::Rebuild;
pub use requests::Answer;
use requests::Requests;
pub(crate) use requests::WaitEstimate;
use reserve::{Levels, LossEstimate};
use signal::Signal;
pub(crate) use stale::MOST_SUPERSEDED;
use stale::StaleFiles;
pub(crate) use tune::Tuner;

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// What came of an [`Event::Decode`].
pub enum Decoded {
    /// The symbols did not suffice.
    TooFew,
    /// The caller has no time for it.
    Skipped,
    /// A root, a shard or a bundle of patches.
    Directory(Vec<u8>),
    /// A page. Hash it, and call [`Receiver::handle_page`].
    Page,
}

/// Takes packets, requests and the time, and says what to decode, store, remove and answer.
///
/// A page goes through [`handle_symbols`](Self::handle_symbols), [`handle_decoded`](Self::handle_decoded),
/// [`handle_page`](Self::handle_page) and [`handle_stored`](Self::handle_stored). The caller does the
/// slow work in between, on any thread. After each call, drain [`poll_event`](Self::poll_event).
pub struct Receiver<S> {
    /// The symbols of partial objects.
    pub symbols: S,
    pub(crate) tuner: Tuner,
    pub(crate) signal: Signal,
    assembler: Assembler,
    /// Pages that are decoded and not yet stored, whose symbols are passed over.
    being_stored: Vec<ObjectKey>,
    pub(crate) cache: Cache,
    pub(crate) stale: StaleFiles,
    pub(crate) patches: Patches,
    pub(crate) requests: Requests,
    events: VecDeque<Event>,
    swept: Duration,
}

impl<S: SymbolStore> Receiver<S> {
    /// A receiver that has heard nothing. With no `trusted` key, it takes the first that it hears.
    pub fn new(settings: ReceiverSettings, trusted: &[PublicKey], symbols: S) -> Receiver<S> {
        Receiver {
            symbols,
            tuner: Tuner::new(trusted),
            signal: Signal::default(),
            assembler: Assembler::new(settings.spool_size),
            being_stored: Vec::new(),
            cache: Cache::new(settings),
            stale: StaleFiles::default(),
            patches: Patches::default(),
            requests: Requests::default(),
            events: VecDeque::new(),
            swept: Duration::ZERO,
        }
    }

    /// Takes a beacon whose signature has been checked.
    pub fn handle_beacon(&mut self, header: Header, key: PublicKey, version: Version) {
        match self.tuner.on_beacon(header, key, version) {
            Ok(()) => drop(self.tune(header, 1)),
            Err(rejected) => self.reject(rejected),
        }
    }

    /// Takes symbols of one object from packets that follow one another, with the header of the last.
    pub fn handle_symbols<'a>(
        &mut self,
        last: Header,
        object: ObjectKey,
        symbols: impl ExactSizeIterator<Item = S::Symbol<'a>> + Clone,
    ) {
        if symbols.len() == 0 || !self.tune(last, symbols.len() as u32) {
            return;
        }
        let mut taken = 0;
        while taken < symbols.len() && self.collects(object) {
            let room @ 1.. = self.assembler.room_for(object) as usize else {
                return;
            };
            let new = self
                .symbols
                .add(object, symbols.clone().skip(taken).take(room));
            taken += room;
            let judge = &mut (&mut self.cache, &self.tuner.loss);
            if new > 0 && self.assembler.add(object, new, &mut self.symbols, judge) {
                self.events.push_back(Event::Decode(object));
            }
        }
    }

    /// Takes the outcome of an [`Event::Decode`].
    pub fn handle_decoded(&mut self, object: ObjectKey, decoded: Decoded) {
        match decoded {
            Decoded::TooFew if self.assembler.tries_again(object) => {
                return self.events.push_back(Event::Decode(object));
            }
            Decoded::TooFew => return,
            Decoded::Skipped => {}
            Decoded::Page => {
                self.being_stored.push(object);
                // The cache may not keep the page for long.
                return self.assembler.keep_reserve(
                    object,
                    &mut self.symbols,
                    &(&mut self.cache, &self.tuner.loss),
                );
            }
            Decoded::Directory(bytes) => {
                let added = self.add_directory_object(object.kind, object.tag, bytes);
                added.unwrap_or_else(|rejected| self.reject(rejected));
            }
        }
        self.assembler.forget(object, &mut self.symbols);
    }

    /// Takes the hash of a decoded page. Says whether to put the page in the spool, and then to
    /// call [`Receiver::handle_stored`].
    pub fn handle_page(&mut self, object: ObjectKey, page: ObjectRef) -> bool {
        let is_sound = page.id.tag() == object.tag;
        if !is_sound {
            self.assembler.forget(object, &mut self.symbols);
            self.reject(Rejected::Hash);
        }
        let is_kept = is_sound && self.cache.would_keep(page);
        self.being_stored
            .retain(|&other| other != object || is_kept);
        is_kept
    }

    /// Takes word that a page is in the spool, or that there was no room for it.
    pub fn handle_stored(&mut self, page: ObjectRef, is_stored: bool) {
        self.being_stored
            .retain(|object| object.tag != page.id.tag());
        if !is_stored {
            self.requests.refuse(page, &mut self.cache);
        } else {
            self.add_page(page, None);
        }
    }

    /// Says whether to put a page that patches have made in the spool.
    pub fn keeps_rebuilt(&mut self, rebuild: &Rebuild) -> bool {
        self.cache.would_keep_patched(rebuild.page)
    }

    /// Takes the end of an [`Event::Rebuild`].
    pub fn handle_rebuilt(&mut self, rebuild: &Rebuild, is_stored: bool) {
        if is_stored {
            self.add_page(rebuild.page, Some(rebuild.content));
        }
        self.patches.on_rebuilt(rebuild.page);
    }

    /// Asks for a whole file. If the answer is there at once, the request is a hit.
    pub fn handle_request(&mut self, path: SitePath) -> RequestId {
        self.request(Wanted::new(path, Extent::Whole))
    }

    /// Ends a request. What it embeds, and what it still lacked, stays wanted for a while.
    pub fn close_request(&mut self, id: RequestId) {
        self.requests.close(id, &mut self.cache);
    }

    /// Takes the time since any fixed instant. Call it now and then, in silence too.
    pub fn handle_time(&mut self, now: Duration) {
        self.events.extend(self.signal.update(now, &mut self.cache));
        self.stale.on_time(now, &mut self.cache);
        if now - self.swept > SWEEP_INTERVAL {
            self.swept = now;
            self.forget_obsolete();
            self.assembler
                .sweep(&mut self.symbols, |object| self.cache.interest(object));
        }
    }

    /// The next thing to do. Changes on disk come before the answers that rest on them.
    pub fn poll_event(&mut self) -> Option<Event> {
        if let Some(rebuild) = self.patches.next(&mut self.cache) {
            self.events.push_back(Event::Rebuild(rebuild));
        }
        (self.tuner.take_newly_trusted().map(Event::KeyTrusted))
            .or_else(|| self.cache.table.moves.pop_front().map(Event::Move))
            .or_else(|| {
                self.requests
                    .answers
                    .pop_front()
                    .map(|(id, answer)| Event::Answer(id, answer))
            })
            .or_else(|| self.events.pop_front())
    }

    /// How many more symbols could complete the object, unless they would be passed over.
    pub fn lacking(&mut self, object: ObjectKey) -> Option<u32> {
        self.collects(object)
            .then(|| self.assembler.room_for(object))
    }

    /// For a caller that is behind: leaves a page that the mirror takes, and no request needs, to be cached at its
    /// next airing. Writing it twice now would lose packets. Says whether it is such a page.
    pub(crate) fn put_off(&mut self, page: ObjectRef) -> bool {
        let can_wait = self.cache.is_for_mirror(page) && !self.cache.table.needs(page);
        if can_wait {
            self.handle_stored(page, false);
        }
        can_wait
    }

    pub(crate) fn directories(&self) -> &Directories {
        &self.cache.directories
    }

    pub(crate) fn request(&mut self, wanted: Wanted) -> RequestId {
        self.requests.open(wanted, &mut self.cache, &self.stale)
    }

    pub(crate) fn estimate(&self, id: RequestId, with_embeds: bool) -> WaitEstimate {
        self.requests
            .estimate(id, with_embeds, &self.cache, &self.stale)
    }

    /// Takes the directories of an earlier run, after its pages.
    ///
    /// The `unfinished` pages were in the spool. They stay a while, for whoever was fetching them.
    pub(crate) fn restore(
        &mut self,
        saved: Saved,
        unfinished: &[ObjectRef],
    ) -> Result<(), Rejected> {
        self.tuner.floor = saved.floor;
        let Some(directory) = self
            .cache
            .directories
            .next
            .restore(saved.floor, saved.current)?
        else {
            return Ok(());
        };
        let current = CurrentDirectory::new(directory)?;
        self.cache.keep_unfinished(unfinished, &current);
        self.install(current, saved.superseded);
        Ok(())
    }

    /// Whether losing `page` in a power cut would lose a file that an import is replacing.
    pub(crate) fn must_sync(&self, page: ObjectRef) -> bool {
        self.patches.is_importing && self.stale.stand_in_for(page)
    }

    /// Takes word that a page is in the spool: as it was aired, or as a copy that was `patched` together.
    pub(crate) fn add_page(&mut self, page: ObjectRef, patched: Option<ContentId>) {
        if let Some(waiting) = self.cache.add(page, patched) {
            self.stale.on_page(page, &mut self.cache);
            self.requests.on_page(waiting, &mut self.cache);
        }
    }

    /// Takes an awaited part of the catalogue or bundle of patches, and gives anything else back.
    fn take_part_or_bundle(
        &mut self,
        tag: Tag,
        bytes: Vec<u8>,
    ) -> Result<Option<Vec<u8>>, Rejected> {
        let directories = &mut self.cache.directories;
        let is_these_bytes = |&bundle: &ObjectRef| bundle == ObjectRef::of(&bytes);
        if let Some(part) = directories.take_part(tag, &bytes) {
            self.events.push_back(Event::CataloguePart(part, bytes));
        } else if directories
            .awaited_bundles
            .get(&tag)
            .is_some_and(is_these_bytes)
        {
            self.patches.on_bundle(tag, bytes, &mut self.cache)?;
        } else {
            return Ok(Some(bytes));
        }
        Ok(None)
    }

    pub(crate) fn add_directory_object(
        &mut self,
        kind: Kind,
        tag: Tag,
        bytes: Vec<u8>,
    ) -> Result<(), Rejected> {
        if ObjectId::of(&bytes).tag() != tag {
            return Err(Rejected::Hash);
        } else if kind == Kind::Root {
            let root = Root::verify(bytes)?;
            let version = root.version();
            self.tuner.admit(root.key())?;
            self.cache.directories.on_root(root)?;
            self.cache.directories.await_catalogue();
            self.tuner.announce(version);
            if self.directories().current.is_none() {
                self.requests.resolve_anew(&mut self.cache, &self.stale);
            }
        } else if let Some(shard) = self.take_part_or_bundle(tag, bytes)? {
            self.cache.directories.next.on_shard(shard)?;
        } else {
            return Ok(());
        }
        let Some(directory) = self.cache.directories.next.take_complete() else {
            self.requests.resolve_unknown(&mut self.cache, &self.stale);
            return Ok(());
        };
        let before = self.directories().complete().cloned();
        let superseded = before.into_iter().chain(self.stale.directories()).collect();
        let current = CurrentDirectory::new(directory)?;
        self.events
            .push_back(Event::DirectoryChanged(current.directory.clone()));
        self.install(current, superseded);
        self.forget_obsolete();
        // The caller may have put them off, as no directory listed them.
        self.events
            .extend(self.assembler.pages_being_decoded().map(Event::Decode));
        let mut early: Vec<_> = self
            .cache
            .directories
            .next
            .take_provisional()
            .into_iter()
            .collect();
        early.sort_unstable();
        for (tag, bytes) in early {
            self.take_part_or_bundle(tag, bytes)?;
        }
        Ok(())
    }

    /// Provisional pages go only at the end, when waiting requests have claimed theirs.
    fn install(&mut self, current: CurrentDirectory, superseded: Vec<Arc<Directory>>) {
        let directory = current.directory.clone();
        self.cache.install(current);
        self.stale.find(superseded, &mut self.cache);
        self.patches.on_directory(&directory, &mut self.cache);
        self.requests.resolve_anew(&mut self.cache, &self.stale);
        self.cache.release_provisional();
    }

    /// Says whether `count` packets come from the trusted server, and follows its clock if so.
    fn tune(&mut self, last: Header, count: u32) -> bool {
        if !self.tuner.on_packets(last, count) {
            (0..count).for_each(|_| self.reject(Rejected::Channel));
            return false;
        }
        self.signal.on_packet(last.edition);
        if self.tuner.believes_position(last) {
            self.cache.on_position(last.edition, last.position);
        }
        true
    }

    fn collects(&mut self, object: ObjectKey) -> bool {
        match &self.directories().current {
            _ if self.being_stored.contains(&object) => false,
            // On a fast link an airing is over too soon for a request to come in the middle of it.
            Some(current) if current.page_rate.is_too_fast_to_decode() => {
                self.cache.interest(object) != Interest::None
            }
            _ => self.cache.listens_to(object) || self.lacks_reserve(object),
        }
    }

    /// A page on disk needs one too, since it may be evicted and asked for before it airs again.
    fn lacks_reserve(&self, object: ObjectKey) -> bool {
        let levels = self.cache.reserve_levels(object, &self.tuner.loss);
        levels.is_some_and(|[.., most]| {
            self.assembler.lacking(object) + most.symbols > object.shape.source_symbols()
        })
    }

    /// Every update leaves stray symbols behind, which would otherwise stay until memory runs short.
    fn forget_obsolete(&mut self) {
        self.assembler.forget_all(&mut self.symbols, |object| {
            self.cache.is_obsolete(object)
                && self
                    .cache
                    .reserve_levels(object, &self.tuner.loss)
                    .is_none()
        });
    }

    fn reject(&mut self, rejected: Rejected) {
        self.events.push_back(Event::Rejected(rejected));
    }
}

impl Judge for (&mut Cache, &LossEstimate) {
    fn interest(&mut self, object: ObjectKey) -> Interest {
        self.0.interest(object)
    }

    fn reserve_levels(&self, object: ObjectKey) -> Option<Levels> {
        self.0.reserve_levels(object, self.1)
    }
}

impl<S: for<'a> SymbolStore<Symbol<'a> = Symbol<'a>>> Receiver<S> {
    /// Takes real packets, each run of one object's symbols at once.
    pub(crate) fn handle_packets(&mut self, packets: &[Parsed]) {
        let mut symbols = Vec::with_capacity(packets.len());
        for run in packets.chunk_by(parse::is_next_in_run) {
            match &run[run.len() - 1] {
                Ok((header, Body::Symbol(last))) => {
                    symbols.splice(.., run.iter().filter_map(parse::symbol_of));
                    self.handle_symbols(*header, last.object, symbols.iter().copied());
                }
                Ok((header, Body::Beacon(beacon))) => {
                    self.handle_beacon(*header, beacon.key, beacon.version)
                }
                Err(rejected) => self.reject(rejected.clone()),
            }
        }
    }
}

#[cfg(test)]
mod tests;
