//! The whole server on the caller's thread, with no socket, clock or watcher, for tests.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Context;
use bdisk_protocol::directory::Version;
use bdisk_protocol::export::Writer;
use bdisk_protocol::{Sealer, Secret};
use clap::Parser;
use rand::{Rng, RngExt};

use crate::export::exported::Exported;
use crate::export::records;
use crate::export::snapshot::Snapshot;
use crate::options::Options;
use crate::publisher::Publisher;
use crate::sender::{Batch, PacketWriter};
use crate::source::{FileAccess, Unwatched};
use crate::store::edition;

/// Reads the folder and the state folder as `bdserve` does, and gives the datagrams to the caller.
pub struct InlineServer {
    publisher: Publisher,
    secret: Option<Secret>,
    writer: Option<PacketWriter>,
    batch: Batch,
}

impl InlineServer {
    /// Takes the command line of `bdserve`. Nothing is on air before the first update.
    pub fn open(
        arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
        secret: Option<Secret>,
    ) -> anyhow::Result<InlineServer> {
        let publisher = Publisher::open(Arc::new(Options::try_parse_from(arguments)?))?;
        Ok(InlineServer {
            publisher,
            secret,
            writer: None,
            batch: Batch::default(),
        })
    }

    /// Whether `bdserve` would let an update take over now.
    pub fn may_update(&self) -> bool {
        self.publisher
            .broadcast
            .sender()
            .is_none_or(|sender| sender.may_end())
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
        self.writer.get_or_insert_with(|| {
            PacketWriter::new(self.publisher.key.clone(), self.secret.clone(), rng)
        });
        if self.publisher.broadcast.sender().is_some() {
            self.publisher.reread_popularity();
        }
        let is_new = self.publisher.update(access, now, || now)?;
        Ok(self
            .publisher
            .broadcast
            .sender()
            .filter(|_| is_new)
            .map(|sender| sender.edition.version))
    }

    /// Writes the edition on air to `file`, as `--export` does: all of it, or what has changed `since` an earlier export.
    pub fn export(
        &mut self,
        file: &Path,
        since: Option<&Path>,
        rng: &mut impl Rng,
    ) -> anyhow::Result<()> {
        let state = self.publisher.options.state()?;
        let exported = Exported::open(&state)?;
        let base = since
            .map(|since| Snapshot::of_export(since, &exported, self.secret.clone()))
            .transpose()?;
        let (_, objects) = edition::load(&state)?.context("no edition has been saved")?;
        let new = exported.link(objects.collect())?;
        let root = new.directory.root();
        let sealer = self
            .secret
            .clone()
            .map(|secret| Sealer::new(secret, rng.random()));
        let mut writer = Writer::new(root.key(), root.version(), sealer);
        let mut frames = Vec::new();
        records::write(base.as_ref(), &new, |content, object| {
            Ok(writer.add(&mut frames, content, object)?)
        })?;
        writer.finish(&mut frames)?;
        std::fs::write(file, frames)?;
        exported.keep(&new, base.as_ref())
    }

    /// The next few datagrams. A page that cannot be read is packed again by the next update.
    pub fn send(&mut self) -> impl Iterator<Item = &[u8]> {
        if let Some(writer) = &mut self.writer {
            let _ = self.publisher.broadcast.fill(&mut self.batch, writer);
        }
        self.batch.datagrams.chunks(self.batch.datagram_len.max(1))
    }
}
