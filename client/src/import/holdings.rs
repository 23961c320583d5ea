//! What a receiver has safely on disk, which decides whether an import is done.

use std::collections::HashMap;

use bdisk_daemon::units::show_size;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::directory::Root;

use crate::client::{Client, MirrorJob, ToMirror, ask_mirror};
use crate::mirror::Shortfall;

pub(super) struct Holdings {
    /// Of the directory in use.
    pub(super) root: Root,
    page_count: usize,
    /// The pages that the cache lacks.
    uncached: Vec<ObjectRef>,
    packed_bytes: u64,
    cache_size: u64,
    mirror: Option<Shortfall>,
}

impl Holdings {
    /// Puts all that the receiver has on the disk, and takes stock. `None` while its newest directory is incomplete.
    pub(super) fn settle(client: &Client, to_mirror: ToMirror) -> anyhow::Result<Option<Holdings>> {
        let mirror = ask_mirror(to_mirror, MirrorJob::Settle);
        client.sync()?;
        let holdings = client.with(|receiver| {
            let directories = receiver.directories();
            let current = directories.current.as_ref()?;
            if directories.next.directory.is_some() {
                return None;
            }
            // A restart drops a patched copy that its directory does not vouch for.
            let vouched: HashMap<_, _> = current.directory.content_ids().collect();
            let is_cached = |page: ObjectRef| {
                receiver
                    .cache
                    .table
                    .get(page.id.tag())
                    .is_some_and(|state| {
                        state.cached
                            && (state.patched.is_none()
                                || state.patched.as_ref() == vouched.get(&page))
                    })
            };
            Some(Holdings {
                root: current.directory.root().clone(),
                page_count: current.pages().count(),
                uncached: current.pages().filter(|&page| !is_cached(page)).collect(),
                packed_bytes: current.packed_bytes,
                cache_size: receiver.cache.settings.cache_size,
                mirror,
            })
        });
        Ok(holdings)
    }

    /// Whether another export could bring something that the receiver would keep.
    pub(super) fn could_use_more(&self) -> bool {
        let mirror_lacks_pages = self.mirror.as_ref().is_some_and(|mirror| mirror.pages > 0);
        mirror_lacks_pages || (self.fits_cache() && !self.uncached.is_empty())
    }

    /// What is missing, if anything is. Beside a mirror, a cache that is too small for the site does not count.
    pub(super) fn lack(&self) -> Option<String> {
        match &self.mirror {
            Some(mirror) if mirror.files > 0 => Some(format!(
                "the mirror lacks {} of {} files",
                mirror.files,
                self.root.file_count()
            )),
            Some(_) if !self.fits_cache() => None,
            _ if self.uncached.is_empty() => None,
            _ => Some(format!(
                "{} of {} pages are lacking, {}",
                self.uncached.len(),
                self.page_count,
                show_size(self.uncached.iter().map(|page| u64::from(page.len)).sum())
            )),
        }
    }

    /// Why the mirror could not be written, if it could not.
    pub(super) fn mirror_fault(&self) -> Option<String> {
        self.mirror.as_ref()?.fault.clone()
    }

    /// The flag that keeps pages out of the cache, if one does.
    pub(super) fn limit(&self, client: &Client) -> Option<String> {
        if !self.fits_cache() {
            return match self.mirror {
                Some(_) => None,
                None => Some(format!(
                    "the site takes {}, and --cache-size is {}",
                    show_size(self.packed_bytes),
                    show_size(self.cache_size)
                )),
            };
        }
        let has_room =
            |&page: &ObjectRef| client.with(|receiver| receiver.cache.has_room_for_patched(page));
        if self.uncached.iter().all(has_room) {
            return None;
        }
        Some("patched pages may take an eighth of --spool-size; raise that, or import a whole export".into())
    }

    fn fits_cache(&self) -> bool {
        self.packed_bytes <= self.cache_size
    }
}
