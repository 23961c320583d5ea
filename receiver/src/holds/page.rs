//! What the receiver knows of one page: which files of it are on disk, and who holds it.
//!
//! A page has up to two files. The *aired* one has the very bytes that the directory vouches for. A *copy* has the same
//! content, compressed on this machine: patches make one, and so does inflating a page that is slow to read.

use bdisk_protocol::page::ContentId;
use bdisk_protocol::{AirTime, ObjectRef};
use bdisk_strategy::Arrival;

use super::reason::{ByReason, Reason};

/// Anyone on the link can send provisional pages, and a file takes a block of disk however small it is.
const MIN_PROVISIONAL_LEN: u64 = 4096;

/// Names a request or a wish. Later ones are larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(crate) u64);

/// The folder in which a page lies as it was aired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    /// The policy has chosen the page. It counts against the cache's size.
    Cache,
    /// Something else holds the page. It counts against the spool's size.
    Spool,
}

/// A page that was compressed on this machine. It lies in the spool, and is checked by its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocalCopy {
    /// The hash of what it inflates to.
    pub content: ContentId,
    /// Its length on disk.
    pub len: u32,
}

/// What to do with one of a page's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileChange {
    /// Rename the aired file into the other folder.
    Rename {
        /// Where the file is.
        from: Location,
        /// Where it belongs.
        to: Location,
    },
    /// Remove the aired file from this folder.
    Remove(Location),
    /// Remove the copy with this content.
    RemoveCopy(ContentId),
}

/// A change to make on disk. In their order, moves never overfill the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PageMove {
    /// The page whose file it is.
    pub page: ObjectRef,
    /// What to do.
    pub change: FileChange,
    /// Whether a request has asked for the page.
    pub is_demanded: bool,
}

/// How far a file has got towards outlasting a power cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Written {
    /// The disk has refused it, and the caller keeps it in memory.
    InMemory,
    /// It was the write with this number. It is *safe* once a sync has covered that number.
    As(u64),
}

impl Written {
    pub(crate) fn is_safe(self, synced_writes: u64) -> bool {
        matches!(self, Written::As(number) if number <= synced_writes)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AiredFile {
    pub(crate) location: Location,
    pub(crate) written: Written,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CopyFile {
    pub(crate) copy: LocalCopy,
    pub(crate) written: Written,
}

/// The files of a page at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PageFiles {
    pub(crate) aired: Option<AiredFile>,
    pub(crate) copy: Option<CopyFile>,
}

impl PageFiles {
    /// Where the page lies as it was aired, if it does.
    pub fn location(&self) -> Option<Location> {
        self.aired.map(|file| file.location)
    }

    /// The page's copy, if it has one.
    pub fn copy(&self) -> Option<LocalCopy> {
        self.copy.map(|file| file.copy)
    }

    /// The same files without the copy, for reading and checking the page as it was aired.
    pub fn without_copy(self) -> PageFiles {
        PageFiles { copy: None, ..self }
    }
}

#[derive(Debug)]
pub(crate) struct PageState {
    pub(crate) page: ObjectRef,
    pub(crate) files: PageFiles,
    /// Whether the policy has chosen the page.
    pub(crate) is_cached: bool,
    /// How many holds of each reason name the page.
    pub(super) holds: ByReason<u32>,
    /// The last request for the page, or for the version that it replaces.
    pub(crate) last_use: Option<RequestId>,
    /// Since when a reader has waited for the page, on the policy's clock. `None` once it has come.
    pub(crate) awaited_since: Option<AirTime>,
}

impl PageState {
    pub(super) fn new(page: ObjectRef) -> PageState {
        PageState {
            page,
            files: PageFiles::default(),
            is_cached: false,
            holds: ByReason::default(),
            last_use: None,
            awaited_since: None,
        }
    }

    /// Whether the page can be read. That is also so of one which a full disk has left in the caller's memory.
    pub(crate) fn is_on_disk(&self) -> bool {
        self.files.aired.is_some() || self.files.copy.is_some()
    }

    /// Whether there is only a copy, so that the page as aired is still of use.
    pub(crate) fn is_patched(&self) -> bool {
        self.files.aired.is_none() && self.files.copy.is_some()
    }

    pub(crate) fn is_safe(&self, synced_writes: u64) -> bool {
        let aired = self.files.aired.map(|file| file.written);
        let copy = self.files.copy.map(|file| file.written);
        aired
            .into_iter()
            .chain(copy)
            .any(|written| written.is_safe(synced_writes))
    }

    /// The strongest reason among the holds that name the page.
    pub(crate) fn strongest_hold(&self) -> Option<Reason> {
        Reason::ALL
            .into_iter()
            .find(|&reason| self.holds[reason] > 0)
    }

    /// Whether a reader has asked for the page, or is likely to, or an update needs it.
    pub(crate) fn is_needed(&self) -> bool {
        self.strongest_hold()
            .is_some_and(|reason| reason.is_stronger_than(Reason::Provisional))
    }

    pub(crate) fn arrival(&self) -> Arrival {
        match self.last_use {
            Some(_) => Arrival::Demand,
            None => Arrival::Prefetch,
        }
    }

    /// The reason under which the ledger counts the page. A page counts once, however many hold it.
    pub(crate) fn charged_to(&self) -> Option<Reason> {
        let strongest = self.strongest_hold();
        // A copy lies in the spool even when the policy has chosen its page, so it must be charged to something.
        if self.is_cached && self.is_patched() {
            let stronger = strongest.filter(|reason| reason.is_stronger_than(Reason::Patched));
            return Some(stronger.unwrap_or(Reason::Patched));
        }
        strongest
    }

    /// The bytes of the spool that the page takes while it is held for `reason`. One that has yet to come has them set aside.
    pub(crate) fn spool_len(&self, reason: Reason) -> u64 {
        let len = match (self.files.aired, self.files.copy) {
            (Some(_), _) if self.is_cached => return 0,
            (None, Some(file)) => file.copy.len,
            _ => self.page.len,
        };
        if reason == Reason::Provisional {
            u64::from(len).max(MIN_PROVISIONAL_LEN)
        } else {
            len.into()
        }
    }

    /// The length of a copy beside the aired file, which is there only to save time.
    pub(super) fn derived_len(&self) -> u64 {
        match (self.files.aired, self.files.copy) {
            (Some(_), Some(file)) => file.copy.len.into(),
            _ => 0,
        }
    }

    /// Where the page belongs. `None` if nothing keeps it.
    pub(super) fn destination(&self) -> Option<Location> {
        if self.is_cached {
            Some(Location::Cache)
        } else if self.strongest_hold().is_some() {
            Some(Location::Spool)
        } else {
            None
        }
    }

    /// Whether the page must be moved, removed or forgotten.
    pub(super) fn is_misplaced(&self) -> bool {
        match self.destination() {
            None => true,
            Some(destination) => self
                .files
                .location()
                .is_some_and(|location| location != destination),
        }
    }

    pub(super) fn to_move(&self, change: FileChange) -> PageMove {
        PageMove {
            page: self.page,
            change,
            is_demanded: self.last_use.is_some(),
        }
    }
}
