//! Keeping the whole site as plain files.

mod bases;
mod files;
mod folder;
mod ledger;
mod names;
mod run;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bdisk_daemon::log::Throttle;
use bdisk_protocol::directory::Directory;
use bdisk_protocol::page::Page;
use bdisk_protocol::{ObjectRef, SitePath};
use bytes::Bytes;

use crate::client::{Client, MirrorJob};
use crate::options::Options;
use crate::store::Durability;
use bases::Bases;
pub(crate) use bases::OldPages;
use files::Files;
pub(crate) use run::{Goal, QUEUE_LEN};

#[derive(Default)]
struct Faults {
    /// The first since the files were last looked at.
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
    bases: Bases,
    directory: Option<Arc<Directory>>,
    missing_files: usize,
    /// The pages asked for that have not come.
    missing_pages: std::collections::HashSet<ObjectRef>,
    /// Those of them that are in the cache or the spool.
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
            bases: Bases::default(),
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
            MirrorJob::Directory => self.survey(),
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
        if self.is_complete() {
            self.bases.clear(&self.client);
        }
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

    /// For a caller that gives the mirror no thread of its own.
    pub(crate) fn take_inline(mirror: &mut Option<Mirror>, job: MirrorJob) {
        if let Some(mirror) = mirror {
            mirror.take(job);
            while mirror.work_off_backlog() {}
        }
    }

    /// Takes one page from the client's own disk, and says whether there was any left to take.
    pub(crate) fn work_off_backlog(&mut self) -> bool {
        let Some(page) = self.backlog.pop() else {
            return false;
        };
        if let Ok(Some(bytes)) = self.client.read_page(page) {
            self.client
                .with(|receiver| receiver.cache.take_for_mirror(page));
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

    fn survey(&mut self) {
        self.directory = self
            .client
            .with(|receiver| receiver.directories().complete().cloned());
        let Some(directory) = &self.directory else {
            return;
        };
        // An import can wait for the disk. The air cannot, and it brings a lost file again.
        self.files.durability = if self.client.with(|receiver| receiver.patches.is_importing) {
            Durability::Synced
        } else {
            Durability::Buffered
        };
        self.bases.set_aside(&self.files, directory, &self.client);
        self.files.follow(directory, &mut |path, error| {
            self.faults.note(&self.client, path, error)
        });
        let (files, pages) = self.files.lacking(directory);
        (self.missing_files, self.missing_pages) = (files, pages.iter().copied().collect());
        self.backlog = self.client.with(|receiver| {
            receiver.patches.mirrored.clone_from(&self.bases.tags);
            receiver
                .cache
                .want_for_mirror(directory.root().version(), pages)
        });
        self.release_if_caught_up();
    }

    fn release_if_caught_up(&self) {
        if self.backlog.is_empty() {
            self.client
                .with(|receiver| receiver.cache.release_provisional());
        }
    }

    fn add(&mut self, page: ObjectRef, bytes: Bytes) {
        let Some(directory) = self
            .directory
            .as_ref()
            .filter(|_| self.missing_pages.remove(&page))
        else {
            return;
        };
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
