//! A client that listens to a carousel in virtual time. Only the pages' bytes are left out.

use std::sync::Arc;

use bdisk_client::{Assembler, Desk, DeskSettings, Pile};
use bdisk_protocol::AirTime;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_server::{Burst, Carousel, Edition, Run};

use super::link::Link;

/// As often as the live client, at 256 kbit/s.
const STEPS_PER_SWEEP: u64 = 256;

struct NoSymbols;

impl Pile for NoSymbols {
    fn spill(&mut self, _: ObjectKey) -> bool {
        true
    }

    fn discard(&mut self, _: ObjectKey) {}
}

/// Packets that have been sent and have not yet reached the client.
pub(super) struct InFlight {
    run: Run,
    position: AirTime,
}

pub(super) struct Receiver<'a> {
    edition: &'a Edition,
    carousel: Carousel,
    link: Link,
    assembler: Assembler,
    pub(super) desk: Desk,
    /// What is left of the carousel's last run.
    rest: Option<Run>,
    joined_at: u64,
    has_beacon: bool,
    steps: u64,
}

impl<'a> Receiver<'a> {
    /// A cold client that joins when `phase`, from 0 to 1, of the first cycle has gone by.
    pub(super) fn new(
        edition: &'a Arc<Edition>,
        settings: DeskSettings,
        link: Link,
        phase: f64,
    ) -> Receiver<'a> {
        let mut carousel = Carousel::new(edition.clone());
        let joined_at = (phase * edition.cycle_link_bytes()) as u64;
        while carousel.sent() < joined_at {
            carousel.next_burst(joined_at - carousel.sent(), u32::MAX);
        }
        Receiver {
            joined_at: carousel.sent(),
            assembler: Assembler::new(settings.spool_size),
            desk: Desk::new(settings),
            rest: None,
            has_beacon: false,
            steps: 0,
            edition,
            carousel,
            link,
        }
    }

    /// The link's bytes since the client joined.
    pub(super) fn elapsed(&self) -> u64 {
        self.carousel.sent() - self.unsent() - self.joined_at
    }

    /// Lets time pass up to the next packet that could complete an object, or less.
    pub(super) fn advance(&mut self) -> InFlight {
        let mut run = loop {
            match self.rest.take().map_or_else(
                || self.carousel.next_burst(u64::MAX, u32::MAX),
                Burst::Symbols,
            ) {
                Burst::Beacon => self.has_beacon |= self.link.pass(1) == 1,
                Burst::Symbols(run) => break run,
            }
        };
        let lacking = self.assembler.lacking(run.key).max(1);
        if lacking < run.count && self.desk.listens_to(run.key) {
            self.rest = Some(run.split_off(lacking));
        }
        InFlight {
            run,
            position: AirTime(self.carousel.position().0 - self.unsent()),
        }
    }

    pub(super) fn hear(&mut self, InFlight { run, position }: InFlight) {
        let (arrived, desk) = (self.link.pass(run.count), &mut self.desk);
        if arrived > 0 && self.has_beacon {
            desk.on_position(self.edition.version().edition(), position);
        }
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_PER_SWEEP) {
            self.assembler
                .sweep(&mut NoSymbols, |object| desk.interest(object));
        }
        // A page that left the cache during this run is caught up with at its next.
        let arrived = arrived.min(self.assembler.lacking(run.key).max(1));
        if arrived > 0
            && desk.listens_to(run.key)
            && self
                .assembler
                .add(run.key, arrived, &mut NoSymbols, |object| {
                    desk.interest(object)
                })
            && self.link.decodes()
        {
            self.assembler.forget(run.key, &mut NoSymbols);
            match self
                .edition
                .directory_object(run.key.tag)
                .filter(|_| run.key.kind != Kind::Page)
            {
                Some(object) => desk.on_directory_object(run.key.kind, object.to_vec()),
                None => desk.on_page(run.object),
            }
        }
    }

    /// Only runs of pages are ever split, since the directory sends one packet at a time.
    fn unsent(&self) -> u64 {
        self.rest
            .map_or(0, |rest| u64::from(rest.count) * u64::from(rest.packet_len))
    }
}
