//! Keeping the whole site as plain files.

mod files;
mod folder;
mod ledger;
mod run;

use std::io;
use std::path::Path;
use std::sync::Arc;

use bdisk_daemon::log::Throttle;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::directory::Directory;
use bdisk_protocol::page::Page;
use bdisk_protocol::{ObjectRef, SitePath};
use bytes::Bytes;

use crate::library::Library;
use files::Files;
pub(crate) use run::{Goal, QUEUE_LEN};

/// What the mirror is told.
pub(crate) enum Delivery {
    /// A verified page that it wished for.
    Page(ObjectRef, Bytes),
    /// Another directory is in use.
    Directory,
    /// The files should be looked at again.
    Check,
}

#[derive(Default)]
struct Faults {
    /// The first since the files were last looked at.
    first: Option<String>,
    throttle: Throttle,
}

impl Faults {
    fn note(&mut self, library: &Library, path: Option<&SitePath>, error: io::Error) {
        let fault = match path {
            Some(path) => format!("cannot mirror {path}: {error}"),
            None => format!("cannot keep the mirror: {error}"),
        };
        library.metrics.disk_errors.inc();
        if self.throttle.allows() {
            tracing::warn!("{fault}");
        }
        self.first.get_or_insert(fault);
    }
}

pub(crate) struct Mirror {
    library: Arc<Library>,
    files: Files,
    directory: Option<Arc<Directory>>,
    missing_files: usize,
    /// The pages wished for that have not come.
    missing_pages: std::collections::HashSet<ObjectRef>,
    /// Those of them that are in the cache or the spool.
    backlog: Vec<ObjectRef>,
    faults: Faults,
}

impl Mirror {
    /// Its first delivery must be [`Delivery::Check`].
    pub(crate) fn open(
        path: &Path,
        state: &StateDir,
        library: Arc<Library>,
    ) -> anyhow::Result<Mirror> {
        Ok(Mirror {
            files: Files::open(path, state)?,
            directory: None,
            missing_files: 0,
            missing_pages: Default::default(),
            backlog: Vec::new(),
            faults: Faults::default(),
            library,
        })
    }

    pub(crate) fn take(&mut self, delivery: Delivery) {
        let was_complete = self.is_complete();
        match delivery {
            Delivery::Page(page, bytes) => self.add(page, bytes),
            Delivery::Directory => self.survey(),
            Delivery::Check => {
                self.faults.first = None;
                self.files
                    .verify()
                    .unwrap_or_else(|error| self.faults.note(&self.library, None, error));
                self.survey();
            }
        }
        self.library
            .metrics
            .mirror_missing_files
            .set(self.missing_files as i64);
        if self.is_complete() && !was_complete {
            self.files
                .tidy()
                .unwrap_or_else(|error| self.faults.note(&self.library, None, error));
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
        if let Ok(Some(bytes)) = self.library.read_page(page) {
            self.library.with_desk(|desk| desk.grant_wish(page));
            self.take(Delivery::Page(page, bytes.into()));
        }
        self.release_if_caught_up();
        true
    }

    /// Whether it holds every file of the directory that it last saw.
    pub(crate) fn is_complete(&self) -> bool {
        self.directory.is_some() && self.missing_files == 0
    }

    fn survey(&mut self) {
        self.directory = self
            .library
            .with_desk(|desk| desk.complete_directory().cloned());
        let Some(directory) = &self.directory else {
            return;
        };
        self.files.follow(directory, &mut |path, error| {
            self.faults.note(&self.library, path, error)
        });
        let (files, pages) = self.files.lacking(directory);
        (self.missing_files, self.missing_pages) = (files, pages.iter().copied().collect());
        self.backlog = self
            .library
            .with_desk(|desk| desk.wish_for(directory.root().version(), pages));
        self.release_if_caught_up();
    }

    fn release_if_caught_up(&self) {
        if self.backlog.is_empty() {
            self.library.with_desk(|desk| desk.release_loose_pages());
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
            |path: Option<&SitePath>, error| self.faults.note(&self.library, path, error);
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
