//! Filling the sender's bursts with fresh symbols.

use std::collections::HashMap;

use bdisk_protocol::directory::Version;
use bdisk_protocol::fountain::{Encoder, SymbolId};
use bdisk_protocol::packet::{self, Kind, Symbol};
use bdisk_protocol::{ObjectRef, Sealer, Secret, SecretKey, Tag};
use rand::rngs::ChaCha8Rng;
use rand::{Rng, RngExt, SeedableRng};

use super::{Burst, LANES, Sender};

/// Datagrams of one length, one after another.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) datagrams: Vec<u8>,
    pub(crate) datagram_len: usize,
    /// With IP and UDP headers.
    pub(crate) link_bytes: u64,
    /// `None` for a beacon.
    pub(crate) kind: Option<Kind>,
    pub(crate) is_patch: bool,
}

pub(crate) struct PacketWriter {
    key: SecretKey,
    sealer: Option<Sealer>,
    rng: ChaCha8Rng,
    /// The edition that the rest belongs to.
    version: Option<Version>,
    /// For each lane, the object that it is airing, unless that could not be loaded.
    encoders: [Option<(Tag, Option<Encoder>)>; LANES],
    serials: HashMap<Tag, u64>,
}

impl PacketWriter {
    /// `rng` makes symbols and nonces fresh after a restart too.
    pub(crate) fn new(key: SecretKey, secret: Option<Secret>, rng: &mut impl Rng) -> PacketWriter {
        PacketWriter {
            key,
            sealer: secret.map(|secret| Sealer::new(secret, rng.random())),
            rng: ChaCha8Rng::from_rng(rng),
            version: None,
            encoders: Default::default(),
            serials: HashMap::new(),
        }
    }

    /// Refills `batch` with the burst that `sender` has just given. Calls `load` when a page or a bundle starts.
    pub(crate) fn write(
        &mut self,
        batch: &mut Batch,
        burst: Burst,
        sender: &Sender,
        load: impl FnOnce(ObjectRef) -> anyhow::Result<Vec<u8>>,
    ) -> anyhow::Result<()> {
        let (edition, out) = (&sender.edition, &mut batch.datagrams);
        if self.version.replace(edition.version) != Some(edition.version) {
            (self.encoders, self.serials) = Default::default();
        }
        out.clear();
        batch.is_patch = false;
        let Burst::Symbols(run) = burst else {
            seal(&mut self.sealer, out, |out| {
                packet::write_beacon(
                    out,
                    sender.header(),
                    &self.key,
                    edition.version,
                    edition.root,
                )
            });
            (batch.kind, batch.datagram_len, batch.link_bytes) =
                (None, out.len(), edition.beacon_len.into());
            return Ok(());
        };
        (batch.kind, batch.link_bytes) =
            (Some(run.key.kind), u64::from(run.count * run.packet_len));
        let (object, tag) = (run.key, run.key.tag);
        batch.is_patch = object.kind == Kind::Shard && edition.directory_object(tag).is_none();
        let known = &mut self.encoders[run.lane];
        if !matches!(known, Some((held, encoder)) if *held == tag && (encoder.is_some() || run.first > 0))
        {
            *known = Some((tag, None));
            let bytes = edition
                .directory_object(tag)
                .map_or_else(|| load(run.object), |bytes| Ok(bytes.into()))?;
            *known = Some((tag, Some(Encoder::new(object.shape, bytes))));
        }
        let Some((_, Some(encoder))) = known else {
            return Ok(());
        };
        let serial = self
            .serials
            .entry(tag)
            .or_insert_with(|| self.rng.random::<u32>().into());
        let repeats_source = edition.plan.settings.rate.is_too_fast_to_decode();
        for (count, index) in (1..=run.count).zip(run.first..) {
            let stored = sender.repair.get(object, index);
            let id =
                if stored.is_some() || (repeats_source && index < object.shape.source_symbols()) {
                    SymbolId::new(index)
                } else {
                    *serial += 1;
                    object.shape.repair_id(*serial)
                };
            let mut write = |payload: &[u8]| {
                let symbol = Symbol {
                    object,
                    id,
                    payload,
                };
                seal(&mut self.sealer, out, |out| {
                    packet::write_symbol(out, run.header(count), symbol)
                });
            };
            match stored {
                Some(payload) => write(payload),
                None => encoder.with_symbol(id, write),
            }
        }
        batch.datagram_len = out.len() / run.count as usize;
        Ok(())
    }
}

fn seal(sealer: &mut Option<Sealer>, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    match sealer {
        Some(sealer) => sealer.seal(out, write),
        None => write(out),
    }
}
