//! `--import`: taking in an export, so that exit 0 means that the whole site is verified and on disk.
//!
//! An import checks the pages that the receiver has. Then it is `stage`d, which changes nothing that is in use, and
//! only then `deliver`ed. The old pages stay until the new ones are synced. Wherever it is cut off, the same
//! export finishes it.

mod deliver;
mod holdings;
mod older;
mod pipes;
mod records;
mod stage;

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, anyhow, bail, ensure};
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::export::Parts;
use bdisk_daemon::secret;
use bdisk_daemon::units::show_size;
use bdisk_protocol::Tag;
use bdisk_protocol::directory::Root;
use bdisk_protocol::export::Content;
use indicatif::{ProgressBar, ProgressStyle};
use nix::libc;

use crate::mirror::{Mirror, MirrorJob, ToMirror};
use crate::options::Options;
use crate::shell::{Client, Job};
use crate::store::Shelf;
use bdisk_receiver::Rejected;
use holdings::Holdings;
use pipes::Connection;
pub(crate) use pipes::serve;
use records::Records;

pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    let file = options.import.as_deref().context("--import is missing")?;
    let parts = Parts::open(file)
        .map_err(|error| WrongCall(format!("cannot read --import {}: {error}", file.display())))?;
    let bar = ProgressBar::new(parts.len).with_style(ProgressStyle::with_template(
        "{wide_bar} {decimal_bytes} of {decimal_total_bytes}, {eta} left",
    )?);
    let verdict = take_in_or_hand_over(options, bar.wrap_read(parts));
    bar.finish_and_clear();
    let summary = verdict
        .map_err(advise_if_disk_is_full)
        .with_context(|| format!("--import {}", file.display()))?;
    tracing::info!("{summary}");
    Ok(())
}

fn take_in_or_hand_over(options: &Options, export: impl Read) -> anyhow::Result<String> {
    let state = options.tuning.state()?;
    while state.try_lock()?.is_none() {
        let folder = state.path().display();
        tracing::info!(
            "{folder} is in use; waiting for a client to answer, or for another import to end"
        );
        if let Some(connection) = Connection::open(&state)? {
            tracing::info!(
                "a client is running with {folder}, so it takes the file in under its own flags"
            );
            return connection.hand_over(options.mirror.as_deref(), export);
        }
    }
    let secret = secret::read(options.tuning.secret_file.as_deref())?;
    let client = Arc::new(Client::open(options, secret)?);
    let mut to_mirror = ToMirror::inline(Mirror::open(&client, options)?);
    take_in(&client, export, &mut to_mirror)
}

/// Faults of the mirror and of a running client arrive as text, so a full disk is known by the system's words for it.
fn advise_if_disk_is_full(error: anyhow::Error) -> anyhow::Error {
    let text = format!("{error:#}");
    let is_named = |code| text.contains(&io::Error::from_raw_os_error(code).to_string());
    if is_named(libc::ENOSPC) || is_named(libc::EDQUOT) {
        anyhow!("{text}; free some space there, and run the same import again")
    } else {
        error
    }
}

/// Says what the client holds now, or else what it lacks and why.
pub(crate) fn take_in(
    client: &Client,
    mut export: impl Read,
    to_mirror: &mut ToMirror,
) -> anyhow::Result<String> {
    let mut records = Records::new(&mut export, client.secret.clone());
    let mut import = Import::new(client, to_mirror);
    let outcome = import.take(&mut records);
    let holdings = Holdings::settle(client, import.to_mirror);
    client.is_importing.store(false, Ordering::Relaxed);
    let verdict = import.verdict(outcome, &holdings, records.fault());
    if let Ok(holdings) = holdings {
        import.end(holdings);
    }
    verdict
}

/// Clears the shelf if the air has brought what its objects were waiting for.
fn tidy_shelf(client: &Client, to_mirror: &mut ToMirror) {
    let import = Import::new(client, to_mirror);
    if !import.shelf.tags().is_empty()
        && let Ok(holdings) = Holdings::settle(client, import.to_mirror)
    {
        import.end(holdings);
    }
}

/// What became of an export. It decides the advice if the receiver is not whole afterwards.
#[derive(Clone, Copy)]
enum Outcome {
    /// The receiver has taken what it could.
    Delivered,
    /// It is older than the receiver's directory, and all of its version is now at hand for later changes.
    KeptAsBase,
    /// Damage has taken its root.
    Rootless,
}

struct Import<'a> {
    client: &'a Client,
    to_mirror: &'a mut ToMirror,
    shelf: Shelf,
    /// The client's count of failed writes when the import began.
    disk_errors: u64,
}

impl<'a> Import<'a> {
    fn new(client: &'a Client, to_mirror: &'a mut ToMirror) -> Import<'a> {
        Import {
            client,
            to_mirror,
            shelf: Shelf::open(&client.state),
            disk_errors: client.metrics.disk_errors.get(),
        }
    }

    fn take(&mut self, records: &mut Records) -> anyhow::Result<Outcome> {
        let root = records.next_of(Content::Root);
        let root = root.map(|root| self.admit(root.into())).transpose()?;
        self.check_what_is_held()?;
        let Some(root) = root else {
            // The directory in use may still vouch for some of the pages.
            self.deliver_rest(records)?;
            return Ok(Outcome::Rootless);
        };
        if self
            .client
            .with(|receiver| receiver.directories().is_past(&root))
        {
            return self.take_older(root, records);
        }
        let staged = self.stage(root, records)?;
        // The shelf must be safe before an old page or file can go.
        self.client.state.sync()?;
        // This flag locks nothing out. It only has the mirror sync each new file before that replaces an old one.
        self.client.is_importing.store(true, Ordering::Relaxed);
        self.deliver_directory(&staged.directory)?;
        self.deliver_shelf()?;
        for page in staged.pages {
            self.deliver_page(&page);
        }
        self.deliver_rest(records)?;
        Ok(Outcome::Delivered)
    }

    /// Puts an object on the shelf, which takes its room from the spool.
    fn shelve(&mut self, tag: Tag, object: &[u8]) -> anyhow::Result<()> {
        let client = self.client;
        let claim_room = |len| {
            client.with(|receiver| {
                let room = receiver.room_for_shelf();
                ensure!(
                    len <= room,
                    "it needs more than the {} of --spool-size that an import may use; raise that, or import a whole export",
                    show_size(room)
                );
                receiver.set_shelf_len(len);
                Ok(())
            })
        };
        let shelved = self.shelf.put(tag, object, claim_room);
        client.with(|receiver| receiver.set_shelf_len(self.shelf.len()));
        shelved
    }

    fn admit(&self, root: Vec<u8>) -> anyhow::Result<Root> {
        let root = Root::verify(root).map_err(Rejected::from)?;
        let key = root.key();
        if self
            .client
            .with(|receiver| receiver.admit_key(key))
            .is_err()
        {
            bail!(
                "it is signed with a key that is not trusted; if your server's key has changed, give --trust {key}"
            );
        }
        Ok(root)
    }

    /// Drops whatever a power cut or a failing disk has damaged, so that the export replaces it.
    fn check_what_is_held(&mut self) -> anyhow::Result<()> {
        let client = self.client;
        for page in client.with(|receiver| receiver.pages_on_disk()) {
            let checked = client.verify_page(page);
            checked.with_context(|| format!("cannot read page {}", page.id))?;
        }
        self.to_mirror.finish(client, [Job::PrepareCatalogue]);
        self.to_mirror.send(MirrorJob::Scrub);
        Ok(())
    }

    fn deliver_rest(&mut self, records: &mut Records) -> Result<(), Rejected> {
        for (content, object) in records {
            match content {
                Content::Page => drop(self.deliver_page(&object)),
                Content::Shard => self.deliver_shard(&object)?,
                Content::Root | Content::Patches => {}
            }
        }
        Ok(())
    }

    fn verdict(
        &self,
        outcome: anyhow::Result<Outcome>,
        holdings: &anyhow::Result<Option<Holdings>>,
        file_fault: Option<String>,
    ) -> anyhow::Result<String> {
        let advice = match outcome? {
            Outcome::Delivered => {
                "it holds only changes, to pages that this client lacks; import the export that it was made --since first, and then this one again"
            }
            Outcome::KeptAsBase => {
                "it is older than this client's directory, so it was kept as a base; import the later exports again, in their order"
            }
            Outcome::Rootless => bail!(
                "{}",
                file_fault.as_deref().unwrap_or("it holds no directory")
            ),
        };
        let holdings = match holdings {
            Ok(Some(holdings)) => holdings,
            Ok(None) => bail!("this client's newest directory is incomplete: {advice}"),
            Err(error) => bail!("{error:#}"),
        };
        let disk_fault = holdings.mirror_fault().or_else(|| self.disk_fault());
        if let Some(lack) = holdings.lack() {
            let cause = disk_fault
                .or(file_fault)
                .or_else(|| holdings.blame_size_flag(self.client));
            bail!("{lack}: {}", cause.as_deref().unwrap_or(advice));
        }
        if let Some(fault) = disk_fault {
            bail!("{fault}");
        }
        Ok(format!(
            "the import is complete: {} files, {}",
            holdings.root.file_count(),
            show_size(holdings.root.site_bytes())
        ))
    }

    /// The last write that failed during this import.
    fn disk_fault(&self) -> Option<String> {
        if self.client.metrics.disk_errors.get() == self.disk_errors {
            return None;
        }
        self.client.last_failed_write()
    }

    /// The shelf stays for as long as another import could need it.
    fn end(self, holdings: Option<Holdings>) {
        let is_needed = holdings.is_none_or(|holdings| holdings.could_use_more());
        if !is_needed && self.disk_fault().is_none() {
            self.shelf.clear();
            let left = Shelf::open(&self.client.state).len();
            self.client.with(|receiver| receiver.set_shelf_len(left));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_full_disk_brings_the_advice_to_free_space() {
        let advised = |code| {
            let fault = anyhow!("cannot mirror a: {}", io::Error::from_raw_os_error(code));
            advise_if_disk_is_full(fault).to_string()
        };
        assert!(advised(libc::ENOSPC).ends_with("run the same import again"));
        assert!(!advised(libc::EIO).contains("free some space"));
    }
}
