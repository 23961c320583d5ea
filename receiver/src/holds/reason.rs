//! Why something takes room in the spool.

use std::ops::{Index, IndexMut};

/// Why something takes room in the spool, the strongest first. When room runs out, a later reason gives way to an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    /// An unfinished import has put objects on its shelf. The receiver cannot remove them, so they never give way.
    Import,
    /// A request is open, or has been postponed.
    Request,
    /// A reader has asked the receiver to get a file and keep it.
    Wish,
    /// The cache has taken a page of which there is only a copy that patches made. Copies always lie in the spool.
    Patched,
    /// An update has changed a file. The old version is served, or patched, until the new one is safely on disk.
    OldVersion,
    /// The symbols of a partial page do not fit in memory.
    Partial,
    /// A request for the page is likely to come soon, as for the pictures of a document.
    Linger,
    /// No directory has said yet whether the page is of use, or the mirror has not.
    Provisional,
    /// It only saves time, and can be made again: a quick copy of a page, or the scratch file.
    Derived,
}

impl Reason {
    pub(crate) const ALL: [Reason; 9] = [
        Reason::Import,
        Reason::Request,
        Reason::Wish,
        Reason::Patched,
        Reason::OldVersion,
        Reason::Partial,
        Reason::Linger,
        Reason::Provisional,
        Reason::Derived,
    ];

    /// Whether `other` gives way to this reason. A stronger reason sorts before a weaker one.
    pub(crate) fn is_stronger_than(self, other: Reason) -> bool {
        self < other
    }
}

/// A number for each [`Reason`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ByReason<T>([T; Reason::ALL.len()]);

impl ByReason<u64> {
    /// The sum over `reason` and all that are stronger.
    pub(crate) fn up_to(&self, reason: Reason) -> u64 {
        self.0[..=reason as usize].iter().sum()
    }

    pub(crate) fn total(&self) -> u64 {
        self.0.iter().sum()
    }
}

impl<T> Index<Reason> for ByReason<T> {
    type Output = T;

    fn index(&self, reason: Reason) -> &T {
        &self.0[reason as usize]
    }
}

impl<T> IndexMut<Reason> for ByReason<T> {
    fn index_mut(&mut self, reason: Reason) -> &mut T {
        &mut self.0[reason as usize]
    }
}
