//! Keeping the whole site as plain files.
//!
//! The mirror tells the receiver which pages it lacks, and is handed those whatever the cache does. The directory knows
//! paths only by hash, so the mirror learns the names of files from their pages.

mod bases;
mod files;
mod folder;
mod jobs;
mod ledger;
mod names;
mod run;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;

use bdisk_daemon::log::Throttle;
use bdisk_protocol::directory::Directory;
use bdisk_protocol::page::Page;
use bdisk_protocol::{ObjectRef, SitePath, Tag};
use bytes::Bytes;

use crate::options::Options;
use crate::shell::{Client, MirrorNews};
pub(crate) use bases::OldPages;
use files::{Durability, Files};
pub(crate) use jobs::ToMirror;
pub(crate) use run::{Goal, QUEUE_LEN};

pub(crate) enum MirrorJob {
    /// Write the files of a verified page that the mirror lacks.
    Page(ObjectRef, Bytes),
    /// Another directory is in use.
    Directory,
    /// Look for files that have been changed or removed.
    Check,
    /// As `Check`, but read every file.
    Scrub,
    /// Take what the client's disk has for the mirror, and then answer.
    CatchUp(SyncSender<()>),
    /// Catch up, sync the files, and say what is still missing.
    Settle(SyncSender<Shortfall>),
    /// Say which files hold these pages.
    Find(HashSet<Tag>, SyncSender<OldPages>),
}

impl From<MirrorNews> for MirrorJob {
    fn from(news: MirrorNews) -> MirrorJob {
        match news {
            MirrorNews::Page(page, bytes) => MirrorJob::Page(page, bytes),
            MirrorNews::Directory => MirrorJob::Directory,
        }
    }
}

#[derive(Default)]
struct Faults {
    /// The first fault since the files were last looked at.
    first: Option<String>,
    throttle: Throttle,
}

impl Faults {
    fn note(&mut self, client: &Client, path: Option<&SitePath>, error: io::Error) {
        let fault = match path {
            Some(path) => format!("cannot mirror {path}: {error}"),
            None => format!("cannot keep the mirror: {error}"),
        };
        client.metrics.disk_errors.inc();
        if self.throttle.allows() {
            tracing::warn!("{fault}");
        }
        self.first.get_or_insert(fault);
    }
}

/// What a mirror lacks when it has done all that it can.
pub(crate) struct Shortfall {
    /// The files that are missing or old.
    pub(crate) files: usize,
    /// The pages that those files wait for. A file that the disk refuses may need none.
    pub(crate) pages: usize,
    /// The first write that failed.
    pub(crate) fault: Option<String>,
}

pub(crate) struct Mirror {
    client: Arc<Client>,
    files: Files,
    /// The directory that the mirror has last seen.
    directory: Option<Arc<Directory>>,
    missing_files: usize,
    /// The pages asked for that have not come.
    missing_pages: HashSet<ObjectRef>,
    /// The missing pages that are in the cache or the spool, and only have to be read.
    backlog: Vec<ObjectRef>,
    faults: Faults,
}

impl Mirror {
    /// Its first job must be [`MirrorJob::Check`].
    pub(crate) fn open(client: &Arc<Client>, options: &Options) -> anyhow::Result<Option<Mirror>> {
        let files = options
            .mirror
            .as_ref()
            .map(|path| Files::open(path, &client.state));
        Ok(files.transpose()?.map(|files| Mirror {
            files,
            directory: None,
            missing_files: 0,
            missing_pages: Default::default(),
            backlog: Vec::new(),
            faults: Faults::default(),
            client: client.clone(),
        }))
    }

    pub(crate) fn take(&mut self, job: MirrorJob) {
        let was_complete = self.is_complete();
        match job {
            MirrorJob::Page(page, bytes) => self.add(page, bytes),
            MirrorJob::Directory => {
                // A file that could not be written may have left the site.
                self.faults.first = None;
                self.survey();
            }
            MirrorJob::CatchUp(answer) => {
                while self.work_off_backlog() {}
                let _ = answer.send(());
                return;
            }
            MirrorJob::Settle(answer) => {
                let _ = answer.send(self.settle());
                return;
            }
            MirrorJob::Find(tags, answer) => {
                if let Ok(found) = OldPages::find(&self.files, |tag| tags.contains(&tag)) {
                    let _ = answer.send(found);
                }
                return;
            }
            MirrorJob::Scrub => {
                self.files.distrust();
                return self.take(MirrorJob::Check);
            }
            MirrorJob::Check => {
                self.faults.first = None;
                self.files
                    .verify()
                    .unwrap_or_else(|error| self.faults.note(&self.client, None, error));
                self.survey();
            }
        }
        self.client
            .metrics
            .mirror_missing_files
            .set(self.missing_files as i64);
        self.client
            .unmirrored_files
            .store(self.missing_files, Ordering::Relaxed);
        if self.is_complete() && !was_complete {
            self.files
                .tidy()
                .unwrap_or_else(|error| self.faults.note(&self.client, None, error));
            tracing::info!(
                "the mirror in {} is up to date",
                self.files.folder.path.display()
            );
        }
    }

    /// Takes one page from the client's own disk, and says whether there was any left to take.
    pub(crate) fn work_off_backlog(&mut self) -> bool {
        let Some(page) = self.backlog.pop() else {
            return false;
        };
        if let Ok(Some(bytes)) = self.client.read_page(page) {
            self.client.with(|receiver| receiver.take_for_mirror(page));
            self.take(MirrorJob::Page(page, bytes.into()));
        }
        self.release_if_caught_up();
        true
    }

    /// Whether it holds every file of the directory that it last saw.
    pub(crate) fn is_complete(&self) -> bool {
        self.directory.is_some() && self.missing_files == 0
    }

    /// Looks at every file once more, since writing one may have harmed another, and then syncs them all.
    fn settle(&mut self) -> Shortfall {
        while self.work_off_backlog() {}
        let earlier_fault = self.faults.first.take();
        self.take(MirrorJob::Check);
        while self.work_off_backlog() {}
        if let Err(error) = self.files.sync() {
            self.faults.note(&self.client, None, error);
        }
        self.faults.first = earlier_fault.or(self.faults.first.take());
        Shortfall {
            files: self.missing_files,
            pages: self.files_lack_pages(),
            fault: self.faults.first.clone(),
        }
    }

    /// `missing_pages` leaves out a page that has come and could not be written.
    fn files_lack_pages(&self) -> usize {
        let lacking = |directory: &Arc<Directory>| self.files.lacking(directory).1.len();
        self.directory.as_ref().map_or(0, lacking)
    }

    /// Compares the files with the directory in use, and tells the receiver which pages are lacking.
    fn survey(&mut self) {
        self.directory = self
            .client
            .with(|receiver| receiver.directories().complete().cloned());
        let Some(directory) = &self.directory else {
            return;
        };
        // An import can wait for the disk. The air cannot, and it brings a lost file again.
        self.files.durability = if self.client.is_importing.load(Ordering::Relaxed) {
            Durability::Synced
        } else {
            Durability::Buffered
        };
        // Following the directory removes files that patches may refer to.
        bases::set_aside(&self.files, directory, &self.client);
        self.files.follow(directory, &mut |path, error| {
            self.faults.note(&self.client, path, error)
        });
        let (files, pages) = self.files.lacking(directory);
        self.missing_files = files;
        self.missing_pages = pages.iter().copied().collect();
        let version = directory.root().version();
        self.backlog = self
            .client
            .with(|receiver| receiver.want_for_mirror(version, pages));
        self.release_if_caught_up();
    }

    fn release_if_caught_up(&self) {
        if self.backlog.is_empty() {
            self.client.with(|receiver| receiver.release_provisional());
        }
    }

    fn add(&mut self, page: ObjectRef, bytes: Bytes) {
        let Some(directory) = &self.directory else {
            return;
        };
        if !self.missing_pages.remove(&page) {
            return;
        }
        let mut on_fault =
            |path: Option<&SitePath>, error| self.faults.note(&self.client, path, error);
        match Page::unpack(bytes) {
            Ok(unpacked) => {
                let finished =
                    self.files
                        .add(directory, page.id, unpacked.entries(), &mut on_fault);
                self.missing_files = self.missing_files.saturating_sub(finished);
            }
            Err(fault) => on_fault(None, io::Error::other(format!("page {}: {fault}", page.id))),
        }
    }
}
