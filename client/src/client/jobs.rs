//! The slow steps from symbols to a stored page, each of which may run on a thread of its own.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, SyncSender};

use anyhow::Context;
use bdisk_daemon::runtime::lock;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::page::Page;
use bdisk_protocol::{ObjectRef, PublicKey, Tag};
use bytes::Bytes;
use tracing::warn;

use super::{Client, Locked};
use crate::mirror::{OldPages, Shortfall};
use crate::receiver::{Decoded, Rebuild, Receiver};
use crate::store::{Durability, SymbolBuffers, directories, keys, requests};

/// Up to this many symbols, decoding takes some tens of milliseconds whatever their ids. Beyond it,
/// chosen ids can make it take seconds.
const MOST_QUICK_SYMBOLS: u32 = 1024;

/// How long decoding an object could take, and who could have sent it.
#[derive(Clone, Copy)]
pub(crate) enum Effort {
    Small,
    /// A large page in a shape that the directory allows.
    Listed,
    /// Any other large object.
    Unlisted,
}

impl Effort {
    pub(super) fn of(object: ObjectKey, receiver: &Receiver<SymbolBuffers>) -> Effort {
        match &receiver.directories().current {
            _ if object.shape.source_symbols() <= MOST_QUICK_SYMBOLS
                || receiver.symbols.is_plain(object) =>
            {
                Effort::Small
            }
            Some(current) if current.could_air(object) => Effort::Listed,
            _ => Effort::Unlisted,
        }
    }
}

pub(crate) enum Job {
    Decode(ObjectKey, Effort),
    /// Hash a decoded page, and write it if it is wanted.
    Store(ObjectKey, Bytes),
    /// Make a quick copy of a slow page, before a request has to wait for that.
    Inflate(ObjectRef),
    Rebuild(Rebuild),
    SavePart(ObjectRef, Vec<u8>),
    /// Make the catalogue ready for searches.
    PrepareCatalogue,
    SaveKey(PublicKey),
    SaveRequests,
    SaveDirectory,
    Mirror(MirrorJob),
}

pub(crate) enum MirrorJob {
    /// A verified page that the mirror lacks.
    Page(ObjectRef, Bytes),
    /// Another directory is in use.
    Directory,
    /// The files should be looked at again.
    Check,
    /// Take what the client's disk has for it, and then answer.
    CatchUp(SyncSender<()>),
    /// Catch up, sync the files, and say what is still missing.
    Settle(SyncSender<Shortfall>),
    /// Say which files hold these pages.
    Find(HashSet<Tag>, SyncSender<OldPages>),
}

/// Hands a job to the mirror, or drops it if there is none.
pub(crate) type ToMirror<'a> = &'a mut dyn FnMut(MirrorJob);

/// Waits for the mirror's answer to a job. `None` if there is no mirror.
pub(crate) fn ask_mirror<T>(
    to_mirror: ToMirror,
    job: impl FnOnce(SyncSender<T>) -> MirrorJob,
) -> Option<T> {
    let (sender, answer) = mpsc::sync_channel(1);
    to_mirror(job(sender));
    answer.recv().ok()
}

impl Client {
    /// Does these jobs, and all that follow, on this thread. Input that can wait loses nothing so.
    pub(crate) fn finish(&self, jobs: impl IntoIterator<Item = Job>, to_mirror: ToMirror) {
        let mut jobs: VecDeque<_> = jobs.into_iter().collect();
        while let Some(job) = jobs.pop_front() {
            match job {
                Job::Mirror(MirrorJob::Directory) => {
                    to_mirror(MirrorJob::Directory);
                    ask_mirror(to_mirror, MirrorJob::CatchUp);
                    jobs.extend(self.jobs_after(|_| {}));
                }
                Job::Mirror(job) => to_mirror(job),
                job => jobs.extend(self.work(job)),
            }
        }
    }

    /// Does a job that is not the mirror's, and gives those that follow from it.
    pub(crate) fn work(&self, job: Job) -> Vec<Job> {
        match job {
            Job::Decode(object, _) => return self.decode(object),
            Job::Store(object, bytes) => {
                let (page, mut jobs) = (ObjectRef::of(&bytes), Vec::new());
                let is_behind = self.is_behind.swap(false, Ordering::Relaxed);
                if self.with(|receiver| {
                    receiver.handle_page(object, page) && !(is_behind && receiver.put_off(page))
                }) {
                    self.write(page, &bytes);
                    jobs.extend(Page::is_slow_to_unpack(&bytes).then_some(Job::Inflate(page)));
                }
                if self.with(|receiver| receiver.cache.take_for_mirror(page)) {
                    jobs.push(Job::Mirror(MirrorJob::Page(page, bytes)));
                }
                return jobs;
            }
            Job::Inflate(page) => self.check_page(page),
            Job::Rebuild(rebuild) => return self.rebuild(&rebuild),
            Job::SavePart(part, bytes) => {
                self.report(
                    self.catalogue
                        .add(part, &bytes)
                        .context("cannot keep the catalogue"),
                );
                self.follow_catalogue();
                return vec![Job::PrepareCatalogue];
            }
            Job::PrepareCatalogue => {
                self.catalogue.prepare();
                self.follow_catalogue();
            }
            Job::SaveRequests => {
                let unsaved = self.with(|receiver| {
                    let history = &mut receiver.cache.history;
                    std::mem::take(&mut history.is_unsaved).then(|| history.clone())
                });
                self.report(
                    unsaved.map_or(Ok(()), |history| requests::save(&self.state, &history)),
                );
            }
            Job::SaveKey(key) => self.report(keys::remember_key(&self.state, self.group, key)),
            Job::SaveDirectory => {
                self.report(self.save_directory());
                self.follow_catalogue();
                return vec![Job::Mirror(MirrorJob::Directory)];
            }
            Job::Mirror(_) => {}
        }
        Vec::new()
    }

    fn decode(&self, object: ObjectKey) -> Vec<Job> {
        let encoded = self.with(|receiver| receiver.symbols.encoded(object));
        let (decoded, next) = match encoded.and_then(|encoded| encoded.decode()) {
            None => (Decoded::TooFew, None),
            Some(bytes) if object.kind == Kind::Page => {
                (Decoded::Page, Some(Job::Store(object, bytes.into())))
            }
            Some(bytes) => (Decoded::Directory(bytes), None),
        };
        let mut jobs = self.jobs_after(|receiver| receiver.handle_decoded(object, decoded));
        jobs.extend(next);
        jobs
    }

    /// Makes all that the receiver holds outlast a power cut, also what a full disk has refused before.
    pub(crate) fn sync(&self) -> anyhow::Result<()> {
        let location = |receiver: &Receiver<_>, page| receiver.cache.table.location(page);
        self.with(|receiver| self.store.write_held(|page| location(receiver, page)))
            .map_err(|error| self.cannot_write(error))?;
        self.save_directory()?;
        self.store
            .sync()
            .map_err(|error| self.cannot_write(error))?;
        self.state.sync()
    }

    fn save_directory(&self) -> anyhow::Result<()> {
        // An import and the air may both be saving, and the older directory must not be written last.
        let _alone = lock(&self.saving);
        let in_use = self.with(|receiver| {
            Some((
                receiver.directories().complete()?.clone(),
                receiver.stale.directories(),
            ))
        });
        let Some((current, superseded)) = in_use else {
            return Ok(());
        };
        let remembered = keys::remember_key(&self.state, self.group, current.root().key());
        directories::save(&self.state, &current, &superseded).and(remembered)
    }

    pub(super) fn durability(&self, page: ObjectRef) -> Durability {
        if self.with(|receiver| receiver.must_sync(page)) {
            Durability::Synced
        } else {
            Durability::Buffered
        }
    }

    pub(super) fn cannot_write(&self, error: io::Error) -> anyhow::Error {
        anyhow::anyhow!("cannot write to {}: {error}", self.store.spool().display())
    }

    fn write(&self, page: ObjectRef, bytes: &Bytes) {
        let written = self.store.write(page, bytes, self.durability(page));
        let fault = written
            .err()
            .map(|error| self.cannot_write(error).to_string());
        if let Some(fault) = &fault {
            self.report(Err(anyhow::anyhow!(
                "{fault}; the cache stays as it is, and requested files pass through memory"
            )));
        }
        let locked = &mut *lock(&self.locked);
        let is_stored = fault.is_none()
            || (locked.receiver.cache.table.needs(page) && self.hold(locked, page, bytes));
        locked.disk_fault = fault;
        locked.receiver.handle_stored(page, is_stored);
        self.carry_out(locked);
    }

    /// Makes room in memory at the cost of pages that nobody has open, and says whether there was any.
    fn hold(&self, locked: &mut Locked, page: ObjectRef, bytes: &Bytes) -> bool {
        while let Err(held) = self.store.hold(page, bytes) {
            let cache = &mut locked.receiver.cache;
            let Some(idle) = held
                .into_iter()
                .find(|&held| !cache.table.needs(held) && cache.table.has(held))
            else {
                return false;
            };
            cache.lose(idle);
            self.carry_out(locked);
        }
        true
    }

    /// A client that cannot write can still serve.
    pub(super) fn report(&self, written: anyhow::Result<()>) {
        if let Err(error) = written {
            self.note_failed_write(&mut lock(&self.locked), format!("{error:#}"));
        }
    }

    pub(super) fn note_failed_write(&self, locked: &mut Locked, fault: String) {
        self.metrics.disk_errors.inc();
        if locked.disk_faults.allows() {
            warn!("{fault}");
        }
        locked.last_failed_write = Some(fault);
    }
}
