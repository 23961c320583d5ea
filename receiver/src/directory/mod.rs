//! Which directory is in use, which is coming in, and which is on air.
//!
//! A *directory* lists every path and page of the site. It airs as a signed *root* and the *shards* that the root names
//! by hash. An *edition* is all that airs under one version of the directory.

mod current;
mod next;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bdisk_protocol::address::{self, Address, Resolved};
use bdisk_protocol::directory::{Directory, EditionId, Located, Lookup, Root, Version};
use bdisk_protocol::{AirTime, ObjectRef, PageNo, SitePath, Tag};

use crate::rejected::Rejected;
pub use current::CurrentDirectory;
pub(crate) use current::{MissingPage, Outlook};
use next::NextDirectory;

/// Where the program on air stands.
#[derive(Clone, Copy)]
struct OnAir {
    edition: EditionId,
    position: AirTime,
    /// The position from which this edition has been heard without a break.
    heard_since: AirTime,
}

/// What an awaited object is. All three travel as shards, and only the root tells them apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// A shard of the next directory.
    Shard,
    /// A bundle of patches that the directory in use lists.
    Bundle(ObjectRef),
    /// A part of the catalogue that the newest root lists.
    CataloguePart(ObjectRef),
}

/// The directories that a receiver knows.
#[derive(Default)]
pub struct Directories {
    current: Option<CurrentDirectory>,
    pub(crate) next: NextDirectory,
    on_air: Option<OnAir>,
    /// The bundles and catalogue parts that have yet to come. `next` knows its own shards.
    awaited: HashMap<Tag, Role>,
    awaited_bundles: usize,
    /// The parts of catalogues that the caller holds. `None` if it wants no catalogue.
    held_parts: Option<HashSet<ObjectRef>>,
}

impl Directories {
    /// The directory in use, with its timetable.
    pub fn current(&self) -> Option<&CurrentDirectory> {
        self.current.as_ref()
    }

    /// The directory in use, which is always complete.
    pub fn complete(&self) -> Option<&Arc<Directory>> {
        self.current().map(CurrentDirectory::directory)
    }

    /// The version of the directory in use.
    pub fn version(&self) -> Option<Version> {
        Some(self.complete()?.root().version())
    }

    /// A newer directory, whose shards are still coming in.
    pub fn incoming(&self) -> Option<&Directory> {
        self.next.directory()
    }

    /// The directory that answers requests: the one in use, or until there is one, the shards that have come.
    pub fn best(&self) -> Option<&Directory> {
        self.complete().map(Arc::as_ref).or(self.incoming())
    }

    /// The root of the incoming directory, or else of the one in use.
    pub fn newest_root(&self) -> Option<&Root> {
        self.incoming().or(self.best()).map(Directory::root)
    }

    /// Whether a newer root than `root` has been accepted, in this run or an earlier one.
    pub fn is_past(&self, root: &Root) -> bool {
        self.next.is_past(root)
    }

    /// What an address means, and the pages of its file if it has one. `None` while a shard for that is missing.
    pub fn resolve(&self, address: &Address) -> Option<(Resolved, Option<Located>)> {
        let directory = self.best()?;
        let resolved = address::resolve(directory, address).ok()?;
        let Resolved::File(path) = &resolved else {
            return Some((resolved, None));
        };
        match directory.lookup(path) {
            Lookup::Found(located) => Some((resolved, Some(located))),
            Lookup::Absent | Lookup::Unknown => None,
        }
    }

    /// The page that the directory in use lists under this tag.
    pub fn page(&self, tag: Tag) -> Option<ObjectRef> {
        self.current()?.page(tag)
    }

    /// Whether `tag` names a shard, a bundle of patches or a part of the catalogue that has yet to come.
    pub fn awaits_shard(&self, tag: Tag) -> bool {
        self.role_of(tag).is_some()
    }

    /// The pages of the styles, scripts and pictures of a file, as far as they are known.
    pub(crate) fn embeds_of(&self, file: &Located) -> Vec<ObjectRef> {
        match self.best() {
            Some(directory) => resolve_pages(&file.embeds, directory),
            None => Vec::new(),
        }
    }

    /// The pages that the document at `path` fetches only later: lazy pictures, those for other screens, sound and video.
    pub(crate) fn deferred_of(&self, path: &SitePath) -> Vec<ObjectRef> {
        match self.best() {
            Some(directory) => resolve_pages(&directory.deferred_embeds(path), directory),
            None => Vec::new(),
        }
    }

    pub(crate) fn role_of(&self, tag: Tag) -> Option<Role> {
        if self.next.lacks_shard(tag) {
            return Some(Role::Shard);
        }
        self.awaited.get(&tag).copied()
    }

    /// Notes that an awaited bundle or catalogue part has come.
    pub(crate) fn on_arrived(&mut self, tag: Tag) {
        match self.awaited.remove(&tag) {
            Some(Role::Bundle(_)) => self.awaited_bundles -= 1,
            Some(Role::CataloguePart(part)) => {
                if let Some(held) = &mut self.held_parts {
                    held.insert(part);
                }
            }
            Some(Role::Shard) | None => {}
        }
    }

    pub(crate) fn awaits_bundles(&self) -> bool {
        self.awaited_bundles > 0
    }

    /// Whether no object of any directory has yet to come.
    pub(crate) fn awaits_nothing(&self) -> bool {
        self.awaited.is_empty() && self.incoming().is_none()
    }

    /// Awaits these bundles of patches, and no others.
    pub(crate) fn await_bundles(&mut self, bundles: impl Iterator<Item = ObjectRef>) {
        self.awaited
            .retain(|_, role| !matches!(role, Role::Bundle(_)));
        let others = self.awaited.len();
        for bundle in bundles {
            self.awaited
                .entry(bundle.id.tag())
                .or_insert(Role::Bundle(bundle));
        }
        self.awaited_bundles = self.awaited.len() - others;
    }

    /// Changes the set of catalogue parts that the caller holds, and from then on awaits the others.
    pub(crate) fn change_held_parts(&mut self, change: impl FnOnce(&mut HashSet<ObjectRef>)) {
        change(self.held_parts.get_or_insert_default());
        self.await_catalogue();
    }

    /// Awaits the parts of the catalogue that the newest root lists and the caller does not hold.
    pub(crate) fn await_catalogue(&mut self) {
        let Some(held) = &self.held_parts else {
            return;
        };
        let listed = self.newest_root().map_or(&[][..], Root::catalogue);
        let lacking: Vec<ObjectRef> = listed
            .iter()
            .copied()
            .filter(|part| !held.contains(part))
            .collect();
        self.awaited
            .retain(|_, role| !matches!(role, Role::CataloguePart(_)));
        for part in lacking {
            self.awaited
                .entry(part.id.tag())
                .or_insert(Role::CataloguePart(part));
        }
    }

    /// Takes a root that a trusted key has signed.
    pub(crate) fn on_root(&mut self, root: Root) -> Result<(), Rejected> {
        let in_use = self.current.as_ref().map(|current| &**current.directory());
        self.next.on_root(root, in_use)?;
        self.await_catalogue();
        Ok(())
    }

    /// Puts `directory` in use, and gives the one that it replaces.
    pub(crate) fn replace_current(
        &mut self,
        mut directory: CurrentDirectory,
    ) -> Option<CurrentDirectory> {
        if let Some(on_air) = self.on_air
            && on_air.edition == directory.edition()
        {
            directory.advance_to(on_air.position);
        }
        self.current.replace(directory)
    }

    /// Notes where the program on air stands. Says whether the edition was not being heard just before.
    pub(crate) fn on_position(&mut self, edition: EditionId, position: AirTime) -> bool {
        let before = self.on_air.filter(|on_air| on_air.edition == edition);
        self.on_air = Some(OnAir {
            edition,
            position,
            heard_since: before.map_or(position, |on_air| on_air.heard_since),
        });
        if let Some(current) = &mut self.current
            && current.edition() == edition
        {
            current.advance_to(position);
        }
        before.is_none()
    }

    pub(crate) fn on_signal_lost(&mut self) {
        self.on_air = None;
    }

    /// Whether the directory in use may not be the one on air.
    pub(crate) fn expect_another(&self) -> bool {
        match (&self.current, self.on_air) {
            (Some(current), Some(on_air)) => current.edition() != on_air.edition,
            _ => true,
        }
    }

    /// When all the `missing` pages will have come, if the program and its position are known.
    pub(crate) fn outlook(&self, missing: impl Iterator<Item = MissingPage>) -> Option<Outlook> {
        if self.expect_another() {
            return None;
        }
        self.current()?.outlook(missing, self.on_air?.heard_since)
    }
}

/// The pages that have these `numbers` in a directory, as far as its shards have come.
pub(crate) fn resolve_pages(numbers: &[PageNo], directory: &Directory) -> Vec<ObjectRef> {
    let pages = numbers.iter().filter_map(|&number| directory.page(number));
    pages.collect()
}

/// The pages of all that the `file` at `path` may embed or play, at once or later, as one directory lists them.
pub(crate) fn all_embeds(path: &SitePath, file: &Located, directory: &Directory) -> Vec<ObjectRef> {
    let mut pages = resolve_pages(&file.embeds, directory);
    pages.extend(resolve_pages(&directory.deferred_embeds(path), directory));
    pages
}
