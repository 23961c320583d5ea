//! Reading pages from the disk. Nothing comes from there unchecked.

use std::io::{self, Read};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::limits::MAX_OBJECT_LEN;
use bdisk_protocol::page::{ContentId, Page};
use bdisk_protocol::{Compression, ObjectRef};
use tracing::warn;

use super::Client;
use crate::store::QUICK;

/// `None` if the file is gone or cannot be read for good.
fn read(file: io::Result<Box<dyn Read>>, page: ObjectRef) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::with_capacity(page.len as usize + 1);
    match file.and_then(|file| file.take(MAX_OBJECT_LEN as u64 + 1).read_to_end(&mut bytes)) {
        Err(error)
            if error.kind() == io::ErrorKind::NotFound
                || error.raw_os_error() == Some(nix::libc::EIO) =>
        {
            Ok(None)
        }
        read => read.map(|_| Some(bytes)),
    }
}

fn checked_copy(bytes: Vec<u8>, content: ContentId) -> Option<Vec<u8>> {
    let page = Page::unpack(bytes)
        .ok()
        .filter(|page| page.content_id() == content)?;
    page.repack(Compression::None).ok()
}

impl Client {
    /// An object with the page's content, which is quick to inflate. `None` means that it was damaged or gone, and must be received again.
    pub(crate) fn read_page(&self, page: ObjectRef) -> io::Result<Option<Vec<u8>>> {
        if let Some(bytes) = self.read_quick(page) {
            return Ok(Some(bytes));
        }
        Ok(self.read_checked(page)?.map(|bytes| {
            let _alone = Page::is_slow_to_unpack(&bytes).then(|| lock(&self.inflating));
            self.make_quick(page, bytes)
        }))
    }

    /// Checks the page itself, and sees to its quick copy. It holds up no request.
    pub(crate) fn check_page(&self, page: ObjectRef) {
        // Any other fault than damage is reported to whoever asks for the page.
        if let Ok(Some(bytes)) = self.read_checked(page) {
            self.make_quick(page, bytes);
        }
    }

    /// Reads the page itself. If it is damaged or gone, the receiver forgets it and this gives `None`.
    pub(crate) fn read_checked(&self, page: ObjectRef) -> io::Result<Option<Vec<u8>>> {
        let opened = self.with(|receiver| {
            let table = &receiver.cache.table;
            let (location, patched) = (table.location(page)?, table.get(page.id.tag())?.patched);
            Some((
                patched.map_or_else(
                    || self.store.open_page(page, location),
                    |_| self.store.open_copy(page),
                ),
                patched,
            ))
        });
        let Some((file, patched)) = opened else {
            return Ok(None);
        };
        let checked = read(file, page)?.and_then(|bytes| match patched {
            Some(content) => checked_copy(bytes, content),
            None => (ObjectRef::of(&bytes) == page).then_some(bytes),
        });
        if checked.is_none() {
            self.metrics.damaged_pages.inc();
            warn!(
                "page {} was damaged or removed on disk; waiting for it again",
                page.id
            );
            self.with(|receiver| receiver.cache.lose(page));
        }
        Ok(checked)
    }

    fn read_quick(&self, page: ObjectRef) -> Option<Vec<u8>> {
        let (file, content) = self.store.open_quick(page)?;
        let checked = read(file, page)
            .ok()
            .flatten()
            .and_then(|bytes| checked_copy(bytes, content));
        if checked.is_none() {
            self.store.remove_quick(page);
        }
        checked
    }

    /// A page that cannot be inflated is given back, for the caller to say why.
    fn make_quick(&self, page: ObjectRef, bytes: Vec<u8>) -> Vec<u8> {
        if !Page::is_slow_to_unpack(&bytes) {
            return bytes;
        }
        let make = || {
            let inflated = Page::unpack(bytes.clone()).ok()?;
            let quick = inflated.repack(QUICK).ok()?;
            self.store.keep_quick(
                page,
                inflated.content_id(),
                &quick,
                self.with(|receiver| receiver.cache.room_for_copies()),
            );
            // The page may have been removed meanwhile.
            if !self.with(|receiver| receiver.cache.table.has(page)) {
                self.store.remove_quick(page);
            }
            Some(quick)
        };
        self.read_quick(page).or_else(make).unwrap_or(bytes)
    }
}
