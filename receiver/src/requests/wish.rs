//! One wish: a standing request for a file and for what it embeds, which follows the file through updates.
//!
//! A wish has up to four holds: on its file, on the embeds, on the *deferred* ones that a browser fetches only later,
//! and during an update on the version before. That one stays until the new version is safe on disk, so that the reader
//! always has one of the two.

use std::collections::HashSet;
use std::time::Duration;

use bdisk_protocol::address::{Address, Resolved};
use bdisk_protocol::directory::{Directory, Located};
use bdisk_protocol::{ObjectRef, SitePath};

use super::availability::{Availability, availability_of, standing_in};
use crate::directory::{all_embeds, resolve_pages};
use crate::holds::{HoldId, Holds, NoRoom, Reason, RequestId};
use crate::stock::{Counted, Stock, total_len};
use crate::update::StaleFiles;

/// Redirects may lead round in a circle.
const MAX_REDIRECTS: u8 = 16;

/// How a wish stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WishState {
    /// The file and what it embeds open with no signal, also after a power cut.
    Arrived,
    /// The file has arrived, and there is no room at present for all that it embeds.
    TextArrived,
    /// It is on its way, and comes after this long if that is known.
    Coming(Option<Duration>),
    /// There is no room for the file at present. The receiver tries again when there is.
    NoRoom,
    /// The address leads to no file.
    Absent,
}

/// A wish whose file, of one page, has come. Only the page's bytes tell whether it is a redirect.
#[derive(Clone)]
#[non_exhaustive]
pub struct ArrivedWish {
    /// Names the wish.
    pub id: RequestId,
    /// The file's path.
    pub path: SitePath,
    /// The page that holds the file.
    pub page: ObjectRef,
}

/// Pages that a wish wants, and whether it has room for them.
#[derive(Default)]
struct Part {
    pages: Vec<ObjectRef>,
    /// If room was refused, this holds only the pages that are on disk, or is `None`.
    hold: Option<HoldId>,
    refusal: Option<NoRoom>,
}

impl Part {
    fn try_to_hold(pages: Vec<ObjectRef>, holds: &mut Holds) -> Part {
        let held = holds.hold(Reason::Wish, &pages);
        Part {
            pages,
            hold: held.ok(),
            refusal: held.err(),
        }
    }

    fn release(&mut self, holds: &mut Holds) {
        if let Some(hold) = self.hold.take() {
            holds.release(hold);
        }
    }
}

/// The parts of a wish, in the order in which they give way.
#[derive(Clone, Copy)]
pub(super) enum PartKind {
    Deferred,
    Embeds,
    Previous,
    File,
}

pub(super) struct Wish {
    pub(super) id: RequestId,
    /// The wished address, or where the redirect files of an archive have led from it.
    start: Address,
    redirects: u8,
    /// Where `start` leads by the directory's own redirects. An update may change those.
    address: Address,
    counted: Counted,
    /// The file's path, once the address has been looked up and if it has one.
    path: Option<SitePath>,
    file: Part,
    embeds: Part,
    /// Lazy pictures, those for other screens, sound and video. They may be large, so they are held apart.
    deferred: Part,
    /// What is on disk of the file and its embeds as they were before an update.
    previous: Part,
    /// The held pages that have yet to come.
    missing: HashSet<ObjectRef>,
    /// The page of the last [`ArrivedWish`], so that each is reported once.
    reported: Option<ObjectRef>,
}

impl Wish {
    pub(super) fn new(id: RequestId, address: Address, counted: Counted) -> Wish {
        Wish {
            id,
            start: address.clone(),
            address,
            redirects: 0,
            counted,
            path: None,
            file: Part::default(),
            embeds: Part::default(),
            deferred: Part::default(),
            previous: Part::default(),
            missing: HashSet::new(),
            reported: None,
        }
    }

    /// The pages of the file itself, if they have room.
    pub(super) fn held_pages(&self) -> &[ObjectRef] {
        match self.file.hold {
            Some(_) => &self.file.pages,
            None => &[],
        }
    }

    /// Goes on to `address`, unless there have been too many redirects. Call [`Wish::refresh`] afterwards.
    pub(super) fn redirect(&mut self, address: Address) -> bool {
        if self.redirects == MAX_REDIRECTS {
            return false;
        }
        self.redirects += 1;
        self.start = address;
        true
    }

    pub(super) fn release(&mut self, holds: &mut Holds) {
        for part in [
            &mut self.file,
            &mut self.embeds,
            &mut self.deferred,
            &mut self.previous,
        ] {
            std::mem::take(part).release(holds);
        }
        self.missing.clear();
    }

    /// Looks the address up, and holds what the wish needs now in place of what it held.
    ///
    /// It takes only its own room and what weaker reasons have, so a wish that grows never harms another.
    pub(super) fn refresh(&mut self, stock: &mut Stock, stale: &StaleFiles) {
        self.release(&mut stock.holds);
        self.path = None;
        let Some((path, file)) = self.look_up(stock) else {
            return;
        };
        let embeds = stock.directories.embeds_of(&file);
        let deferred = stock.directories.deferred_of(&path);
        for &page in file.pages.iter().chain(&embeds).chain(&deferred) {
            stock.drop_misfit(page);
        }
        let holds = &mut stock.holds;
        let previous = if holds.table.are_safe(&file.pages) && holds.table.are_safe(&embeds) {
            Vec::new()
        } else {
            previous_pages(&path, holds, stale)
        };
        self.hold_versions(file.pages, embeds, previous, holds);
        if self.file.refusal.is_none() {
            self.deferred = Part::try_to_hold(deferred, holds);
        }
        for part in [&self.file, &self.embeds, &self.deferred] {
            if part.refusal.is_none() {
                stock.note_awaited(&part.pages);
                let pages = part.pages.iter().copied();
                self.missing
                    .extend(pages.filter(|&page| !stock.holds.table.has(page)));
            }
        }
        if self.file.refusal.is_none() {
            let pages = &self.file.pages;
            self.counted = stock.on_request(self.id, pages, total_len(pages), self.counted);
        }
        self.path = Some(path);
    }

    /// Follows the redirects that the directory itself knows.
    fn look_up(&mut self, stock: &Stock) -> Option<(SitePath, Located)> {
        self.address = self.start.clone();
        for _ in 0..MAX_REDIRECTS {
            let location = match stock.directories.resolve(&self.address)? {
                (Resolved::File(path), Some(file)) => return Some((path, file)),
                (Resolved::Folder, _) => self.address.with_slash(),
                (Resolved::Moved(_, location), _) if location.starts_with('/') => location,
                _ => return None,
            };
            self.address = Address::parse_key(location.as_bytes()).ok()?;
        }
        None
    }

    fn hold_versions(
        &mut self,
        file: Vec<ObjectRef>,
        embeds: Vec<ObjectRef>,
        previous: Vec<ObjectRef>,
        holds: &mut Holds,
    ) {
        // The embeds on disk are held first, so that they stay whatever else is refused.
        let present: Vec<_> = embeds
            .iter()
            .copied()
            .filter(|&page| holds.table.has(page))
            .collect();
        let present_hold = holds.keep(Reason::Wish, &present);
        if !previous.is_empty() {
            self.previous = Part::try_to_hold(previous, holds);
        }
        self.file = Part::try_to_hold(file, holds);
        if self.file.refusal.is_some() && self.previous.hold.is_some() {
            // There is no room for both versions. The old one goes, but only if that lets the new one come.
            self.previous.release(holds);
            self.file = Part::try_to_hold(std::mem::take(&mut self.file.pages), holds);
            if self.file.refusal.is_some() {
                self.previous = Part::try_to_hold(std::mem::take(&mut self.previous.pages), holds);
            }
        }
        if self.file.refusal.is_none() {
            self.embeds = Part::try_to_hold(embeds, holds);
        }
        if self.embeds.hold.is_some() || (self.file.hold.is_none() && self.previous.hold.is_none())
        {
            holds.release(present_hold);
        } else {
            self.embeds.hold = Some(present_hold);
        }
    }

    /// Notes a page that has come. Says whether the wish now has all that it holds.
    pub(super) fn on_page(&mut self, page: ObjectRef) -> bool {
        self.missing.remove(&page) && self.missing.is_empty()
    }

    /// Whether all that it holds has come, and only a sync stands between that and [`WishState::Arrived`].
    pub(super) fn awaits_sync(&self, holds: &Holds) -> bool {
        let is_unsafe = |part: &Part| part.refusal.is_none() && !holds.table.are_safe(&part.pages);
        self.missing.is_empty() && self.parts().any(is_unsafe)
    }

    /// Whether a sync may change what the wish holds or awaits.
    pub(super) fn is_unsettled(&self, holds: &Holds) -> bool {
        self.previous.hold.is_some() || self.lacking_room().is_some() || self.awaits_sync(holds)
    }

    /// The room that the wish needs for what was refused to it.
    pub(super) fn lacking_room(&self) -> Option<u64> {
        let refusal = self.parts().find_map(|part| part.refusal)?;
        Some(refusal.needed)
    }

    /// The parts of the newest version, the most needed first.
    fn parts(&self) -> impl Iterator<Item = &Part> {
        [&self.file, &self.embeds, &self.deferred].into_iter()
    }

    /// Gives the file for a look at its bytes, once, when it has come.
    pub(super) fn take_arrival(&mut self, holds: &Holds) -> Option<ArrivedWish> {
        let &[page] = self.held_pages() else {
            return None;
        };
        if self.reported == Some(page) || !holds.table.has(page) {
            return None;
        }
        self.reported = Some(page);
        Some(ArrivedWish {
            id: self.id,
            path: self.path.clone()?,
            page,
        })
    }

    /// Lets go of one part for the sake of a request, if that frees any room. Says whether it did.
    pub(super) fn give_way(&mut self, kind: PartKind, holds: &mut Holds) -> bool {
        let part = match kind {
            PartKind::Deferred => &mut self.deferred,
            PartKind::Embeds => &mut self.embeds,
            PartKind::Previous => &mut self.previous,
            PartKind::File => &mut self.file,
        };
        if !part.hold.is_some_and(|hold| holds.takes_room(hold)) {
            return false;
        }
        part.release(holds);
        part.refusal = Some(NoRoom {
            needed: total_len(&part.pages),
        });
        for page in &part.pages {
            self.missing.remove(page);
        }
        true
    }

    pub(super) fn state(&self, stock: &Stock, stale: &StaleFiles) -> WishState {
        let coming = || {
            let held = self.parts().filter(|part| part.refusal.is_none());
            WishState::Coming(stock.time_until(held.flat_map(|part| part.pages.iter().copied())))
        };
        match availability_of(&self.address, stock, stale) {
            Availability::Absent => WishState::Absent,
            _ if self.file.refusal.is_some() && self.previous.hold.is_none() => WishState::NoRoom,
            Availability::Coming(_) if self.file.refusal.is_some() => WishState::NoRoom,
            Availability::Coming(_) if self.path.is_none() => WishState::Coming(None),
            Availability::Coming(_) | Availability::Unsaved => coming(),
            Availability::Here => {
                if self.has_all_embeds(stock, stale) {
                    WishState::Arrived
                } else if self.missing.is_empty() && self.lacking_room().is_some() {
                    WishState::TextArrived
                } else {
                    coming()
                }
            }
        }
    }

    /// Whether everything is safe that the served version of the file embeds.
    fn has_all_embeds(&self, stock: &Stock, stale: &StaleFiles) -> bool {
        let Some((Resolved::File(path), Some(file))) = stock.directories.resolve(&self.address)
        else {
            return false;
        };
        let table = &stock.holds.table;
        let is_whole = |directory: &Directory, file: &Located| {
            table.are_safe(&file.pages) && table.are_safe(&all_embeds(&path, file, directory))
        };
        if let Some(old) = standing_in(&path, &file, stock, stale) {
            return is_whole(old.directory, &old.file);
        }
        let current = stock.directories.complete();
        current.is_some_and(|current| is_whole(current, &file))
    }
}

/// The pages on disk of the file at `path` and of its embeds, in the superseded directories.
///
/// It goes back until it finds a version that is safe with all its embeds. Updates may have followed one another so
/// closely that the newest text goes with an older picture.
fn previous_pages(path: &SitePath, holds: &Holds, stale: &StaleFiles) -> Vec<ObjectRef> {
    let table = &holds.table;
    let mut pages = Vec::new();
    for (directory, old) in stale.listed_versions(path) {
        let embeds = resolve_pages(&old.embeds, directory);
        if table.has_all(&old.pages) {
            pages.extend(&old.pages);
        }
        pages.extend(embeds.iter().filter(|&&page| table.has(page)));
        if table.are_safe(&old.pages) && table.are_safe(&embeds) {
            break;
        }
    }
    pages
}
