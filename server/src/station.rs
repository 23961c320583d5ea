//! A server without its socket, clock and watcher, for simulations.

use std::ffi::OsString;
use std::sync::Arc;
use std::time::SystemTime;

use bdisk_protocol::Secret;
use bdisk_protocol::directory::Version;
use clap::Parser;
use rand::Rng;

use crate::options::Options;
use crate::site::{FileAccess, Unwatched};
use crate::transmit::{Batch, Transmitter};
use crate::update::Publisher;

/// Reads the folder and the state folder as `bdserve` does, and gives the datagrams to the caller.
pub struct Station {
    publisher: Publisher,
    secret: Option<Secret>,
    transmitter: Option<Transmitter>,
    batch: Batch,
}

impl Station {
    /// Takes the command line of `bdserve`. Nothing is on air before the first update.
    pub fn open(
        arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
        secret: Option<Secret>,
    ) -> anyhow::Result<Station> {
        let publisher = Publisher::open(Arc::new(Options::try_parse_from(arguments)?))?;
        Ok(Station {
            publisher,
            secret,
            transmitter: None,
            batch: Batch::default(),
        })
    }

    /// Whether `bdserve` would let an update take over now.
    pub fn may_update(&self) -> bool {
        self.transmitter
            .as_ref()
            .is_none_or(|transmitter| transmitter.standing().may_end)
    }

    /// Reads the folder, and gives the new directory's version if anything has changed.
    pub fn update(
        &mut self,
        now: SystemTime,
        rng: &mut impl Rng,
    ) -> anyhow::Result<Option<Version>> {
        self.update_through(&Unwatched, now, rng)
    }

    /// The same, with the files opened by `access`. It reads the logs again too, as on SIGHUP.
    pub fn update_through(
        &mut self,
        access: &dyn FileAccess,
        now: SystemTime,
        rng: &mut impl Rng,
    ) -> anyhow::Result<Option<Version>> {
        if self.transmitter.is_some() {
            self.publisher.reread_popularity();
        }
        let Some((_, plan)) = self.publisher.prepare(access)? else {
            return Ok(None);
        };
        let standing = self
            .transmitter
            .as_ref()
            .map(Transmitter::standing)
            .unwrap_or_default();
        let edition = self.publisher.release(Arc::new(plan), standing, now)?;
        let (version, key) = (edition.version, self.publisher.key.clone());
        self.transmitter = Some(Transmitter::new(edition, key, self.secret.clone(), rng));
        self.publisher.tidy();
        Ok(Some(version))
    }

    /// The next few datagrams.
    pub fn send(&mut self) -> impl Iterator<Item = &[u8]> {
        if let Some(transmitter) = &mut self.transmitter {
            transmitter.fill(&mut self.batch, |page| self.publisher.store.load(page).ok());
        }
        self.batch.datagrams.chunks(self.batch.datagram_len.max(1))
    }
}
