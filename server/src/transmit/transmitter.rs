//! Filling the carousel's bursts with fresh symbols.

use std::collections::HashMap;

use bdisk_daemon::net::{MAX_BATCH_LEN, MAX_BATCH_SEGMENTS};
use bdisk_protocol::fountain::{Encoder, SymbolId};
use bdisk_protocol::packet::{self, BEACON_LEN, Header, Kind, LAST_POSITION, Symbol};
use bdisk_protocol::{AirTime, Channel, ObjectRef, SecretKey, Tag};

use super::{Burst, Carousel, Run};
use crate::plan::Edition;

/// Above this rate a client could not decode every page, so airings start with the page's own bytes.
const MOST_DECODED_BITS_PER_SECOND: u64 = 200_000_000;
const BATCH_SECONDS: f64 = 0.001;

/// Datagrams of one length, one after another.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) datagrams: Vec<u8>,
    pub(crate) datagram_len: usize,
    /// With IP and UDP headers.
    pub(crate) link_bytes: u64,
    /// `None` for a beacon.
    pub(crate) kind: Option<Kind>,
}

pub(crate) struct Transmitter<'a> {
    edition: &'a Edition<'a>,
    key: &'a SecretKey,
    channel: Channel,
    carousel: Carousel<'a>,
    /// For each lane, the object that it is airing.
    encoders: [Option<(Tag, Encoder)>; 3],
    first_serial: u64,
    serials: HashMap<Tag, u64>,
    sequence: u32,
}

impl<'a> Transmitter<'a> {
    /// With a random `first_serial`, symbols are fresh after a restart too.
    pub(crate) fn new(
        edition: &'a Edition<'a>,
        key: &'a SecretKey,
        first_serial: u32,
    ) -> Transmitter<'a> {
        Transmitter {
            channel: key.public().channel(),
            carousel: Carousel::new(edition),
            encoders: Default::default(),
            first_serial: first_serial.into(),
            serials: HashMap::new(),
            sequence: 0,
            edition,
            key,
        }
    }

    /// Whether packets are about to run out of positions, so that a new edition is due.
    pub(crate) fn is_spent(&self) -> bool {
        self.carousel.position() + (1 << 20) > LAST_POSITION
    }

    /// Refills `batch`. Calls `load` when a new page starts.
    pub(crate) fn fill(
        &mut self,
        batch: &mut Batch,
        load: impl FnOnce(ObjectRef) -> anyhow::Result<Vec<u8>>,
    ) -> anyhow::Result<()> {
        let most_bytes = (self.edition.plan.settings.rate.bytes_per_second() * BATCH_SECONDS)
            .min(MAX_BATCH_LEN.into());
        let (position, sent) = (self.carousel.position(), self.carousel.sent());
        batch.datagrams.clear();
        match self
            .carousel
            .next_burst(most_bytes as u64, MAX_BATCH_SEGMENTS)
        {
            Burst::Beacon => {
                let header = self.header(position);
                packet::write_beacon(
                    &mut batch.datagrams,
                    header,
                    self.key,
                    self.edition.version,
                    self.edition.root,
                );
                (batch.kind, batch.datagram_len) = (None, BEACON_LEN);
            }
            Burst::Symbols(run) => {
                let encoder = match self.encoders[run.lane].take() {
                    Some((tag, encoder)) if tag == run.key.tag => encoder,
                    _ => {
                        let in_directory = self
                            .edition
                            .directory_object(run.key.tag)
                            .map(<[u8]>::to_vec);
                        Encoder::new(
                            run.key.shape,
                            in_directory.map_or_else(|| load(run.object), Ok)?,
                        )
                    }
                };
                self.write_run(run, &encoder, position, &mut batch.datagrams);
                self.encoders[run.lane] = Some((run.key.tag, encoder));
                (batch.kind, batch.datagram_len) = (
                    Some(run.key.kind),
                    batch.datagrams.len() / run.count as usize,
                );
            }
        }
        batch.link_bytes = self.carousel.sent() - sent;
        Ok(())
    }

    fn write_run(&mut self, run: Run, encoder: &Encoder, mut position: AirTime, out: &mut Vec<u8>) {
        let repeats_source =
            self.edition.plan.settings.rate.bits_per_second() > MOST_DECODED_BITS_PER_SECOND;
        for index in run.first..run.first + run.count {
            let id = if repeats_source && index < run.key.shape.source_symbols() {
                SymbolId::new(index)
            } else {
                let serial = self.serials.entry(run.key.tag).or_insert(self.first_serial);
                *serial += 1;
                run.key.shape.repair_id(*serial)
            };
            if run.key.kind == Kind::Page {
                position = position + run.packet_len.into();
            }
            let header = self.header(position);
            encoder.with_symbol(id, |payload| {
                packet::write_symbol(
                    out,
                    header,
                    Symbol {
                        object: run.key,
                        id,
                        payload,
                    },
                )
            });
        }
    }

    fn header(&mut self, position: AirTime) -> Header {
        self.sequence = self.sequence.wrapping_add(1);
        Header {
            channel: self.channel,
            sequence: self.sequence,
            edition: self.edition.version.edition(),
            position,
        }
    }
}
