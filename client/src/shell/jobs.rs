//! The slow steps that follow from the receiver's events. Each may run on a thread of its own.

use std::sync::atomic::Ordering;

use anyhow::Context;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::{ObjectRef, PublicKey};
use bdisk_receiver::{Decoded, Encoded, Rebuild};
use bytes::Bytes;

use super::{Client, Receiver};
use crate::store::{keys, requests};

/// Up to this many symbols, decoding takes some tens of milliseconds whatever their ids. Beyond it,
/// chosen ids can make it take seconds.
const MAX_QUICK_SYMBOLS: u32 = 1024;

/// How long decoding an object could take, and who could have sent it.
#[derive(Clone, Copy)]
pub(crate) enum Effort {
    /// A small object, or one that needs no solving.
    Small,
    /// A large page in a shape that the directory allows.
    Listed,
    /// Any other large object.
    Unlisted,
}

impl Effort {
    pub(super) fn of(object: ObjectKey, receiver: &Receiver) -> Effort {
        let current = receiver.directories().current();
        if object.shape.source_symbols() <= MAX_QUICK_SYMBOLS || receiver.symbols.is_plain(object) {
            Effort::Small
        } else if current.is_some_and(|current| current.could_air(object)) {
            Effort::Listed
        } else {
            Effort::Unlisted
        }
    }
}

pub(crate) enum Job {
    Decode(ObjectKey, Effort),
    /// Hash a decoded page, and write it if it is wanted.
    Store(ObjectKey, Bytes),
    /// Make a quick copy of a page that is slow to inflate, before a request has to wait for that.
    Inflate(ObjectRef),
    /// Make a page from patches.
    Rebuild(Rebuild),
    /// Keep a part of the catalogue.
    SavePart(ObjectRef, Vec<u8>),
    /// Make the catalogue ready for searches.
    PrepareCatalogue,
    /// See whether the files that have come for wishes are redirects.
    FollowWishes,
    SaveKey(PublicKey),
    SaveRequests,
    SaveDirectory,
    /// Tell the mirror, if there is one. [`Client::work`] cannot do that.
    Mirror(MirrorNews),
}

/// What a mirror has to hear of.
pub(crate) enum MirrorNews {
    /// A verified page that the mirror lacks.
    Page(ObjectRef, Bytes),
    /// Another directory is in use.
    Directory,
}

impl Client {
    /// Does a job, and gives those that follow from it.
    pub(crate) fn work(&self, job: Job) -> Vec<Job> {
        match job {
            Job::Decode(object, _) => return self.decode(object),
            Job::Store(object, bytes) => return self.store_decoded(object, bytes),
            Job::Rebuild(rebuild) => return self.rebuild(&rebuild),
            Job::Inflate(page) => self.verify_and_speed_up(page),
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
            Job::FollowWishes => self.follow_wishes(),
            Job::SaveRequests => self.save_requests(),
            Job::SaveKey(key) => self.report(keys::remember_key(&self.state, self.group, key)),
            Job::SaveDirectory => {
                self.report(self.save_directory());
                self.follow_catalogue();
                return vec![Job::Mirror(MirrorNews::Directory)];
            }
            // Callers that have a mirror take these jobs out first, so here there is none to tell.
            Job::Mirror(_) => {}
        }
        Vec::new()
    }

    /// Takes a page that has come whole, as from an export.
    pub(crate) fn store_whole(&self, page: ObjectRef, bytes: Bytes) -> Vec<Job> {
        let mut jobs = Vec::new();
        if self.with(|receiver| receiver.begin_page(page)) {
            jobs.extend(self.write_page(page, &bytes));
        }
        jobs.extend(self.offer_to_mirror(page, bytes));
        jobs
    }

    fn store_decoded(&self, object: ObjectKey, bytes: Bytes) -> Vec<Job> {
        let page = ObjectRef::of(&bytes);
        let is_behind = self.is_behind.swap(false, Ordering::Relaxed);
        // Writing a page for both the cache and the mirror would lose packets if the disk is behind already.
        let is_kept = self.with(|receiver| {
            receiver.handle_page(object, page) && !(is_behind && receiver.put_off(page))
        });
        let mut jobs = Vec::new();
        if is_kept {
            jobs.extend(self.write_page(page, &bytes));
        }
        jobs.extend(self.offer_to_mirror(page, bytes));
        jobs
    }

    fn offer_to_mirror(&self, page: ObjectRef, bytes: Bytes) -> Option<Job> {
        if self.with(|receiver| receiver.take_for_mirror(page)) {
            Some(Job::Mirror(MirrorNews::Page(page, bytes)))
        } else {
            None
        }
    }

    fn decode(&self, object: ObjectKey) -> Vec<Job> {
        let encoded = self.with(|receiver| receiver.symbols.encoded(object));
        let mut store_job = None;
        let decoded = match encoded.and_then(|encoded| self.solve(object, encoded)) {
            None => Decoded::TooFew,
            Some(bytes) if object.kind == Kind::Page => {
                store_job = Some(Job::Store(object, bytes.into()));
                Decoded::Page
            }
            // `Directory` stands for every object but a page: roots, shards, bundles of patches and catalogue parts.
            Some(bytes) => Decoded::Directory(bytes),
        };
        self.with(|receiver| receiver.handle_decoded(object, decoded));
        let mut jobs = self.take_jobs();
        jobs.extend(store_job);
        jobs
    }

    fn solve(&self, object: ObjectKey, encoded: Encoded) -> Option<Vec<u8>> {
        if encoded.spilled_len() == 0 {
            return encoded.decode(&[]);
        }
        self.apply_disk_changes();
        let spilled = self.store.pages.read_symbols(object, encoded.spilled_len());
        encoded.decode(&spilled.ok()?)
    }

    fn save_requests(&self) {
        let Some(history) = self.with(Receiver::take_unsaved_history) else {
            return;
        };
        let saved = requests::save(&self.state, &history);
        if saved.is_err() {
            self.with(Receiver::handle_unsaved_history);
        }
        self.report(saved);
    }
}
