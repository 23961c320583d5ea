//! From the mounts to one signed edition after another.

use std::sync::Arc;
use std::time::SystemTime;

use bdisk_daemon::runtime::lock;
use bdisk_protocol::SecretKey;
use bdisk_protocol::directory::Version;
use bdisk_trace::Popularity;
use tracing::warn;

use crate::broadcast::Broadcast;
use crate::options::Options;
use crate::pack::{PackedSite, Past, StateUse};
use crate::plan::{Edition, Plan};
use crate::rebuild::{Moment, Rebuilds};
use crate::report::Report;
use crate::sender::{Sender, StoredRepair};
use crate::source::{Confidential, FileAccess, Fingerprint, Mount, Sources, Unwatched};
use crate::store::edition::{self, Basis};
use crate::store::{Store, identity, logs};

pub(crate) struct Publisher {
    pub(crate) options: Arc<Options>,
    pub(crate) broadcast: Arc<Broadcast>,
    pub(crate) key: SecretKey,
    pub(crate) confidential: Confidential,
    pub(crate) mounts: Vec<Mount>,
    popularity: Option<Popularity>,
    past: Past,
    rebuilds: Rebuilds,
    /// For each drive that the edition on air found absent, a line that names it.
    absences: Vec<String>,
    /// Of the site as it is on air.
    fingerprint: Option<Fingerprint>,
    /// When some patches should go off the air.
    next_expiry: Option<SystemTime>,
    /// What the state folder says is on air.
    saved: Option<(Version, Basis)>,
}

impl Publisher {
    /// Claims the state folder.
    pub(crate) fn open(options: Arc<Options>) -> anyhow::Result<Publisher> {
        let store = Store::open(&options.state()?)?;
        let mounts = options.mounts()?;
        Ok(Publisher {
            past: Past::open(&store.state, &mounts, options.repack)?,
            rebuilds: Rebuilds::default(),
            absences: Vec::new(),
            key: identity::read_or_make_key(&store.state)?,
            broadcast: Arc::new(Broadcast {
                on_air: None.into(),
                store,
            }),
            confidential: options.confidential()?,
            mounts,
            popularity: None,
            fingerprint: None,
            next_expiry: None,
            saved: None,
            options,
        })
    }

    /// Whether no file has been touched since the last update, and no patch has expired.
    pub(crate) fn is_current(&self, now: SystemTime) -> bool {
        let found = self.sources(&Unwatched).fingerprint();
        found.is_ok_and(|found| Some(found) == self.fingerprint)
            && self.next_expiry.is_none_or(|expiry| now < expiry)
    }

    /// Looks whether a mount is being rebuilt, and says whether to update now. The update keeps such a mount as it was.
    ///
    /// An update with no look before it takes every mount as it is.
    pub(crate) fn look_for_rebuilds(&mut self, now: Moment) -> bool {
        let mut rebuilds = std::mem::take(&mut self.rebuilds);
        let looked = rebuilds.look(self.sources(&Unwatched), now);
        self.rebuilds = rebuilds;
        // The update meets the same fault, and reports it.
        if looked.is_err() || !self.rebuilds.is_holding() {
            true
        } else if self.broadcast.sender().is_none() {
            // Files that were deleted while the server was off must not come back for a moment.
            !self.rebuilds.is_in_doubt()
        } else {
            self.rebuilds.has_other_changes()
        }
    }

    /// Whether the last look found a mount that may be in the middle of a rebuild.
    pub(crate) fn awaits_rebuild(&self) -> bool {
        self.rebuilds.is_holding()
    }

    pub(crate) fn absences(&self) -> &[String] {
        &self.absences
    }

    /// Names the first few drives that are absent.
    pub(crate) fn source_fault(&self) -> Option<String> {
        const MAX_NAMED: usize = 3;
        let named = self.absences[..self.absences.len().min(MAX_NAMED)].join(". ");
        match self.absences.len() {
            0 => None,
            1..=MAX_NAMED => Some(named),
            count => Some(format!(
                "{named}. {} more drives or links are absent",
                count - MAX_NAMED
            )),
        }
    }

    /// Says whether that worked. If not, the old figures stay.
    pub(crate) fn reread_popularity(&mut self) -> bool {
        let read = logs::read(&self.options);
        let read = read.inspect_err(|error| warn!("{error:#}; keeping the figures read before"));
        read.map(|popularity| self.popularity = Some(popularity))
            .is_ok()
    }

    /// Puts the site on air as it is now, and says whether that has changed anything.
    ///
    /// `release_time` is called when all is ready, and may wait until the edition on air may end.
    pub(crate) fn update(
        &mut self,
        access: &dyn FileAccess,
        now: SystemTime,
        release_time: impl FnOnce() -> SystemTime,
    ) -> anyhow::Result<bool> {
        let published = self.publish(access, now, release_time);
        if let Some(sender) = self.broadcast.sender()
            && let Err(error) = self
                .broadcast
                .store
                .keep_only(sender.edition.plan.objects())
        {
            warn!("{error:#}");
        }
        if published.is_ok() {
            self.rebuilds.commit();
            self.save_edition()
                .unwrap_or_else(|error| warn!("{error:#}"));
        }
        published
    }

    pub(crate) fn save_edition(&mut self) -> anyhow::Result<()> {
        let Some(sender) = self.broadcast.sender() else {
            return Ok(());
        };
        let on_air = (
            sender.edition.version,
            Basis::new(&self.mounts, &self.options, self.fingerprint),
        );
        if self.saved.as_ref() != Some(&on_air) {
            edition::save(&self.broadcast.store.state, &on_air.1, &sender.edition)?;
            self.saved = Some(on_air);
        }
        Ok(())
    }

    /// Airs the same plan under a new version, whose positions start from 0.
    pub(crate) fn renew(&self, now: SystemTime) -> anyhow::Result<()> {
        let on_air = lock(&self.broadcast.on_air).clone();
        on_air.map_or(Ok(()), |(sender, report)| {
            self.release((sender.edition.plan.clone(), sender.repair), now, |_| {
                report
            })
        })
    }

    fn publish(
        &mut self,
        access: &dyn FileAccess,
        now: SystemTime,
        release_time: impl FnOnce() -> SystemTime,
    ) -> anyhow::Result<bool> {
        self.fingerprint = None;
        self.confidential.read_files();
        let (store, before) = (&self.broadcast.store, self.broadcast.sender());
        if self.popularity.is_none() {
            self.popularity = Some(logs::read_at_start(&self.options, &store.state)?);
        }
        let state = StateUse {
            folder: &store.state,
            store: Some(store),
            repack: self.options.repack && before.is_none(),
            now,
            rate: self.options.rate,
        };
        let popularity = self.popularity.as_ref().expect("it has just been read");
        let on_air = before.as_ref().map(|sender| &*sender.edition.plan);
        let sources = Sources {
            verdicts: &self.rebuilds.verdicts(),
            ..self.sources(access)
        };
        let (mut site, plan) = prepare(&self.options, sources, popularity, state, on_air)?;
        site.findings.log();
        self.past
            .advance(std::mem::take(&mut site.drives.known), store);
        self.absences = std::mem::take(&mut site.drives.absences);
        let is_new = on_air.is_none_or(|on_air| plan.differs_from(on_air));
        if is_new {
            let known = before.map(|sender| sender.repair).unwrap_or_default();
            let repair = StoredRepair::new(&plan, &known, |page| store.load(page).ok());
            self.release((plan.into(), repair.into()), release_time(), |edition| {
                Arc::new(Report::new(&site, edition))
            })?;
        }
        if !self.rebuilds.is_holding() {
            self.fingerprint = site.fingerprint;
        }
        self.next_expiry = site.history.next_expiry();
        Ok(is_new)
    }

    /// Signing a large directory takes seconds, so it is done while the last edition goes on.
    fn release(
        &self,
        (plan, repair): (Arc<Plan>, Arc<StoredRepair>),
        now: SystemTime,
        report: impl FnOnce(&Edition) -> Arc<Report>,
    ) -> anyhow::Result<()> {
        let before = self.broadcast.sender();
        let last = before.as_ref().map(|sender| sender.edition.version);
        let version = identity::next_version(&self.broadcast.store.state, last, now)?;
        let mut sender = match before {
            Some(before) => before.successor(plan, &self.key, version)?,
            None => Sender::new(Arc::new(Edition::new(plan, &self.key, version)?)),
        };
        sender.repair = repair;
        let report = report(&sender.edition);
        // The last edition is freed after the lock is let go.
        let _ended = lock(&self.broadcast.on_air).replace((sender, report));
        Ok(())
    }

    fn sources<'a>(&'a self, access: &'a dyn FileAccess) -> Sources<'a> {
        Sources {
            mounts: &self.mounts,
            state: Some(self.broadcast.store.state.path()),
            access,
            confidential: &self.confidential,
            last_edition: Some(&self.past),
            verdicts: &[],
        }
    }
}

pub(crate) fn prepare(
    options: &Options,
    sources: Sources,
    popularity: &Popularity,
    state: StateUse,
    on_air: Option<&Plan>,
) -> anyhow::Result<(PackedSite, Plan)> {
    // These threads end with the job, and take their compressors' memory with them.
    let threads = rayon::ThreadPoolBuilder::new().build()?;
    let site =
        threads.install(|| PackedSite::new(sources, &options.site, popularity, Some(state)))?;
    let plan = Plan::following(on_air, &site, options.plan_settings()?)?;
    Ok((site, plan))
}
