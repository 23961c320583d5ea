//! Writing pages, and going on when the disk refuses. A client that cannot write can still serve.

use std::io;

use bdisk_daemon::log::Throttle;
use bdisk_daemon::runtime::lock;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::page::Page;
use bdisk_receiver::{Decoded, FileChange, LocalCopy, Location};
use bytes::Bytes;
use tracing::warn;

use super::{Client, Job, Receiver};
use crate::store::{Failure, PageFile};

#[derive(Default)]
pub(super) struct DiskFaults {
    /// Why the last page could not be written. It is over when a page has been.
    lasting: Option<String>,
    /// The last write of any kind that failed, however long ago.
    last: Option<String>,
    warnings: Throttle,
}

impl Client {
    /// Why pages cannot be written, while that lasts.
    pub(crate) fn disk_fault(&self) -> Option<String> {
        lock(&self.disk_faults).lasting.clone()
    }

    pub(crate) fn last_failed_write(&self) -> Option<String> {
        lock(&self.disk_faults).last.clone()
    }

    /// Puts a page that the receiver wants in the spool. Gives the job that follows, if any.
    pub(super) fn write_page(&self, page: ObjectRef, bytes: &Bytes) -> Option<Job> {
        // An earlier removal of this very page may still be in the queue.
        self.apply_disk_changes();
        let pages = &self.store.pages;
        if let Err(error) = pages.write(page, PageFile::Aired(Location::Spool), bytes) {
            let fault = self.cannot_write(error).to_string();
            self.note_failed_write(fault.clone());
            lock(&self.disk_faults).lasting = Some(fault);
            // The page must be readable before the receiver answers any request with it.
            pages.keep_in_memory(page, bytes.clone());
            self.with(|receiver| {
                if !receiver.handle_refused(page) {
                    pages.drop_from_memory(page);
                }
            });
            return None;
        }
        self.note_disk_works();
        self.with(|receiver| receiver.handle_stored(page, true));
        if Page::is_slow_to_unpack(bytes) {
            Some(Job::Inflate(page))
        } else {
            None
        }
    }

    /// Puts a copy in the spool, after the receiver has said that it wants it.
    pub(crate) fn write_copy(
        &self,
        page: ObjectRef,
        copy: LocalCopy,
        bytes: &[u8],
    ) -> io::Result<()> {
        self.apply_disk_changes();
        let written = self
            .store
            .pages
            .write(page, PageFile::Copy(copy.content), bytes);
        self.with(|receiver| receiver.end_copy(page, written.as_ref().ok().map(|()| copy)));
        written
    }

    /// Brings the disk up to date with the receiver, and tells the receiver what could not be done.
    pub(super) fn apply_disk_changes(&self) {
        for failure in self.store.apply_queued() {
            match failure {
                // The spilled symbols are lost. `Skipped` has the receiver forget the object and collect it anew.
                Failure::Spill(object) => {
                    self.with(|receiver| receiver.handle_decoded(object, Decoded::Skipped))
                }
                Failure::Move(change, error) => {
                    let page = change.page;
                    self.note_failed_write(format!(
                        "cannot move or remove page {}: {error}",
                        page.id
                    ));
                    // After a failed rename, the page is not where the receiver will look for it, so it counts as
                    // damaged. A failed removal only leaves a file behind.
                    if let FileChange::Rename { .. } = change.change {
                        self.with(|receiver| {
                            if let Some(files) = receiver.files_of(page) {
                                receiver.handle_damaged(page, files.without_copy());
                            }
                        });
                    }
                }
            }
        }
    }

    pub(super) fn cannot_write(&self, error: io::Error) -> anyhow::Error {
        let spool = self.store.pages.folder(Location::Spool);
        anyhow::anyhow!("cannot write to {}: {error}", spool.display())
    }

    /// Notes a failure to write to the state folder. A sync soon follows, which tries the directory and the wishes again.
    pub(super) fn report(&self, written: anyhow::Result<()>) {
        if let Err(error) = written {
            self.note_failed_write(format!("{error:#}"));
            self.with(Receiver::handle_failed_save);
        }
    }

    pub(super) fn note_disk_works(&self) {
        lock(&self.disk_faults).lasting = None;
    }

    fn note_failed_write(&self, fault: String) {
        self.metrics.disk_errors.inc();
        let faults = &mut *lock(&self.disk_faults);
        if faults.warnings.allows() {
            warn!("{fault}");
        }
        faults.last = Some(fault);
    }
}
