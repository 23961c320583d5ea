//! The complete directory in use, and when its pages air.

use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::directory::{Directory, EditionId, Place};
use bdisk_protocol::packet::{Kind, ObjectKey, SYMBOL_OVERHEAD};
use bdisk_protocol::{AirTime, BadObject, ObjectRef, PageNo, Rate, Secret, SitePath, Tag};
use bdisk_strategy::{Air, Broadcast, Listing, PageFacts};
use foldhash::HashMap;

/// How long after its next airing a page stays wanted for a request that is likely to come.
const LINGER_SECONDS: f64 = 10.0;
/// A symbol's packet has at least this besides its payload, with the headers of IPv4 and UDP.
const LEAST_OVERHEAD: usize = SYMBOL_OVERHEAD + 28;

/// What IPv6 and a seal may add to that.
const MORE_OVERHEAD: [usize; 4] = [0, 20, Secret::OVERHEAD, 20 + Secret::OVERHEAD];

pub(crate) struct CurrentDirectory {
    pub(crate) directory: Arc<Directory>,
    /// Stands in for a missing start page.
    pub(crate) listed: Vec<SitePath>,
    /// The size of all pages together.
    pub(crate) packed_bytes: u64,
    listing: Listing,
    numbers: HashMap<Tag, PageNo>,
    pub(crate) page_rate: Rate,
    /// 0 until a position of this edition has been heard.
    pub(crate) now: AirTime,
    /// Positions start anew in each edition, and a policy's time must not. This is its time at position 0.
    pub(crate) start: AirTime,
}

impl CurrentDirectory {
    pub(crate) fn new(directory: Directory) -> Result<CurrentDirectory, BadObject> {
        let (program, listed) = directory.program()?;
        let (mut numbers, mut pages) = (HashMap::default(), Vec::new());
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
        Ok(CurrentDirectory {
            directory: Arc::new(directory),
            listed,
            packed_bytes: listing.pages.iter().map(|page| page.size).sum(),
            listing,
            numbers,
            page_rate: program.page_rate,
            now: AirTime(0),
            start: AirTime(0),
        })
    }

    pub(crate) fn edition(&self) -> EditionId {
        self.directory.root().version().edition()
    }

    /// The page that the directory lists under this tag.
    pub(crate) fn page(&self, tag: Tag) -> Option<ObjectRef> {
        self.directory.page(*self.numbers.get(&tag)?)
    }

    pub(crate) fn pages(&self) -> impl Iterator<Item = ObjectRef> {
        self.numbers
            .values()
            .filter_map(|&number| self.directory.page(number))
    }

    /// Whether the object is a listed page, in no more symbols than one airing of it has room for.
    pub(crate) fn could_air(&self, ObjectKey { kind, tag, shape }: ObjectKey) -> bool {
        let least_air =
            u64::from(shape.source_symbols()) * (shape.symbol_size() + LEAST_OVERHEAD) as u64;
        let number = self.numbers.get(&tag).filter(|_| kind == Kind::Page);
        number.is_some_and(|&number| least_air <= self.listing.timetable.air_length(number))
            && self
                .page(tag)
                .is_some_and(|page| page.len == shape.object_len())
    }

    /// The number of a listed page, and the symbols in one airing of it.
    pub(crate) fn airing_of(&self, object: ObjectKey) -> Option<(PageNo, u32)> {
        let number = *self
            .numbers
            .get(&object.tag)
            .filter(|_| self.could_air(object))?;
        let air = self.listing.timetable.air_length(number);
        let packet_lens =
            MORE_OVERHEAD.map(|more| (object.shape.symbol_size() + LEAST_OVERHEAD + more) as u64);
        let packet_len = packet_lens
            .into_iter()
            .find(|&len| air.is_multiple_of(len))
            .unwrap_or(packet_lens[0]);
        Some((number, (air / packet_len) as u32))
    }

    /// A little after the last of the `missing` pages has aired.
    pub(crate) fn linger_deadline(&self, missing: impl Iterator<Item = ObjectRef>) -> AirTime {
        let ends = missing.filter_map(|page| {
            self.listing
                .timetable
                .next_end(self.number(page)?, self.now)
        });
        ends.max().unwrap_or(self.now) + (LINGER_SECONDS * self.page_rate.bytes_per_second()) as u64
    }

    /// Until a client that has listened `since` then has heard all of each page, if nothing is lost.
    pub(crate) fn time_until(&self, pages: &[ObjectRef], since: AirTime) -> Option<Duration> {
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

    pub(crate) fn cycle_length(&self) -> u64 {
        self.listing.timetable.cycle_length()
    }

    pub(crate) fn longest_period(&self, pages: &[ObjectRef]) -> Option<Duration> {
        let period = |&page| {
            let frequency = self.listing.timetable.frequency(self.number(page)?);
            Duration::try_from_secs_f64(frequency.recip() / self.page_rate.bytes_per_second()).ok()
        };
        pages.iter().filter_map(period).max()
    }

    pub(crate) fn number(&self, page: ObjectRef) -> Option<PageNo> {
        self.numbers
            .get(&page.id.tag())
            .copied()
            .filter(|&number| self.directory.page(number) == Some(page))
    }

    pub(crate) fn air(&self) -> Air<'_> {
        Air {
            broadcast: self,
            now: self.start + self.now.0,
        }
    }
}

impl Broadcast for CurrentDirectory {
    fn page_count(&self) -> usize {
        self.listing.page_count()
    }

    fn size(&self, page: PageNo) -> u64 {
        self.listing.size(page)
    }

    fn air_length(&self, page: PageNo) -> u64 {
        self.listing.air_length(page)
    }

    fn next_start(&self, page: PageNo, now: AirTime) -> AirTime {
        self.start + self.listing.next_start(page, AirTime(now - self.start)).0
    }

    fn frequency(&self, page: PageNo) -> f64 {
        self.listing.frequency(page)
    }

    fn probability(&self, page: PageNo) -> f64 {
        self.listing.probability(page)
    }

    fn parent(&self, page: PageNo) -> Option<PageNo> {
        self.listing.parent(page)
    }

    fn pieces(&self, page: PageNo) -> u32 {
        self.listing.pieces(page)
    }
}
