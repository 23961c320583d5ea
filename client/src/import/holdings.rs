//! What a receiver has safely on disk, which decides whether an import is done.

use bdisk_daemon::units::show_size;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::directory::Root;

use crate::mirror::{MirrorJob, Shortfall, ToMirror};
use crate::shell::Client;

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
    pub(super) fn settle(
        client: &Client,
        to_mirror: &mut ToMirror,
    ) -> anyhow::Result<Option<Holdings>> {
        let mirror = to_mirror.ask(MirrorJob::Settle);
        client.sync()?;
        // The catalogue and the shelf may lie on another file system than the pages.
        client.state.sync()?;
        let holdings = client.with(|receiver| {
            let directories = receiver.directories();
            let current = directories.current()?;
            if directories.incoming().is_some() {
                return None;
            }
            Some(Holdings {
                root: current.directory().root().clone(),
                page_count: current.pages().count(),
                uncached: current
                    .pages()
                    .filter(|&page| !receiver.is_cached(page))
                    .collect(),
                packed_bytes: current.packed_bytes(),
                cache_size: receiver.cache_size(),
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

    /// If `--cache-size` or `--spool-size` keeps pages out of the cache, a line that says so.
    pub(super) fn blame_size_flag(&self, client: &Client) -> Option<String> {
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
        // A patched copy is somewhat longer than its page.
        let room = client.with(|receiver| receiver.room_for_patched());
        if self
            .uncached
            .iter()
            .all(|page| 2 * u64::from(page.len) <= room)
        {
            return None;
        }
        Some("the spool has no room for more patched pages; raise --spool-size, or import a whole export".into())
    }

    fn fits_cache(&self) -> bool {
        self.packed_bytes <= self.cache_size
    }
}
