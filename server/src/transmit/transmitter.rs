//! Filling the carousel's bursts with fresh symbols.

use std::collections::HashMap;
use std::sync::Arc;

use bdisk_daemon::net::{MAX_BATCH_LEN, MAX_BATCH_SEGMENTS};
use bdisk_protocol::fountain::{Encoder, SymbolId};
use bdisk_protocol::packet::{self, Header, Kind, Symbol};
use bdisk_protocol::{AirTime, Channel, ObjectRef, Sealer, Secret, SecretKey, Tag};
use rand::{Rng, RngExt};

use super::carousel::LANES;
use super::{Burst, Carousel, Run, Standing};
use crate::plan::Edition;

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

pub(crate) struct Transmitter {
    edition: Arc<Edition>,
    key: SecretKey,
    channel: Channel,
    sealer: Option<Sealer>,
    carousel: Carousel,
    /// For each lane, the object that it is airing, unless that could not be loaded.
    encoders: [Option<(Tag, Option<Encoder>)>; LANES],
    first_serial: u64,
    serials: HashMap<Tag, u64>,
    sequence: u32,
}

impl Transmitter {
    /// `rng` makes symbols and nonces fresh after a restart too.
    pub(crate) fn new(
        edition: Arc<Edition>,
        key: SecretKey,
        secret: Option<Secret>,
        rng: &mut impl Rng,
    ) -> Transmitter {
        Transmitter {
            channel: key.public().channel(),
            sealer: secret.map(|secret| Sealer::new(secret, rng.random())),
            carousel: Carousel::new(edition.clone()),
            encoders: Default::default(),
            first_serial: rng.random::<u32>().into(),
            serials: HashMap::new(),
            sequence: 0,
            edition,
            key,
        }
    }

    pub(crate) fn standing(&self) -> Standing {
        self.carousel.standing()
    }

    /// Refills `batch`. Calls `load` when a new page starts; if that fails, its air stays empty.
    pub(crate) fn fill(
        &mut self,
        batch: &mut Batch,
        load: impl FnOnce(ObjectRef) -> Option<Vec<u8>>,
    ) {
        let most_bytes = (self.edition.plan.settings.rate.bytes_per_second() * BATCH_SECONDS)
            .min(MAX_BATCH_LEN.into());
        let (position, sent) = (self.carousel.position(), self.carousel.sent());
        batch.datagrams.clear();
        match self
            .carousel
            .next_burst(most_bytes as u64, MAX_BATCH_SEGMENTS)
        {
            Burst::Beacon => {
                let (header, Edition { version, root, .. }) =
                    (self.header(position), &*self.edition);
                seal(&mut self.sealer, &mut batch.datagrams, |out| {
                    packet::write_beacon(out, header, &self.key, *version, *root)
                });
                (batch.kind, batch.datagram_len) = (None, batch.datagrams.len());
            }
            Burst::Symbols(run) => {
                let encoder = match self.encoders[run.lane].take() {
                    Some((tag, encoder))
                        if tag == run.key.tag && (encoder.is_some() || run.first > 0) =>
                    {
                        encoder
                    }
                    _ => {
                        let in_directory = self
                            .edition
                            .directory_object(run.key.tag)
                            .map(<[u8]>::to_vec);
                        in_directory
                            .or_else(|| load(run.object))
                            .map(|object| Encoder::new(run.key.shape, object))
                    }
                };
                if let Some(encoder) = &encoder {
                    self.write_run(run, encoder, position, &mut batch.datagrams);
                }
                self.encoders[run.lane] = Some((run.key.tag, encoder));
                (batch.kind, batch.datagram_len) = (
                    Some(run.key.kind),
                    batch.datagrams.len() / run.count as usize,
                );
            }
        }
        batch.link_bytes = self.carousel.sent() - sent;
    }

    fn write_run(&mut self, run: Run, encoder: &Encoder, mut position: AirTime, out: &mut Vec<u8>) {
        let repeats_source = self.edition.plan.settings.rate.is_too_fast_to_decode();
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
                let symbol = Symbol {
                    object: run.key,
                    id,
                    payload,
                };
                seal(&mut self.sealer, out, |out| {
                    packet::write_symbol(out, header, symbol)
                });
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

fn seal(sealer: &mut Option<Sealer>, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    match sealer {
        Some(sealer) => sealer.seal(out, write),
        None => write(out),
    }
}
