//! Making the pages of an update from patches, one at a time, and keeping the old pages until that is done.
//!
//! Patches air in *bundles*, which the root lists. What a patch makes is compressed anew, so it is checked not by the
//! page's hash but by a *content id*, which the directory gives for each page that may come as a patch.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use bdisk_protocol::directory::Directory;
use bdisk_protocol::page::ContentId;
use bdisk_protocol::patch::{self, Patch};
use bdisk_protocol::{BadObject, ObjectRef, Tag};

use super::bases::Bases;
use super::patch_set::PatchSet;
use crate::holds::{Holds, PageState};
use crate::stock::Stock;

/// How to make one page of the directory in use.
#[derive(Clone)]
#[non_exhaustive]
pub struct Rebuild {
    /// The page to make.
    pub page: ObjectRef,
    /// What the directory says that the page holds.
    pub content: ContentId,
    /// Each patch needs only pages on disk, and the targets of the patches before it. The last one makes the page.
    pub steps: Vec<Arc<Patch>>,
}

#[derive(Clone, Copy)]
struct Patchable {
    page: ObjectRef,
    content: ContentId,
}

/// The work on one update. It lasts until every bundle has been heard and every patch tried.
#[derive(Default)]
struct Patching {
    patches: PatchSet,
    bases: Bases,
    /// The pages of the directory in use that may come as patches.
    patchable: HashMap<Tag, Patchable>,
    /// The targets that are still to be tried.
    queue: VecDeque<Tag>,
}

#[derive(Default)]
pub(crate) struct Patches {
    patching: Option<Patching>,
    /// The page that the caller is making.
    in_progress: Option<ObjectRef>,
    /// The bundles on air that have been read. They stay on air through several updates.
    bundles_read: HashSet<Tag>,
}

fn is_on_disk(tag: Tag, holds: &Holds) -> bool {
    holds.table.by_tag(tag).is_some_and(PageState::is_on_disk)
}

/// Whether the cache, a hold or the mirror wants a page that is not on disk.
fn is_wanted(page: ObjectRef, stock: &mut Stock) -> bool {
    !stock.holds.table.has(page)
        && (stock.would_keep_copy(page, page.len) || stock.mirror.lacks(page.id.tag()))
}

impl Patches {
    /// Starts on the `directory` that has just come in use. Patches of an unfinished update stay, as links for chains.
    pub(crate) fn on_directory(&mut self, directory: &Directory, stock: &mut Stock) {
        let listed = directory.root().bundles();
        self.bundles_read
            .retain(|&tag| listed.iter().any(|bundle| bundle.id.tag() == tag));
        let unread = listed
            .iter()
            .filter(|bundle| !self.bundles_read.contains(&bundle.id.tag()));
        stock.directories.await_bundles(unread.copied());

        let patching = self.patching.get_or_insert_default();
        patching.patchable = directory
            .content_ids()
            .map(|(page, content)| (page.id.tag(), Patchable { page, content }))
            .collect();
        patching.bases.on_directory(stock);
        patching.queue = patching.patches.targets().collect();
    }

    /// Takes a bundle that was awaited.
    pub(crate) fn on_bundle(
        &mut self,
        tag: Tag,
        bundle: Vec<u8>,
        stock: &mut Stock,
    ) -> Result<(), BadObject> {
        self.bundles_read.insert(tag);
        let Some(patching) = &mut self.patching else {
            return Ok(());
        };
        for patch in patch::unbundle(bundle)? {
            patching.patches.add(patch.into());
        }
        if patching.patches.is_over_limit() {
            let mut wanted = HashSet::new();
            for target in patching.patches.targets() {
                if let Some(patchable) = patching.patchable.get(&target)
                    && is_wanted(patchable.page, stock)
                {
                    wanted.insert(target);
                }
            }
            patching
                .patches
                .fit_in_memory(&|tag| is_on_disk(tag, &stock.holds), &wanted);
        }
        // This bundle may complete a chain of patches that failed earlier, so retry every target.
        patching.queue = patching.patches.targets().collect();
        Ok(())
    }

    /// Whether old pages are of use, because patches may yet come or be applied.
    pub(crate) fn wants_bases(&self) -> bool {
        self.patching.is_some()
    }

    /// Holds an old page that a mirror has put on disk, while patches or the mirror need it.
    pub(crate) fn add_mirrored_base(&mut self, page: ObjectRef, holds: &mut Holds) {
        if let Some(patching) = &mut self.patching {
            patching.bases.add_mirrored(page, holds);
        }
    }

    /// The next page to make, once the caller is done with the last. When none can follow, the old pages go.
    pub(crate) fn next_rebuild(&mut self, stock: &mut Stock) -> Option<Rebuild> {
        let patching = self.patching.as_mut()?;
        // Until the mirror has seen the directory, it is not known which pages are wanted.
        if self.in_progress.is_some() || stock.mirror.is_undecided() {
            return None;
        }
        while let Some(target) = patching.queue.pop_front() {
            if let Some(&Patchable { page, content }) = patching.patchable.get(&target)
                && is_wanted(page, stock)
                && let Some(steps) = patching
                    .patches
                    .chain_to(target, &|tag| is_on_disk(tag, &stock.holds))
            {
                self.in_progress = Some(page);
                return Some(Rebuild {
                    page,
                    content,
                    steps,
                });
            }
        }
        if !stock.directories.awaits_bundles() {
            patching.bases.release_all(&mut stock.holds);
            self.patching = None;
        } else if stock.mirror.are_met() {
            patching.bases.release_mirrored(&mut stock.holds);
        }
        None
    }

    /// Takes the end of a rebuild. A page is tried once: if that has failed, it comes whole.
    pub(crate) fn on_rebuilt(&mut self, page: ObjectRef) {
        self.in_progress = None;
        if let Some(patching) = &mut self.patching {
            patching.patches.remove_target(page.id.tag());
        }
    }
}
