//! The pages that a mirror lacks. They are received whether or not the cache wants them.
//!
//! A *mirror* is a caller that keeps the whole site as plain files, outside the cache and the spool.

use std::collections::HashSet;

use bdisk_protocol::Tag;

#[derive(PartialEq, Eq)]
pub(crate) enum MirrorNeeds {
    NoMirror,
    /// The mirror has not seen the directory in use, so it may need any page.
    Undecided,
    Lacks(HashSet<Tag>),
}

impl MirrorNeeds {
    pub(crate) fn is_undecided(&self) -> bool {
        *self == MirrorNeeds::Undecided
    }

    pub(crate) fn lacks(&self, tag: Tag) -> bool {
        matches!(self, MirrorNeeds::Lacks(tags) if tags.contains(&tag))
    }

    /// Counts a page as handed over. Says whether the mirror lacked it.
    pub(crate) fn take(&mut self, tag: Tag) -> bool {
        match self {
            MirrorNeeds::Lacks(tags) => tags.remove(&tag),
            MirrorNeeds::NoMirror | MirrorNeeds::Undecided => false,
        }
    }

    /// Whether no page is needed for a mirror's sake.
    pub(crate) fn are_met(&self) -> bool {
        match self {
            MirrorNeeds::NoMirror => true,
            MirrorNeeds::Undecided => false,
            MirrorNeeds::Lacks(tags) => tags.is_empty(),
        }
    }
}
