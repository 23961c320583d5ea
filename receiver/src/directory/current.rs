//! The complete directory in use, and when its pages air.

use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::directory::{Directory, EditionId, Place};
use bdisk_protocol::packet::{Kind, ObjectKey, SYMBOL_OVERHEAD};
use bdisk_protocol::{AirTime, BadObject, ObjectRef, PageNo, Rate, Secret, SitePath, Tag};
use bdisk_strategy::{Air, Broadcast, Listing, PageFacts};
use foldhash::HashMap;

/// A symbol's packet has at least this many bytes besides its payload, with the headers of IPv4 and UDP.
const MIN_OVERHEAD: usize = SYMBOL_OVERHEAD + 28;
/// What IPv6, encryption or both add to a packet.
const MORE_OVERHEAD: [usize; 4] = [0, 20, Secret::OVERHEAD, 20 + Secret::OVERHEAD];

/// Missed airings are counted one by one, so the work needs a bound.
const MAX_COUNTED_AIRINGS: u32 = 100;

/// A page that has yet to come.
pub(crate) struct MissingPage {
    pub(crate) page: ObjectRef,
    /// Since when a reader has waited for it, on the policy's clock.
    pub(crate) awaited_since: Option<AirTime>,
}

/// When some missing pages are expected.
#[derive(Clone, Copy)]
pub(crate) struct Outlook {
    pub(crate) remaining: Duration,
    /// The most airings that one of the pages has had in vain while a reader waited.
    pub(crate) missed_airings: u32,
}

/// The complete directory in use, with its timetable and the position on air.
///
/// Time here is *air time*: the bytes of pages sent since the edition began.
pub struct CurrentDirectory {
    directory: Arc<Directory>,
    listed: Vec<SitePath>,
    packed_bytes: u64,
    listing: Listing,
    numbers: HashMap<Tag, PageNo>,
    page_rate: Rate,
    /// The position on air. It is 0 until a packet of this edition has been heard.
    now: AirTime,
    /// Positions start anew in each edition, and a policy's clock must not. This is the policy's time at position 0.
    policy_start: AirTime,
}

impl CurrentDirectory {
    pub(crate) fn new(
        directory: Directory,
        policy_start: AirTime,
    ) -> Result<CurrentDirectory, BadObject> {
        let (program, listed) = directory.program()?;
        let mut numbers = HashMap::default();
        let mut pages = Vec::new();
        for (number, plan) in (0..).map(PageNo).zip(&program.pages) {
            let page = directory.page(number);
            if let Some(page) = page {
                numbers.insert(page.id.tag(), number);
            }
            pages.push(PageFacts {
                size: page.map_or(0, |page| page.len.into()),
                probability: plan.weight.share(),
                parent: plan.parent,
                siblings: 0,
            });
        }
        for pieces in directory.places().map(Place::pages) {
            if pieces.len() > 1 {
                for piece in pieces {
                    pages[piece.index()].siblings = pieces.len() as u32 - 1;
                }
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
            policy_start,
        })
    }

    /// The directory itself.
    pub fn directory(&self) -> &Arc<Directory> {
        &self.directory
    }

    /// The files to list in place of a missing front page.
    pub fn listed(&self) -> &[SitePath] {
        &self.listed
    }

    /// The size of all pages together.
    pub fn packed_bytes(&self) -> u64 {
        self.packed_bytes
    }

    /// The rate at which pages air.
    pub fn page_rate(&self) -> Rate {
        self.page_rate
    }

    /// All its pages, in no order.
    pub fn pages(&self) -> impl Iterator<Item = ObjectRef> {
        let numbers = self.numbers.values();
        numbers.filter_map(|&number| self.directory.page(number))
    }

    /// Whether the object is a listed page, in no more symbols than one airing of it has room for.
    pub fn could_air(&self, ObjectKey { kind, tag, shape }: ObjectKey) -> bool {
        let Some(&number) = self.numbers.get(&tag) else {
            return false;
        };
        let packet_len = (shape.symbol_size() + MIN_OVERHEAD) as u64;
        let min_air = u64::from(shape.source_symbols()) * packet_len;
        kind == Kind::Page
            && min_air <= self.listing.timetable.air_length(number)
            && self
                .page(tag)
                .is_some_and(|page| page.len == shape.object_len())
    }

    /// The time between two airings of the rarest of `pages`.
    pub fn longest_period(&self, pages: &[ObjectRef]) -> Option<Duration> {
        let period = |&page| {
            let frequency = self.listing.timetable.frequency(self.number(page)?);
            self.duration_of(frequency.recip())
        };
        pages.iter().filter_map(period).max()
    }

    pub(crate) fn edition(&self) -> EditionId {
        self.directory.root().version().edition()
    }

    pub(crate) fn now(&self) -> AirTime {
        self.now
    }

    /// Packets may come out of order, and the position never goes back.
    pub(super) fn advance_to(&mut self, position: AirTime) {
        self.now = self.now.max(position);
    }

    /// The page that the directory lists under this tag.
    pub(crate) fn page(&self, tag: Tag) -> Option<ObjectRef> {
        self.directory.page(*self.numbers.get(&tag)?)
    }

    /// The page's number, if the directory lists it.
    pub(crate) fn number(&self, page: ObjectRef) -> Option<PageNo> {
        let number = self.numbers.get(&page.id.tag()).copied();
        number.filter(|&number| self.directory.page(number) == Some(page))
    }

    /// The number of the listed page that `object` is, and how many symbols one airing of it has.
    pub(crate) fn airing_of(&self, object: ObjectKey) -> Option<(PageNo, u32)> {
        if !self.could_air(object) {
            return None;
        }
        let number = *self.numbers.get(&object.tag)?;
        let air = self.listing.timetable.air_length(number);
        // The directory does not say how long the packets are. The length that divides the airing is the one.
        let packet_lens =
            MORE_OVERHEAD.map(|more| (object.shape.symbol_size() + MIN_OVERHEAD + more) as u64);
        let packet_len = packet_lens.into_iter().find(|&len| air.is_multiple_of(len));
        Some((number, (air / packet_len.unwrap_or(packet_lens[0])) as u32))
    }

    /// The position at which the page's next airing ends.
    pub(crate) fn next_end(&self, page: ObjectRef) -> Option<AirTime> {
        self.listing
            .timetable
            .next_end(self.number(page)?, self.now)
    }

    /// When a receiver that has listened from `heard_since` will have all the `missing` pages.
    pub(crate) fn outlook(
        &self,
        missing: impl Iterator<Item = MissingPage>,
        heard_since: AirTime,
    ) -> Option<Outlook> {
        let timetable = &self.listing.timetable;
        let mut last = self.now;
        let mut most_missed = 0;
        for MissingPage {
            page,
            awaited_since,
        } in missing
        {
            let number = self.number(page)?;
            let mut end = timetable.next_end(number, self.now)?;
            // A receiver that has tuned in during this airing needs the start of the next one too.
            let unheard = (heard_since + timetable.air_length(number)) - end;
            if unheard > 0 {
                end = timetable.next_start(number, end)? + unheard;
            }
            if let Some(since) = awaited_since {
                let since = heard_since.max(AirTime(since - self.policy_start));
                let missed = self.airings_since(number, since);
                // After one airing that fell short, the next mostly makes up for it. After more, expect as many again.
                if missed > 1 {
                    end = end + (f64::from(missed - 1) / timetable.frequency(number)) as u64;
                }
                most_missed = most_missed.max(missed);
            }
            last = last.max(end);
        }
        Some(Outlook {
            remaining: self.duration_of((last - self.now) as f64)?,
            missed_airings: most_missed,
        })
    }

    /// How many airings of a page have begun at `since` or later, and are over.
    fn airings_since(&self, page: PageNo, since: AirTime) -> u32 {
        let timetable = &self.listing.timetable;
        let mut count = 0;
        let mut from = since;
        while count < MAX_COUNTED_AIRINGS
            && let Some(start) = timetable.next_start(page, from)
            && start + timetable.air_length(page) <= self.now
        {
            count += 1;
            from = start + 1;
        }
        count
    }

    pub(crate) fn cycle_length(&self) -> u64 {
        self.listing.timetable.cycle_length()
    }

    /// The broadcast and the time, as a cache policy takes them.
    pub(crate) fn air(&self) -> Air<'_> {
        Air {
            broadcast: self,
            now: self.policy_start + self.now.0,
        }
    }

    fn duration_of(&self, air_bytes: f64) -> Option<Duration> {
        Duration::try_from_secs_f64(air_bytes / self.page_rate.bytes_per_second()).ok()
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
        let position = AirTime(now - self.policy_start);
        self.policy_start + self.listing.next_start(page, position).0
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
