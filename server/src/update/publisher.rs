//! From the folder to one signed edition after another.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Context;
use bdisk_daemon::log::is_news;
use bdisk_daemon::runtime::is_service;
use bdisk_daemon::state::{StateDir, StateFile, Stored};
use bdisk_protocol::SecretKey;
use bdisk_trace::Popularity;
use tracing::{info, warn};

use crate::identity;
use crate::options::Options;
use crate::pack::{PackedSite, StateUse, Store};
use crate::plan::{Edition, Plan};
use crate::site::{Confidential, FileAccess, Fingerprint};
use crate::transmit::Standing;

/// The `--popularity` files of the last run, each quoted on a line.
const LOGS: StateFile = StateFile {
    name: "logs",
    format: 1,
};

pub(crate) struct Publisher {
    pub(crate) options: Arc<Options>,
    pub(crate) state: StateDir,
    pub(crate) store: Arc<Store>,
    pub(crate) key: SecretKey,
    pub(crate) confidential: Confidential,
    popularity: Option<Popularity>,
    on_air: Option<Arc<Edition>>,
    /// Of the folder as it is on air.
    fingerprint: Option<Fingerprint>,
}

impl Publisher {
    /// Claims the state folder.
    pub(crate) fn open(options: Arc<Options>) -> anyhow::Result<Publisher> {
        let state = options.state()?;
        Ok(Publisher {
            store: Arc::new(Store::open(&state)?),
            key: identity::read_or_make_key(&state)?,
            confidential: options.confidential()?,
            popularity: None,
            on_air: None,
            fingerprint: None,
            options,
            state,
        })
    }

    pub(crate) fn on_air(&self) -> Option<Arc<Edition>> {
        self.on_air.clone()
    }

    /// Whether no file has been touched since the last update.
    pub(super) fn is_current(&self) -> bool {
        let now = self
            .options
            .folder()
            .and_then(|folder| Fingerprint::take(folder, self.state.path(), &self.confidential));
        now.is_ok_and(|now| Some(now) == self.fingerprint)
    }

    /// Says whether that worked. If not, the old figures stay.
    pub(crate) fn reread_popularity(&mut self) -> bool {
        let read = read_popularity(&self.options);
        let read = read.inspect_err(|error| warn!("{error:#}; keeping the figures read before"));
        read.map(|popularity| self.popularity = Some(popularity))
            .is_ok()
    }

    /// Packs and plans the folder as it is now. `None` means that this is on air already.
    pub(crate) fn prepare(
        &mut self,
        access: &dyn FileAccess,
    ) -> anyhow::Result<Option<(PackedSite, Plan)>> {
        self.fingerprint = None;
        self.confidential.read_files();
        let popularity = match &mut self.popularity {
            Some(popularity) => popularity,
            none => none.insert(first_popularity(&self.options, &self.state)?),
        };
        let state = StateUse {
            folder: &self.state,
            store: Some(&self.store),
            repack: self.options.repack && self.on_air.is_none(),
            access,
            confidential: &self.confidential,
        };
        let (site, plan) = prepare(&self.options, popularity, state)?;
        self.fingerprint = site.fingerprint;
        let is_new = self
            .on_air
            .as_ref()
            .is_none_or(|edition| plan.differs_from(&edition.plan));
        Ok(is_new.then_some((site, plan)))
    }

    /// Signs `plan` as the edition that takes over from the one that has got to `standing`.
    pub(crate) fn release(
        &mut self,
        plan: Arc<Plan>,
        standing: Standing,
        now: SystemTime,
    ) -> anyhow::Result<Arc<Edition>> {
        let fingerprint = self.fingerprint.take();
        let version = identity::next_version(
            &self.state,
            self.on_air.as_ref().map(|edition| edition.version),
            now,
        )?;
        let edition = match &self.on_air {
            Some(before) => before.successor(
                (standing.slots, standing.position.0),
                plan,
                &self.key,
                version,
            )?,
            None => Edition::new(plan, &self.key, version)?,
        };
        self.fingerprint = fingerprint;
        Ok(self.on_air.insert(Arc::new(edition)).clone())
    }

    /// Removes the pages that are not on air. Call it only once the last release is being sent.
    pub(crate) fn tidy(&self) {
        let tidied = self
            .on_air
            .as_ref()
            .map(|edition| self.store.keep_only(edition.plan.pages().flatten()));
        if let Some(Err(error)) = tidied {
            warn!("{error:#}");
        }
    }
}

/// A log that is missing may be a mistyped name, unless an earlier run has read it.
fn first_popularity(options: &Options, state: &StateDir) -> anyhow::Result<Popularity> {
    let files = &options.site.popularity;
    let name_of = |file: &PathBuf| format!("{file:?}\n");
    let known = match state.read(LOGS)? {
        Stored::Body(body) => String::from_utf8_lossy(&body).into_owned(),
        Stored::Missing | Stored::Damaged => String::new(),
    };
    let (rotated, present): (Vec<_>, Vec<_>) = files.iter().cloned().partition(|file| {
        !file.exists() && file != Path::new("-") && (is_service() || known.contains(&name_of(file)))
    });
    for file in rotated {
        warn!(
            "--popularity {} is missing; going on without it until it is back",
            file.display()
        );
    }
    let popularity = read_logs(&present)?;
    let names: String = files.iter().map(name_of).collect();
    if names != known
        && let Err(error) = state.write(LOGS, names.as_bytes())
    {
        warn!("{error:#}");
    }
    Ok(popularity)
}

pub(crate) fn read_popularity(options: &Options) -> anyhow::Result<Popularity> {
    read_logs(&options.site.popularity)
}

fn read_logs(files: &[PathBuf]) -> anyhow::Result<Popularity> {
    let popularity = Popularity::read(files).context("cannot use --popularity")?;
    for source in popularity
        .sources()
        .iter()
        .filter(|source| is_news(&source.to_string()))
    {
        if source.skipped() > 0 {
            warn!("{source}")
        } else {
            info!("{source}")
        }
    }
    Ok(popularity)
}

pub(crate) fn prepare(
    options: &Options,
    popularity: &Popularity,
    state: StateUse,
) -> anyhow::Result<(PackedSite, Plan)> {
    // These threads end with the job, and take their compressors' memory with them.
    let threads = rayon::ThreadPoolBuilder::new().build()?;
    let site = threads
        .install(|| PackedSite::new(options.folder()?, &options.site, popularity, Some(state)))?;
    let plan = Plan::new(&site, options.plan_settings())?;
    Ok((site, plan))
}
