//! Getting the edition to export: from the server that is running, or else by packing the site as it would.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, bail};
use bdisk_daemon::exit::WrongCall;
use tracing::{info, warn};

use super::exported::Exported;
use super::snapshot::Snapshot;
use crate::options::Options;
use crate::publisher::Publisher;
use crate::rebuild::{self, Moment};
use crate::source::{Sources, Unwatched};
use crate::store::edition::{self, Basis};
use crate::store::refresh::{Answer, Request};

/// How long a running server may take for one update.
const PATIENCE: Duration = Duration::from_secs(1800);
/// When an export first warns that it still waits. The time doubles for each further warning.
const FIRST_WARNING: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(200);

pub(super) fn take(
    options: &Arc<Options>,
    exported: &Exported,
    passphrase: Option<&[u8]>,
) -> anyhow::Result<Snapshot> {
    if let Some(snapshot) = take_from_server(options, exported)? {
        return Ok(snapshot);
    }
    let mut publisher = Publisher::open(options.clone())?;
    if let Some(text) = passphrase {
        publisher.confidential.add(text);
    }
    publisher.look_for_rebuilds(Moment::now());
    while publisher.awaits_rebuild() {
        std::thread::sleep(rebuild::POLL);
        publisher.look_for_rebuilds(Moment::now());
    }
    publisher.update(&Unwatched, SystemTime::now(), SystemTime::now)?;
    if let Some(fault) = publisher.source_fault() {
        warn!("{fault}");
    }
    publisher.save_edition()?;
    let (_, objects) = edition::load(&exported.state)?.context("the edition has gone")?;
    exported.link(objects.collect())
}

/// `None` if no server is running.
///
/// An edition will do if no file has changed since it was made, or if the server began it after this export did.
fn take_from_server(options: &Options, exported: &Exported) -> anyhow::Result<Option<Snapshot>> {
    let state = &exported.state;
    let mounts = options.mounts()?;
    let confidential = options.confidential()?;
    let sources = Sources {
        state: Some(state.path()),
        ..Sources::plain(&mounts, &confidential)
    };
    let started = Instant::now();
    let mut next_warning = FIRST_WARNING;
    let mut request: Option<Request> = None;
    while state.try_lock()?.is_none() {
        let looked = Instant::now();
        // The answer is read first, so that the edition is at least as new.
        let answer = request.as_ref().map(Request::answer);
        if answer == Some(Answer::Failed) {
            bail!("the running server cannot put the site on air as it is now; its log says why");
        }
        let own = Basis::new(&mounts, options, sources.fingerprint().ok());
        if let Some((basis, objects)) = edition::load(state)? {
            if basis.mounts != own.mounts || basis.is_sealed != own.is_sealed {
                bail!(WrongCall(format!(
                    "the server that is running with {} has other sources or another secret; give the same --pages, --mount and --secret-file, or stop it",
                    state.path().display()
                )));
            }
            if answer == Some(Answer::Done) || (basis == own && own.fingerprint.is_some()) {
                match exported.link(objects.collect()) {
                    // A page was damaged, or a further update has removed it.
                    Err(error) if is_missing(&error) => {}
                    linked => {
                        if basis != own || own.fingerprint.is_none() {
                            warn!(
                                "some files are being written or are on an absent drive; the export has them as they are on air"
                            );
                        }
                        return linked.map(Some);
                    }
                }
            }
        }
        if started.elapsed() > PATIENCE {
            bail!("the running server has not put the site on air as it is now; its log says why");
        }
        if started.elapsed() >= next_warning {
            warn!(
                "the running server has not answered for {} s; it may be packing, or frozen. The export waits for up to {} minutes",
                started.elapsed().as_secs(),
                PATIENCE.as_secs() / 60
            );
            next_warning = 2 * started.elapsed();
        }
        if answer.is_none() {
            info!("waiting for the running server to put the site on air as it is now");
        }
        if answer != Some(Answer::Pending) {
            // Dropping a request withdraws it, and the next has the same name.
            drop(request.take());
            request = Some(Request::make(state)?);
        }
        std::thread::sleep(POLL + 4 * looked.elapsed());
    }
    Ok(None)
}

fn is_missing(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>();
    cause.is_some_and(|cause| cause.kind() == ErrorKind::NotFound)
}
