//! The pages that a mirror lacks. They are received whether or not the cache wants them.

use std::collections::HashSet;

use bdisk_protocol::directory::Version;
use bdisk_protocol::{ObjectRef, Tag};

use super::Desk;

pub(super) enum Wishes {
    NoMirror,
    /// The mirror has not seen the directory in use, so no page is let go yet.
    Undecided,
    Pages(HashSet<Tag>),
}

impl Wishes {
    pub(super) fn has(&self, tag: Tag) -> bool {
        matches!(self, Wishes::Pages(tags) if tags.contains(&tag))
    }

    pub(super) fn are_met(&self) -> bool {
        match self {
            Wishes::NoMirror => true,
            Wishes::Undecided => false,
            Wishes::Pages(tags) => tags.is_empty(),
        }
    }
}

impl Desk {
    /// Call it before any directory is given.
    pub(crate) fn attach_mirror(&mut self) {
        self.wishes = Wishes::Undecided;
    }

    /// Takes what the mirror lacks of a directory, and gives those of the pages that are on disk.
    pub(crate) fn wish_for(
        &mut self,
        version: Version,
        mut pages: Vec<ObjectRef>,
    ) -> Vec<ObjectRef> {
        if self.version() != Some(version) {
            return Vec::new();
        }
        self.wishes = Wishes::Pages(pages.iter().map(|page| page.id.tag()).collect());
        pages.retain(|&page| self.room_of(page).is_some());
        pages
    }

    /// Says whether the mirror lacked the page. The caller then hands it over.
    pub(crate) fn grant_wish(&mut self, page: ObjectRef) -> bool {
        let is_listed = self
            .shelf
            .as_ref()
            .and_then(|shelf| shelf.page(page.id.tag()))
            == Some(page);
        match &mut self.wishes {
            Wishes::Pages(tags) if is_listed => tags.remove(&page.id.tag()),
            _ => false,
        }
    }

    /// Lets go of the pages that were kept until a directory, and the mirror, said if they were of use.
    pub(crate) fn release_loose_pages(&mut self) {
        if !matches!(self.wishes, Wishes::Undecided) {
            for page in self.holdings.select(|holding| holding.loose) {
                self.holdings.update(page, |holding| holding.loose = false);
            }
        }
    }
}
