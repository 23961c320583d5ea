//! Reading pages from the disk. Nothing comes from there unchecked, and a damaged page is received again.

use std::io;

use bdisk_daemon::runtime::lock;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::page::Page;
use bdisk_receiver::{LocalCopy, PageFiles};
use tracing::warn;

use super::Client;
use crate::store::{COPY_COMPRESSION, PageFile};

/// A page's files may be moved or replaced while it is read. That does not go on for long.
const MAX_READ_ATTEMPTS: usize = 8;

/// Which file to read of a page that has both.
#[derive(Clone, Copy)]
enum Prefer {
    /// The copy is quicker to inflate.
    Copy,
    /// The aired file is the one that has to last.
    Aired,
}

impl Client {
    /// An object with the page's content, which is quick to inflate. `None` if the page is not on disk, or was damaged.
    pub(crate) fn read_page(&self, page: ObjectRef) -> io::Result<Option<Vec<u8>>> {
        let Some(bytes) = self.read(page, Prefer::Copy)? else {
            return Ok(None);
        };
        if !Page::is_slow_to_unpack(&bytes) {
            return Ok(Some(bytes));
        }
        let _alone = lock(&self.inflating);
        // Another request may have made the copy while this one waited.
        match self.read(page, Prefer::Copy)? {
            Some(again) if !Page::is_slow_to_unpack(&again) => Ok(Some(again)),
            // A page that cannot be inflated is given back as it is, for the caller to say why.
            _ => Ok(Some(self.make_quick_copy(page, &bytes).unwrap_or(bytes))),
        }
    }

    /// Checks a page on disk. If it is damaged, the receiver forgets it.
    pub(crate) fn verify_page(&self, page: ObjectRef) -> io::Result<()> {
        self.read(page, Prefer::Aired).map(drop)
    }

    /// Checks a page on disk, and gives it a quick copy if it is slow to inflate. This holds up no request.
    pub(crate) fn verify_and_speed_up(&self, page: ObjectRef) {
        // Any other fault than damage is reported to whoever asks for the page.
        if let Ok(Some(bytes)) = self.read(page, Prefer::Aired)
            && Page::is_slow_to_unpack(&bytes)
            && !self.with(|receiver| receiver.keep_copy_as_quick(page))
        {
            self.make_quick_copy(page, &bytes);
        }
    }

    fn read(&self, page: ObjectRef, prefer: Prefer) -> io::Result<Option<Vec<u8>>> {
        for _ in 0..MAX_READ_ATTEMPTS {
            let Some(mut files) = self.with(|receiver| receiver.files_of(page)) else {
                break;
            };
            if matches!(prefer, Prefer::Aired) && files.location().is_some() {
                files = files.without_copy();
            }
            if let Some(bytes) = self.read_file(page, files)? {
                return Ok(Some(bytes));
            }
            // The disk may just have been behind the receiver.
            self.apply_disk_changes();
            if let Some(bytes) = self.read_file(page, files)? {
                return Ok(Some(bytes));
            }
            if self.with(|receiver| receiver.handle_damaged(page, files)) {
                self.metrics.damaged_pages.inc();
                warn!(
                    "page {} was damaged or removed on disk; waiting for it again",
                    page.id
                );
            }
        }
        Ok(None)
    }

    /// Reads the copy if `files` has one, and otherwise the page as aired.
    fn read_file(&self, page: ObjectRef, files: PageFiles) -> io::Result<Option<Vec<u8>>> {
        let file = match (files.copy(), files.location()) {
            (Some(copy), _) => PageFile::Copy(copy.content),
            (None, Some(location)) => PageFile::Aired(location),
            (None, None) => return Ok(None),
        };
        self.store.pages.read_checked(page, file)
    }

    /// Compresses a slow page anew, and keeps that copy if the receiver has room for it.
    fn make_quick_copy(&self, page: ObjectRef, aired: &[u8]) -> Option<Vec<u8>> {
        let inflated = Page::unpack(aired.to_vec()).ok()?;
        let bytes = inflated.repack(COPY_COMPRESSION).ok()?;
        let copy = LocalCopy {
            content: inflated.content_id(),
            len: bytes.len() as u32,
        };
        if self.with(|receiver| receiver.begin_copy(page, copy)) {
            // Without the copy, the page is inflated for each request.
            let _ = self.write_copy(page, copy, &bytes);
        }
        Some(bytes)
    }
}
