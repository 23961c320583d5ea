//! The receiver and its state folder behind one lock, shared by reception, the gateway and the mirror.

mod jobs;
mod read;
mod rebuild;
mod request;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use bdisk_daemon::log::{LastingFault, Throttle};
use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::{Lock, StateDir};
use bdisk_daemon::units::show_size;
use bdisk_protocol::{ObjectRef, Secret, SitePath};
use bdisk_strategy::policy::PolicyKind;
use tokio::sync::oneshot;
use tracing::{info, warn};

use crate::catalogue::Catalogue;
use crate::link::Input;
use crate::metrics::{Metrics, REJECTION_REASONS, reason_of};
use crate::options::Options;
use crate::receiver::{Event, Location, Receiver, ReceiverSettings, Rejected, RequestId, parse};
use crate::store::{PageStore, SymbolBuffers, directories, keys, requests};
pub(crate) use jobs::{Effort, Job, MirrorJob, ToMirror, ask_mirror};
pub(crate) use request::{OpenRequest, Reply, patience};

/// The lock is let go after so many packets.
const PACKETS_AT_ONCE: usize = 64;

/// A kill loses the requests of this long. More often would wear out a memory card.
const SAVE_INTERVAL: Duration = Duration::from_secs(300);

const RECENT_PAGES: usize = 4;

struct Waiter {
    /// `None` if another request stands for this one in the status.
    since: Option<Instant>,
    sender: oneshot::Sender<Reply>,
}

struct Locked {
    receiver: Receiver<SymbolBuffers>,
    waiters: BTreeMap<RequestId, Waiter>,
    jobs: Vec<Job>,
    requests_saved: Duration,
    rejections: [Throttle; REJECTION_REASONS.len()],
    disk_faults: Throttle,
    /// Why the last page could not be written.
    disk_fault: Option<String>,
    /// The last write of any kind that failed, however long ago.
    last_failed_write: Option<String>,
    /// The last pages to be cached, the newest first.
    recent: VecDeque<(ObjectRef, Instant)>,
}

/// Pages are decoded, hashed, read and written outside the lock, so none of that holds up the rest.
pub(crate) struct Client {
    locked: Mutex<Locked>,
    /// Held while a slow page is inflated for a request, which bounds the memory for that.
    inflating: Mutex<()>,
    /// Held while the directory is saved.
    saving: Mutex<()>,
    pub(crate) secret: Option<Secret>,
    /// Says that nothing is heard, and where.
    silence: String,
    pub(crate) input: Mutex<Input>,
    group: SocketAddr,
    pub(crate) state: StateDir,
    pub(crate) store: PageStore,
    pub(crate) catalogue: Catalogue,
    pub(crate) metrics: Metrics,
    pub(crate) link_fault: LastingFault,
    /// The files that the mirror lacks, or has in an old version.
    pub(crate) unmirrored_files: AtomicUsize,
    /// Set when pages come faster than they are written.
    pub(crate) is_behind: AtomicBool,
    _lock: Lock,
}

impl Client {
    /// Claims the state folder, and takes up what an earlier run left there.
    pub(crate) fn open(options: &Options, secret: Option<Secret>) -> anyhow::Result<Client> {
        let (state, group) = (options.tuning.state()?, options.tuning.group);
        let _lock = state.lock()?;
        let trusted = keys::trusted(&options.tuning.trust, &state, group)?;
        let Options {
            policy,
            cache_size,
            spool_size,
            ..
        } = *options;
        let (store, settings) = (
            PageStore::open(&state)?,
            ReceiverSettings {
                policy: policy.unwrap_or(PolicyKind::ALL[0]),
                cache_size,
                spool_size,
            },
        );
        let mut receiver =
            Receiver::new(settings, &trusted, SymbolBuffers::new(store.spool().into()));
        receiver.cache.follows_plan = policy.is_none();
        if options.mirror.is_some() {
            receiver.cache.attach_mirror();
        }
        let unfinished = store.list(Location::Spool)?;
        for (pages, location) in [
            (&store.list(Location::Cache)?, Location::Cache),
            (&unfinished, Location::Spool),
        ] {
            pages
                .iter()
                .for_each(|&page| receiver.cache.restore(page, location));
        }
        let (folder, saved) = (state.path().display(), directories::load(&state, &trusted)?);
        let vouching = saved
            .superseded
            .iter()
            .map(|old| &**old)
            .chain(&saved.current);
        let content_ids: HashMap<_, _> = vouching
            .flat_map(|directory| directory.content_ids())
            .collect();
        for page in store.copies() {
            match content_ids.get(&page) {
                Some(&content) => receiver.cache.restore_patched(page, content),
                None => drop(store.remove_copy(page)),
            }
        }
        receiver.cache.history = requests::load(&state)?;
        if let Err(fault) = receiver.restore(saved, &unfinished) {
            warn!("in {folder}, {fault}");
        }
        let catalogue = Catalogue::open(&state)?;
        receiver.cache.directories.held_parts = Some(catalogue.held());
        let [cached, size] = [receiver.cache.table.cached_bytes(), cache_size].map(show_size);
        info!(
            "cache: {cached} of {size} under {}, in {folder}",
            receiver.cache.policy_kind().name
        );
        trusted
            .iter()
            .for_each(|key| info!("trusting the key {key}"));
        let locked = Mutex::new(Locked {
            receiver,
            waiters: BTreeMap::new(),
            jobs: vec![Job::PrepareCatalogue],
            requests_saved: Duration::ZERO,
            rejections: Default::default(),
            disk_faults: Throttle::default(),
            disk_fault: None,
            last_failed_write: None,
            recent: VecDeque::new(),
        });
        let (metrics, link_fault, unmirrored_files) =
            (Metrics::new(), LastingFault::default(), AtomicUsize::new(0));
        let client = Client {
            locked,
            inflating: Mutex::default(),
            saving: Mutex::default(),
            secret,
            silence: match &options.input {
                Some(path) => format!("no signal from --input {}", path.display()),
                None => {
                    format!("no signal on group {group}; `bdclient doctor` looks for the cause")
                }
            },
            input: Mutex::default(),
            group,
            state,
            store,
            catalogue,
            metrics,
            link_fault,
            unmirrored_files,
            is_behind: AtomicBool::new(false),
            _lock,
        };
        client.follow_catalogue();
        client.handle_time(Duration::ZERO);
        Ok(client)
    }

    /// Where packets enter, whatever link has brought them. `assign` is given the work that follows.
    pub(crate) fn handle_datagrams<'a>(
        &self,
        datagrams: impl Iterator<Item = &'a mut [u8]>,
        mut assign: impl FnMut(Job),
    ) {
        let mut parsed = datagrams
            .map(|datagram| parse(datagram, self.secret.as_ref()))
            .peekable();
        let mut packets = Vec::new();
        while parsed.peek().is_some() {
            packets.splice(.., parsed.by_ref().take(PACKETS_AT_ONCE));
            self.metrics.packets_received.inc_by(packets.len() as u64);
            self.jobs_after(|receiver| receiver.handle_packets(&packets))
                .into_iter()
                .for_each(&mut assign);
        }
    }

    /// Tells the receiver the time, and the metrics how it stands.
    pub(crate) fn handle_time(&self, now: Duration) {
        let mut locked = lock(&self.locked);
        if now.saturating_sub(locked.requests_saved) >= SAVE_INTERVAL {
            locked.requests_saved = now;
            locked.jobs.push(Job::SaveRequests);
        }
        drop(locked);
        self.with(|receiver| {
            receiver.handle_time(now);
            self.metrics
                .packets_lost
                .inc_by(std::mem::take(&mut receiver.tuner.lost));
            self.metrics.signal.set(receiver.signal.is_heard().into());
            self.metrics
                .announced_version
                .set(receiver.tuner.announced.unwrap_or_default().0 as i64);
            self.metrics
                .directory_version
                .set(receiver.directories().version().unwrap_or_default().0 as i64);
        });
    }

    /// Lends the receiver, and then carries out what it decided.
    pub(crate) fn with<T>(&self, act: impl FnOnce(&mut Receiver<SymbolBuffers>) -> T) -> T {
        let mut locked = lock(&self.locked);
        let result = act(&mut locked.receiver);
        self.carry_out(&mut locked);
        result
    }

    /// The same, for what may lead to slow work.
    pub(crate) fn jobs_after(&self, act: impl FnOnce(&mut Receiver<SymbolBuffers>)) -> Vec<Job> {
        let mut locked = lock(&self.locked);
        act(&mut locked.receiver);
        self.carry_out(&mut locked);
        std::mem::take(&mut locked.jobs)
    }

    /// How many requests wait, and the oldest of them, each with when it was made and how long it will take.
    pub(crate) fn waiting_requests(
        &self,
        most: usize,
    ) -> (usize, Vec<(SitePath, Instant, Option<Duration>)>) {
        let Locked {
            receiver, waiters, ..
        } = &*lock(&self.locked);
        let counted = waiters
            .iter()
            .filter_map(|(&id, waiter)| Some((id, waiter.since?)));
        let describe = |(id, since)| {
            (
                receiver.requests.path(id).clone(),
                since,
                receiver.estimate(id, false).remaining,
            )
        };
        (
            counted.clone().count(),
            counted.take(most).map(describe).collect(),
        )
    }

    pub(crate) fn recent_pages(&self) -> Vec<(ObjectRef, Instant)> {
        lock(&self.locked).recent.clone().into()
    }

    /// Tells the catalogue which parts are listed, and the receiver which of them to await.
    pub(crate) fn follow_catalogue(&self) {
        self.with(|receiver| {
            let directories = &mut receiver.cache.directories;
            let gone = directories
                .newest_root()
                .map(|root| self.catalogue.follow(root.catalogue()));
            if let Some((held, gone)) = directories.held_parts.as_mut().zip(gone) {
                held.retain(|part| !gone.contains(part));
            }
            directories.await_catalogue();
        });
    }

    pub(crate) fn disk_fault(&self) -> Option<String> {
        lock(&self.locked).disk_fault.clone()
    }

    pub(crate) fn last_failed_write(&self) -> Option<String> {
        lock(&self.locked).last_failed_write.clone()
    }

    fn carry_out(&self, locked: &mut Locked) {
        while let Some(event) = locked.receiver.poll_event() {
            match event {
                Event::Decode(object) => locked
                    .jobs
                    .push(Job::Decode(object, Effort::of(object, &locked.receiver))),
                Event::Rebuild(rebuild) => locked.jobs.push(Job::Rebuild(rebuild)),
                Event::Move(change) => match self.store.apply(change) {
                    Ok(()) if change.to == Some(Location::Cache) && !change.is_patched => {
                        locked.recent.truncate(RECENT_PAGES - 1);
                        locked.recent.push_front((change.page, Instant::now()));
                        self.metrics.on_stored(change.demanded)
                    }
                    Ok(()) => {}
                    Err(error) => {
                        let id = change.page.id;
                        let fault = format!("cannot move or remove page {id}: {error}");
                        self.note_failed_write(locked, fault);
                    }
                },
                Event::Answer(id, answer) => {
                    let resolved = locked.receiver.requests.resolved(id).cloned();
                    if let Some((waiter, resolved)) = locked.waiters.remove(&id).zip(resolved) {
                        // The asker may have just left.
                        let _ = waiter.sender.send(Reply {
                            answer,
                            resolved,
                            at: Instant::now(),
                        });
                    }
                }
                Event::CataloguePart(part, bytes) => locked.jobs.push(Job::SavePart(part, bytes)),
                Event::KeyTrusted(key) => {
                    info!("trusting the first key heard, {key}");
                    locked.jobs.push(Job::SaveKey(key));
                }
                Event::DirectoryChanged(directory) => {
                    let root = directory.root();
                    self.metrics.directory_version.set(root.version().0 as i64);
                    info!(
                        "directory {} is complete: {} files, {}{}",
                        root.version(),
                        root.file_count(),
                        show_size(root.site_bytes()),
                        root.policy().map_or(String::new(), |_| format!(
                            "; the policy is {}",
                            locked.receiver.cache.policy_kind().name
                        ))
                    );
                    locked.jobs.push(Job::SaveDirectory);
                }
                Event::Rejected(rejected) => {
                    self.metrics.packets_rejected[reason_of(&rejected)].inc();
                    // A foreign server's beacons say more than its other packets.
                    if rejected != Rejected::Channel
                        && locked.rejections[reason_of(&rejected)].allows()
                    {
                        warn!("{rejected}");
                    }
                }
                Event::SignalLost => warn!("{}", self.silence),
                Event::SignalBack(after) => {
                    info!("the signal is back, after {} s", after.as_secs())
                }
            }
        }
        self.metrics
            .cache_bytes
            .set(locked.receiver.cache.table.cached_bytes() as i64);
    }
}
