//! The pages that one request holds, and which version of its file they are.

use std::time::Duration;

use bdisk_protocol::directory::{Directory, Located, Place};
use bdisk_protocol::{ObjectRef, SitePath};

use super::extent::{Extent, Wanted};
use crate::directory::resolve_pages;
use crate::holds::{HoldId, Holds, NoRoom, Reason};
use crate::stock::Stock;

/// How a request ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The file's pages are on disk, and stay there until the request is closed.
    Ready(Located),
    /// As `Ready`, but these are the pages from before an update. The new file or its changed embeds have not all come,
    /// or the file goes with a document that was served so.
    Stale(Located),
    /// The path is a folder with an index.
    Folder,
    /// The address leads to no file.
    NotFound,
    /// The spool cannot hold the file.
    NoRoom,
}

/// Where a request stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitEstimate {
    /// The pages that the request takes. It is 0 until its address has been looked up.
    pub pages: usize,
    /// How many of its pages have not come.
    pub missing: usize,
    /// The time until the last has aired. `None` if the program or its position is not known.
    pub remaining: Option<Duration>,
    /// The file's bytes, if it has several pieces.
    pub size: Option<u64>,
    /// How often a missing page has aired in full since it was asked for, and not arrived. `remaining` allows for that.
    pub missed_airings: u32,
}

/// The pages of one version of a file's styles, scripts and pictures.
#[derive(Default)]
pub(super) struct Embeds {
    /// Those that hold up a browser's first paint come first.
    pub(super) pages: Vec<ObjectRef>,
    /// How many hold up the first paint.
    blocking: usize,
}

impl Embeds {
    fn of(path: &SitePath, file: &Located, directory: &Directory) -> Embeds {
        if file.embeds.is_empty() {
            return Embeds::default();
        }
        let pages = resolve_pages(&file.embeds, directory);
        Embeds {
            blocking: pages.len().saturating_sub(directory.late_embeds(path)),
            pages,
        }
    }
}

/// The file that a request is to be answered with.
pub(super) struct Target {
    /// The file as the newest directory that lists it has it.
    pub(super) listed: Located,
    /// The version to serve meanwhile, if the listed one is not on disk or has left the site.
    pub(super) stale: Option<Located>,
    /// What the served version embeds.
    pub(super) embeds: Embeds,
}

impl Target {
    /// Serves the file as the `current` directory lists it.
    pub(super) fn current(path: &SitePath, listed: Located, current: &Directory) -> Target {
        Target {
            embeds: Embeds::of(path, &listed, current),
            listed,
            stale: None,
        }
    }

    /// Serves the `old` file of a `superseded` directory in place of the `listed` one.
    pub(super) fn stale(
        path: &SitePath,
        listed: &Located,
        mut old: Located,
        superseded: &Directory,
    ) -> Target {
        let embeds = Embeds::of(path, &old, superseded);
        // Callers look page numbers up in the directory in use.
        old.embeds.clone_from(&listed.embeds);
        Target {
            listed: listed.clone(),
            stale: Some(old),
            embeds,
        }
    }

    pub(super) fn served(&self) -> &Located {
        self.stale.as_ref().unwrap_or(&self.listed)
    }

    pub(super) fn into_answer(self) -> Answer {
        match self.stale {
            Some(old) => Answer::Stale(old),
            None => Answer::Ready(self.listed),
        }
    }
}

/// The pages that a request holds.
#[derive(Default)]
pub(super) struct Claim {
    pub(super) pages: Vec<ObjectRef>,
    pub(super) hold: Option<HoldId>,
    pub(super) embeds: Embeds,
    /// Embeds are held more weakly than the file, since the request can be answered without them.
    embed_hold: Option<HoldId>,
    size: Option<u64>,
}

impl Claim {
    /// Holds `pages` of the target, and what the target embeds if there is room for that too.
    pub(super) fn new(
        wanted: &Wanted,
        target: &mut Target,
        pages: Vec<ObjectRef>,
        stock: &mut Stock,
    ) -> Result<Claim, NoRoom> {
        let embeds = std::mem::take(&mut target.embeds);
        for &page in target.listed.pages.iter().chain(&embeds.pages) {
            stock.drop_misfit(page);
        }
        let mut claim = Claim {
            hold: Some(stock.holds.hold(Reason::Request, &pages)?),
            pages,
            ..Claim::default()
        };
        if let Place::Pieces { size, .. } = target.listed.place {
            claim.size = Some(size);
        }
        if wanted.extent != Extent::Head
            && !embeds.pages.is_empty()
            && let Ok(hold) = stock.holds.hold(Reason::Linger, &embeds.pages)
        {
            claim.embed_hold = Some(hold);
            claim.embeds = embeds;
        }
        stock.note_awaited(&claim.pages);
        stock.note_awaited(&claim.embeds.pages);
        Ok(claim)
    }

    pub(super) fn release(self, holds: &mut Holds) {
        for hold in self.hold.into_iter().chain(self.embed_hold) {
            holds.release(hold);
        }
    }

    /// `with_embeds` counts what a browser needs before it shows the file's text.
    pub(super) fn estimate(&self, with_embeds: bool, stock: &Stock) -> WaitEstimate {
        if self.pages.is_empty() {
            return WaitEstimate::default();
        }
        let embeds = if with_embeds {
            &self.embeds.pages[..self.embeds.blocking]
        } else {
            &[]
        };
        let needed = || self.pages.iter().chain(embeds).copied();
        let outlook = stock.outlook(needed());
        WaitEstimate {
            pages: needed().count(),
            missing: needed()
                .filter(|&page| !stock.holds.table.has(page))
                .count(),
            remaining: outlook.map(|outlook| outlook.remaining),
            size: self.size,
            missed_airings: outlook.map_or(0, |outlook| outlook.missed_airings),
        }
    }
}
