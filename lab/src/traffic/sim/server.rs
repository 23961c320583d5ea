//! The server's side of a simulation: the sender, and the updates that replace it.

use std::sync::Arc;
use std::time::Duration;

use bdisk_protocol::directory::Version;
use bdisk_protocol::{ObjectRef, SecretKey, SitePath};
use bdisk_server::{Edition, PackedSite, Plan, PlanSettings, Sender};

use super::updates::Updates;

/// As long on air as a real one.
const FIRST_VERSION: u64 = 1 << 40;

/// It serves one client after another, from the start.
pub(super) struct Server<'a, 'b> {
    pub(super) key: SecretKey,
    pub(super) sender: Sender,
    first: Arc<Edition>,
    settings: PlanSettings,
    /// For each version so far.
    plans: Vec<Arc<Plan>>,
    updates: Option<&'a mut Updates<'b>>,
    /// When each version went on air, since the client joined.
    released: Vec<Duration>,
    sent_before: u64,
}

impl<'a, 'b> Server<'a, 'b> {
    pub(super) fn new(
        site: &PackedSite,
        settings: PlanSettings,
        mut updates: Option<&'a mut Updates<'b>>,
    ) -> anyhow::Result<Self> {
        let site = updates
            .as_mut()
            .map_or(Ok(site), |updates| updates.version(0))?;
        let (plan, key) = (
            Arc::new(Plan::new(site, settings.clone())?),
            SecretKey::from_seed([0; 32]),
        );
        let first = Arc::new(Edition::new(plan.clone(), &key, Version(FIRST_VERSION))?);
        Ok(Server {
            sender: Sender::new(first.clone()),
            plans: vec![plan],
            released: Vec::new(),
            sent_before: 0,
            key,
            first,
            settings,
            updates,
        })
    }

    /// Goes back to the first version, and on to `phase`, from 0 to 1, of its first cycle.
    pub(super) fn restart(&mut self, phase: f64) {
        (self.sender, self.released, self.sent_before) =
            (Sender::new(self.first.clone()), vec![Duration::ZERO], 0);
        let start = (phase * self.first.cycle_link_bytes()) as u64;
        while self.sender.sent() < start {
            self.sender.next_burst(start - self.sender.sent(), u32::MAX);
        }
    }

    pub(super) fn sent(&self) -> u64 {
        self.sent_before + self.sender.sent()
    }

    /// Puts the next version on air, if it is due and the last may end.
    pub(super) fn update(&mut self, now: Duration) -> anyhow::Result<()> {
        let Some(updates) = &mut self.updates else {
            return Ok(());
        };
        let next = self.released.len();
        if now < updates.interval * next as u32 || !self.sender.may_end() {
            return Ok(());
        }
        if next == self.plans.len() {
            let plan = Plan::following(
                Some(&self.plans[next - 1]),
                updates.version(next)?,
                self.settings.clone(),
            )?;
            self.plans.push(plan.into());
        }
        self.sent_before += self.sender.sent();
        self.sender = self.sender.successor(
            self.plans[next].clone(),
            &self.key,
            Version(FIRST_VERSION + next as u64),
        )?;
        self.released.push(now);
        Ok(())
    }

    /// A root, a shard or a bundle of patches.
    pub(super) fn load(&self, object: ObjectRef) -> Option<Vec<u8>> {
        let of_directory = self.sender.edition().directory_object(object.id.tag());
        of_directory
            .map(Vec::from)
            .or_else(|| self.updates.as_ref()?.copy.load(object).ok())
    }

    /// For how long a newer version of the file than that in `pages` has been on air, if one has.
    pub(super) fn staleness(
        &self,
        file: &SitePath,
        pages: &[ObjectRef],
        now: Duration,
    ) -> Option<Duration> {
        self.updates
            .as_ref()?
            .staleness(file, pages, &self.released, now)
    }
}
