//! The pages that one request holds, and which version of its file they are.

use std::time::Duration;

use bdisk_protocol::directory::{Located, Place};
use bdisk_protocol::{ObjectRef, SitePath};

use super::extent::{Extent, Wanted};
use crate::holds::{HoldId, Holds, NoRoom, Reason};
use crate::stock::Stock;
use crate::update::StaleFiles;

/// How a request ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The file's pages are on disk, and stay there until the request is closed.
    Ready(Located),
    /// As `Ready`, but these are the pages from before an update, whose new ones have not all come.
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
}

/// The file that a request is to be answered with.
pub(super) struct Target {
    /// The file as the newest directory that lists it has it.
    pub(super) listed: Located,
    /// The version to serve meanwhile, if the listed one is not on disk or has left the site.
    pub(super) stale: Option<Located>,
}

impl Target {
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
    /// The pages of the file's styles, scripts and pictures. Those that hold up a browser's first paint come first.
    pub(super) embeds: Vec<ObjectRef>,
    blocking_embeds: usize,
    /// Embeds are held more weakly than the file, since the request can be answered without them.
    embed_hold: Option<HoldId>,
    size: Option<u64>,
}

impl Claim {
    /// Holds `pages` of the target, and what the target embeds if there is room for that too.
    pub(super) fn new(
        wanted: &Wanted,
        path: &SitePath,
        target: &Target,
        pages: Vec<ObjectRef>,
        stock: &mut Stock,
    ) -> Result<Claim, NoRoom> {
        let embeds = stock.directories.embeds_of(&target.listed);
        for &page in target.listed.pages.iter().chain(&embeds) {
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
            && !embeds.is_empty()
            && let Ok(hold) = stock.holds.hold(Reason::Linger, &embeds)
        {
            // An old document is shown with the old embeds that are on disk, so the new ones do not hold it up.
            if target.stale.is_none()
                && let Some(directory) = stock.directories.best()
            {
                claim.blocking_embeds = embeds.len().saturating_sub(directory.late_embeds(path));
            }
            claim.embed_hold = Some(hold);
            claim.embeds = embeds;
        }
        Ok(claim)
    }

    pub(super) fn release(self, holds: &mut Holds) {
        for hold in self.hold.into_iter().chain(self.embed_hold) {
            holds.release(hold);
        }
    }

    /// `with_embeds` counts what a browser needs before it shows the file's text.
    pub(super) fn estimate(
        &self,
        with_embeds: bool,
        stock: &Stock,
        stale: &StaleFiles,
    ) -> WaitEstimate {
        let embeds = if with_embeds {
            &self.embeds[..self.blocking_embeds]
        } else {
            &[]
        };
        let awaited_embeds = embeds.iter().filter(|&&page| !stale.stands_in_for(page));
        let needed = self.pages.iter().chain(awaited_embeds).copied();
        let missing: Vec<_> = needed
            .filter(|&page| !stock.holds.table.has(page))
            .collect();
        let remaining = if self.pages.is_empty() {
            None
        } else {
            stock.directories.time_until(&missing)
        };
        WaitEstimate {
            pages: self.pages.len() + embeds.len(),
            missing: missing.len(),
            remaining,
            size: self.size,
        }
    }
}
