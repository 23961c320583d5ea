//! A complete directory, and the cache that follows its program.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::directory::{Directory, Edition, Place};
use bdisk_protocol::{AirTime, BadObject, ObjectRef, PageNo, Rate, SitePath, Tag};
use bdisk_strategy::{Air, Arrival, Cache, FreeRoom, Listing, PageFacts};

use super::DeskSettings;
use super::holdings::Holdings;

/// How long after its next airing a page stays wanted for a request that is likely to come.
const LINGER_SECONDS: f64 = 10.0;

pub(super) struct Shelf {
    pub(super) directory: Arc<Directory>,
    /// Stands in for a missing start page.
    pub(super) listed: Arc<[SitePath]>,
    /// The size of all pages together.
    pub(super) packed_bytes: u64,
    listing: Listing,
    numbers: HashMap<Tag, PageNo>,
    pub(super) page_rate: Rate,
    cache: Cache,
    /// 0 until a position of this edition has been heard.
    pub(super) now: AirTime,
}

impl Shelf {
    pub(super) fn new(directory: Directory, settings: DeskSettings) -> Result<Shelf, BadObject> {
        let (program, listed) = directory.program()?;
        let (mut numbers, mut pages) = (HashMap::new(), Vec::new());
        for (number, plan) in (0..).map(PageNo).zip(&program.pages) {
            let page = directory.page(number);
            numbers.extend(page.map(|page| (page.id.tag(), number)));
            pages.push(PageFacts {
                size: page.map_or(0, |page| page.len.into()),
                probability: plan.weight.share(),
                parent: plan.parent,
                siblings: 0,
            });
        }
        for pieces in directory
            .places()
            .map(Place::pages)
            .filter(|pages| pages.len() > 1)
        {
            for piece in pieces {
                pages[piece.index()].siblings = pieces.len() as u32 - 1;
            }
        }
        let listing = Listing {
            timetable: program.timetable()?,
            pages,
        };
        let policy = settings.policy.build(settings.cache_size, &listing);
        let cache = Cache::new(policy, settings.cache_size, FreeRoom::Fill, &listing);
        Ok(Shelf {
            directory: Arc::new(directory),
            listed: listed.into(),
            packed_bytes: listing.pages.iter().map(|page| page.size).sum(),
            listing,
            numbers,
            page_rate: program.page_rate,
            cache,
            now: AirTime(0),
        })
    }

    pub(super) fn edition(&self) -> Edition {
        self.directory.root().version().edition()
    }

    /// The page that the directory lists under this tag.
    pub(super) fn page(&self, tag: Tag) -> Option<ObjectRef> {
        self.directory.page(*self.numbers.get(&tag)?)
    }

    pub(super) fn would_prefetch(&mut self, page: ObjectRef) -> bool {
        self.with_cache(page, |cache, number, air| cache.would_prefetch(number, air))
            .unwrap_or(false)
    }

    /// Tells the policy of a request. A page that happens to be in the spool is offered at once.
    pub(super) fn request(&mut self, page: ObjectRef, holdings: &mut Holdings) {
        let hit = self.with_cache(page, |cache, number, air| cache.request(number, air));
        if hit == Some(false) && holdings.room(page.id.tag()).is_some() {
            self.offer(page, Arrival::Demand, holdings);
        }
    }

    /// Offers the cache a page that is on disk.
    pub(super) fn offer(&mut self, page: ObjectRef, arrival: Arrival, holdings: &mut Holdings) {
        let Some(evicted) = self
            .with_cache(page, |cache, number, air| cache.offer(number, arrival, air))
            .flatten()
        else {
            return;
        };
        for evicted in evicted
            .into_iter()
            .filter_map(|number| self.directory.page(number))
        {
            holdings.update(evicted, |holding| holding.cached = false);
        }
        holdings.update(page, |holding| holding.cached = true);
    }

    pub(super) fn remove(&mut self, page: ObjectRef) {
        self.with_cache(page, |cache, number, air| cache.remove(number, air));
    }

    /// Fills the new cache from the pages on disk. Those that it does not take are left loose.
    pub(super) fn take_over(&mut self, holdings: &mut Holdings) {
        let on_disk = holdings.select(|holding| holding.room.is_some());
        for &page in &on_disk {
            let was_used = holdings
                .get(page.id.tag())
                .is_some_and(|holding| holding.last_use.is_some());
            self.with_cache(page, |cache, number, air| {
                if was_used {
                    cache.request(number, air);
                    cache.offer(number, Arrival::Demand, air);
                } else {
                    cache.keep_as_spare(number, air);
                }
            });
        }
        let (taken, left): (Vec<_>, Vec<_>) = on_disk.into_iter().partition(|&page| {
            self.with_cache(page, |cache, number, _| cache.contains(number)) == Some(true)
        });
        for page in left {
            holdings.update(page, |holding| {
                (holding.cached, holding.loose) = (false, true)
            });
        }
        for page in taken {
            holdings.update(page, |holding| holding.cached = true);
        }
    }

    /// A little after the last of the `missing` pages has aired.
    pub(super) fn linger_deadline(&self, missing: impl Iterator<Item = ObjectRef>) -> AirTime {
        let ends = missing.filter_map(|page| {
            self.listing
                .timetable
                .next_end(self.number(page)?, self.now)
        });
        ends.max().unwrap_or(self.now) + (LINGER_SECONDS * self.page_rate.bytes_per_second()) as u64
    }

    /// Until a client that has listened `since` then has heard all of each page, if nothing is lost.
    pub(super) fn time_until(&self, pages: &[ObjectRef], since: AirTime) -> Option<Duration> {
        let timetable = &self.listing.timetable;
        let mut last = self.now;
        for &page in pages {
            let number = self.number(page)?;
            let end = timetable.next_end(number, self.now)?;
            last = last.max(match (since + timetable.air_length(number)) - end {
                0 => end,
                missed => timetable.next_start(number, end)? + missed,
            });
        }
        Duration::try_from_secs_f64((last - self.now) as f64 / self.page_rate.bytes_per_second())
            .ok()
    }

    pub(super) fn cycle_length(&self) -> u64 {
        self.listing.timetable.cycle_length()
    }

    pub(super) fn period(&self, page: ObjectRef) -> Option<Duration> {
        let frequency = self.listing.timetable.frequency(self.number(page)?);
        Duration::try_from_secs_f64(frequency.recip() / self.page_rate.bytes_per_second()).ok()
    }

    fn number(&self, page: ObjectRef) -> Option<PageNo> {
        self.numbers
            .get(&page.id.tag())
            .copied()
            .filter(|&number| self.directory.page(number) == Some(page))
    }

    fn with_cache<T>(
        &mut self,
        page: ObjectRef,
        act: impl FnOnce(&mut Cache, PageNo, Air) -> T,
    ) -> Option<T> {
        let number = self.number(page)?;
        Some(act(
            &mut self.cache,
            number,
            Air {
                broadcast: &self.listing,
                now: self.now,
            },
        ))
    }
}
