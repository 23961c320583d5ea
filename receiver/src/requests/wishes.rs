//! The list of wishes: which are granted, and which give way.
//!
//! A *wish* is a reader's "Get this for me". The receiver gets the file and keeps it, however small its cache.

use std::collections::{HashSet, VecDeque};

use bdisk_protocol::ObjectRef;
use bdisk_protocol::address::{Address, Resolved};

use super::wish::{ArrivedWish, PartKind, Wish, WishState};
use crate::holds::{Holds, Reason, RequestId};
use crate::stock::{Counted, Stock, total_len};
use crate::update::StaleFiles;

const MAX_WISHES: usize = 100;
/// Any reader can add a wish. So new ones are granted only while the wished files, without their embeds, take
/// one part in this many of what the ledger allows for a reason.
const PARTS_OF_CEILING: u64 = 4;

/// Why a wish was not added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WishRefusal {
    /// The address leads to no file.
    Absent,
    /// The file alone is larger than all wishes may be.
    TooLarge,
    /// Too much is on its way already.
    Full,
}

/// A wish that was added.
#[non_exhaustive]
pub struct GrantedWish {
    /// Names the new wish.
    pub id: RequestId,
    /// The older wishes that were removed to make room for it.
    pub displaced: Vec<RequestId>,
}

#[derive(Default)]
pub(crate) struct Wishes {
    /// The oldest first.
    all: Vec<Wish>,
    arrivals: VecDeque<ArrivedWish>,
    /// Whether some wish has all its pages, and needs a sync to count as arrived.
    awaits_sync: bool,
    /// When the ledger has this much room for wishes, a refused one may fit.
    awaited_room: Option<u64>,
}

/// The bytes of the files of some wishes, without their embeds.
fn files_len<'a>(wishes: impl Iterator<Item = &'a Wish>) -> u64 {
    let pages: HashSet<ObjectRef> = wishes.flat_map(Wish::held_pages).copied().collect();
    pages.into_iter().map(|page| u64::from(page.len)).sum()
}

impl Wishes {
    /// Adds a reader's wish, at the cost of the oldest that are no longer on their way.
    pub(crate) fn add(
        &mut self,
        id: RequestId,
        address: Address,
        stock: &mut Stock,
        stale: &StaleFiles,
    ) -> Result<GrantedWish, WishRefusal> {
        let own_len = match stock.directories.resolve(&address) {
            Some((Resolved::Absent(..) | Resolved::Loop, _)) => return Err(WishRefusal::Absent),
            Some((_, Some(file))) => total_len(&file.pages),
            _ => 0,
        };
        let limit = stock.holds.ceiling() / PARTS_OF_CEILING;
        let room_for_others = limit.checked_sub(own_len).ok_or(WishRefusal::TooLarge)?;
        let is_coming = |wish: &&Wish| matches!(wish.state(stock, stale), WishState::Coming(_));
        let (coming, finished): (Vec<&Wish>, Vec<&Wish>) = self.all.iter().partition(is_coming);
        if coming.len() >= MAX_WISHES || files_len(coming.into_iter()) > room_for_others {
            return Err(WishRefusal::Full);
        }
        let mut displaced = Vec::new();
        for oldest in Vec::from_iter(finished.into_iter().map(|wish| wish.id)) {
            if self.all.len() < MAX_WISHES && files_len(self.all.iter()) <= room_for_others {
                break;
            }
            self.remove(oldest, &mut stock.holds);
            displaced.push(oldest);
        }
        self.push(Wish::new(id, address, Counted::NotYet), stock, stale);
        Ok(GrantedWish { id, displaced })
    }

    /// Takes a wish of an earlier run, which the policy has heard of then. Says whether the list had room for it.
    pub(crate) fn restore(
        &mut self,
        id: RequestId,
        address: Address,
        stock: &mut Stock,
        stale: &StaleFiles,
    ) -> bool {
        if self.all.len() >= MAX_WISHES {
            return false;
        }
        self.push(Wish::new(id, address, Counted::Already), stock, stale);
        true
    }

    fn push(&mut self, wish: Wish, stock: &mut Stock, stale: &StaleFiles) {
        let id = wish.id;
        self.all.push(wish);
        self.refresh_if(|wish, _| wish.id == id, stock, stale);
    }

    pub(crate) fn renew(&mut self, id: RequestId) {
        if let Some(index) = self.all.iter().position(|wish| wish.id == id) {
            self.all[index..].rotate_left(1);
        }
    }

    pub(crate) fn remove(&mut self, id: RequestId, holds: &mut Holds) {
        for mut wish in self.all.extract_if(.., |wish| wish.id == id) {
            wish.release(holds);
        }
    }

    pub(crate) fn redirect(
        &mut self,
        id: RequestId,
        address: Address,
        stock: &mut Stock,
        stale: &StaleFiles,
    ) {
        if let Some(wish) = self.all.iter_mut().find(|wish| wish.id == id)
            && wish.redirect(address)
        {
            self.refresh_if(|wish, _| wish.id == id, stock, stale);
        }
    }

    pub(crate) fn state(
        &self,
        id: RequestId,
        stock: &Stock,
        stale: &StaleFiles,
    ) -> Option<WishState> {
        let wish = self.all.iter().find(|wish| wish.id == id)?;
        Some(wish.state(stock, stale))
    }

    /// Looks every wish up again, after the directory has changed or grown.
    pub(crate) fn on_directory(&mut self, stock: &mut Stock, stale: &StaleFiles) {
        self.refresh_if(|_, _| true, stock, stale);
    }

    pub(crate) fn on_page(&mut self, page: ObjectRef, holds: &Holds) {
        for wish in &mut self.all {
            if wish.on_page(page) {
                self.awaits_sync = true;
            }
            self.arrivals.extend(wish.take_arrival(holds));
        }
    }

    pub(crate) fn awaits_sync(&self) -> bool {
        self.awaits_sync
    }

    /// Lets go of the old versions whose successors are safe now.
    pub(crate) fn on_synced(&mut self, stock: &mut Stock, stale: &StaleFiles) {
        self.refresh_if(Wish::is_unsettled, stock, stale);
    }

    /// Whether enough room has come free to try the refused wishes again.
    pub(crate) fn has_room_to_retry(&self, holds: &Holds) -> bool {
        self.awaited_room
            .is_some_and(|awaited| holds.room_for(Reason::Wish) >= awaited)
    }

    pub(crate) fn retry_refused(&mut self, stock: &mut Stock, stale: &StaleFiles) {
        self.refresh_if(|wish, _| wish.lacking_room().is_some(), stock, stale);
    }

    /// Frees some room for a request: the parts go in the order of [`PartKind`], and of each the newest wish's first.
    /// Says whether there was anything to free.
    pub(crate) fn give_way(&mut self, holds: &mut Holds) -> bool {
        let has_given_way = [
            PartKind::Deferred,
            PartKind::Embeds,
            PartKind::Previous,
            PartKind::File,
        ]
        .into_iter()
        .any(|kind| {
            self.all
                .iter_mut()
                .rev()
                .any(|wish| wish.give_way(kind, holds))
        });
        self.note_awaited_room(holds);
        has_given_way
    }

    pub(crate) fn poll_arrival(&mut self) -> Option<ArrivedWish> {
        self.arrivals.pop_front()
    }

    fn refresh_if(
        &mut self,
        is_due: impl Fn(&Wish, &Holds) -> bool,
        stock: &mut Stock,
        stale: &StaleFiles,
    ) {
        for wish in &mut self.all {
            if is_due(wish, &stock.holds) {
                wish.refresh(stock, stale);
                self.arrivals.extend(wish.take_arrival(&stock.holds));
            }
        }
        self.awaits_sync = self.all.iter().any(|wish| wish.awaits_sync(&stock.holds));
        self.note_awaited_room(&stock.holds);
    }

    fn note_awaited_room(&mut self, holds: &Holds) {
        let least_needed = self.all.iter().filter_map(Wish::lacking_room).min();
        // A wish that has just been refused is not tried again until something has changed.
        let more_than_now = holds.room_for(Reason::Wish) + 1;
        self.awaited_room = least_needed.map(|needed| needed.max(more_than_now));
    }
}
