//! The pages that a mirror lacks. They are received whether or not the cache wants them.

use std::collections::HashSet;

use bdisk_protocol::Tag;

#[derive(PartialEq, Eq)]
pub(crate) enum MirrorNeeds {
    NoMirror,
    /// The mirror has not seen the directory in use, so no page is let go yet.
    Undecided,
    Pages(HashSet<Tag>),
}

impl MirrorNeeds {
    pub(super) fn has(&self, tag: Tag) -> bool {
        matches!(self, MirrorNeeds::Pages(tags) if tags.contains(&tag))
    }

    pub(super) fn take(&mut self, tag: Tag) -> bool {
        match self {
            MirrorNeeds::Pages(tags) => tags.remove(&tag),
            _ => false,
        }
    }

    pub(super) fn are_met(&self) -> bool {
        *self == MirrorNeeds::NoMirror
            || matches!(self, MirrorNeeds::Pages(tags) if tags.is_empty())
    }
}
