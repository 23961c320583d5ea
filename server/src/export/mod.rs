//! `--export`: the edition on air, or what has changed since an earlier export, as a file.

mod parts;
mod snapshot;

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, bail};
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::secret;
use bdisk_daemon::state::StateDir;
use bdisk_daemon::units::show_size;
use bdisk_protocol::export::{Content, Writer};
use bdisk_protocol::page::Page;
use bdisk_protocol::patch::{self, MAX_BUNDLED, Patch};
use bdisk_protocol::{ObjectRef, Sealer, Secret};
use tracing::info;

use crate::options::Options;
use crate::pack::patches_between;
use crate::progress::Progress;
use crate::publisher::Publisher;
use crate::source::{Sources, Unwatched};
use crate::store::edition::{self, Basis};
use parts::PartWriter;
use snapshot::Snapshot;

/// How long a running server may take to put the site on air as it is now.
const PATIENCE: Duration = Duration::from_secs(1800);
const POLL: Duration = Duration::from_millis(200);
const BUNDLE_LEN: usize = 1 << 20;

pub(crate) fn run(options: Arc<Options>, file: &Path) -> anyhow::Result<()> {
    let passphrase = options
        .secret_file
        .as_deref()
        .map(secret::read_passphrase)
        .transpose()?;
    let (state, secret) = (options.state()?, passphrase.as_deref().map(Secret::derive));
    let cannot_write = || format!("cannot write --export {}", file.display());
    let mut parts = PartWriter::create(file, options.split).with_context(cannot_write)?;
    let open_old = |old: &Path| {
        Snapshot::of_export(old, &state, secret.clone())
            .with_context(|| format!("cannot use --since {}", old.display()))
    };
    let old = options.since.as_deref().map(open_old).transpose()?;
    let new = take_snapshot(&options, &state, passphrase.as_deref())?;
    let root = new.directory.root();
    if old
        .as_ref()
        .is_some_and(|old| old.directory.root().key() != root.key())
    {
        bail!(WrongCall(format!(
            "--since is signed with another key than the one in {}; give that server's --state-dir",
            state.path().display()
        )));
    }
    let mut writer = Writer::new(
        root.key(),
        root.version(),
        secret.map(|secret| Sealer::new(secret, rand::random())),
    );
    let mut frames = Vec::new();
    let summary = write_records(old.as_ref(), &new, |content, object| {
        writer.add(&mut frames, content, object)?;
        parts
            .write(&std::mem::take(&mut frames))
            .with_context(cannot_write)
    })?;
    writer.finish(&mut frames)?;
    let (len, count) = parts
        .write(&frames)
        .and_then(|()| parts.finish())
        .with_context(cannot_write)?;
    let further =
        (count > 1).then(|| format!(" and {} further parts, which belong beside it", count - 1));
    info!(
        "wrote {} to {}{}: {summary}; the key is {}",
        show_size(len),
        file.display(),
        further.unwrap_or_default(),
        root.key()
    );
    snapshot::drop_oldest(&state);
    Ok(())
}

/// Takes what a running server airs, or else packs the site as a server would.
fn take_snapshot(
    options: &Arc<Options>,
    state: &StateDir,
    passphrase: Option<&[u8]>,
) -> anyhow::Result<Snapshot> {
    let (mounts, confidential, started) =
        (options.mounts()?, options.confidential()?, Instant::now());
    let sources = Sources {
        state: Some(state.path()),
        ..Sources::plain(&mounts, &confidential)
    };
    let mut has_said = false;
    while state.try_lock()?.is_none() {
        let (looked, own) = (
            Instant::now(),
            Basis::new(&mounts, options, Some(sources.fingerprint()?)),
        );
        let fault = match edition::load(state)? {
            Some((basis, _)) if basis.mounts != own.mounts || basis.is_sealed != own.is_sealed => {
                bail!(WrongCall(format!(
                    "the server that is running with {} has other sources or another secret; give the same --pages, --mount and --secret-file, or stop it",
                    state.path().display()
                )))
            }
            // An update may remove a page meanwhile.
            Some((basis, objects)) if basis == own => match Snapshot::of_edition(state, objects) {
                Ok(snapshot) => return Ok(snapshot),
                Err(error) if started.elapsed() > PATIENCE / 100 => return Err(error),
                Err(error) => error,
            },
            _ => anyhow::anyhow!(
                "the running server has not put the site on air as it is now; its log says why"
            ),
        };
        if started.elapsed() > PATIENCE {
            return Err(fault);
        } else if !std::mem::replace(&mut has_said, true) {
            info!("waiting for the running server to put the site on air as it is now");
        }
        std::thread::sleep(POLL + 4 * looked.elapsed());
    }
    let mut publisher = Publisher::open(options.clone())?;
    passphrase
        .iter()
        .for_each(|text| publisher.confidential.add(text));
    publisher.update(&Unwatched, SystemTime::now(), SystemTime::now)?;
    publisher.save_edition()?;
    Snapshot::of_edition(
        state,
        edition::load(state)?.context("the edition has gone")?.1,
    )
}

/// Says what they were.
fn write_records(
    old: Option<&Snapshot>,
    new: &Snapshot,
    mut add: impl FnMut(Content, &[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<String> {
    let known: HashSet<_> = old.iter().flat_map(|old| &old.objects[1..]).collect();
    add(Content::Root, &new.objects[0])?;
    (new.objects[1..]
        .iter()
        .filter(|object| !known.contains(object)))
    .try_for_each(|object| add(Content::Shard, object))?;
    let only_in = |own: &[ObjectRef], other: &[ObjectRef]| {
        let other: HashSet<_> = other.iter().collect();
        own.iter()
            .copied()
            .filter(|page| !other.contains(page))
            .collect::<Vec<_>>()
    };
    let old_pages = old.map_or(&[][..], |old| &old.pages);
    let (removed, added) = (
        only_in(old_pages, &new.pages),
        only_in(&new.pages, old_pages),
    );
    // A receiver believes a patch only if the directory says what it must make.
    let vouched: HashSet<_> = new.directory.content_ids().map(|(page, _)| page).collect();
    let (patchable, mut whole): (Vec<_>, Vec<_>) = added
        .iter()
        .partition(|page| !removed.is_empty() && vouched.contains(page));
    let load = |page| Page::unpack(new.load(page).ok().or_else(|| old?.load(page).ok())?).ok();
    let (mut patches, mut len) = (Vec::<Patch>::new(), 0);
    patches_between([&removed, &patchable], load, |page, patch| {
        whole.extend(patch.is_none().then_some(page));
        len += patch.as_ref().map_or(0, Patch::size);
        if !patches.is_empty() && (len > BUNDLE_LEN || patches.len() == MAX_BUNDLED) {
            len = patch.as_ref().map_or(0, Patch::size);
            add(
                Content::Patches,
                &patch::bundle(&std::mem::take(&mut patches))?,
            )?;
        }
        patches.extend(patch);
        Ok(())
    })?;
    if !patches.is_empty() {
        add(Content::Patches, &patch::bundle(&patches)?)?;
    }
    let progress = Progress::new("wrote", whole.len(), "pages");
    for &page in &whole {
        add(Content::Page, &new.load(page)?)?;
        progress.advance();
    }
    Ok(match old {
        None => format!(
            "{} files in {} pages",
            new.directory.root().file_count(),
            added.len()
        ),
        Some(_) => format!(
            "{} changed pages, {} as patches",
            added.len(),
            added.len() - whole.len()
        ),
    })
}
