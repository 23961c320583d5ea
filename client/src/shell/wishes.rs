//! "Get this for me": the lists as readers have written them. The receiver gets and keeps the files.
//!
//! Each browser has a list of its own, and one more is shared by all. The receiver has one wish for each address,
//! however many lists name it, and that wish ends when the last of them lets go.

use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::address::Address;
use bdisk_protocol::page::Page;
use bdisk_protocol::redirect;
use bdisk_receiver::{ArrivedWish, RequestId, WishRefusal, WishState};

use super::{Client, Receiver};
use crate::store::wishes::{self, ReaderId, Wish};

const MAX_TARGET_LEN: usize = 2048;
/// The most entries on all lists together. The receiver has its own, lower limit on the different files.
const MAX_ENTRIES: usize = 2000;
/// The most entries that stay only to say that they have given way.
const MAX_GIVEN_WAY: usize = 500;

/// Why the list was not changed as a reader has asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The receiver has not taken the wish.
    ByReceiver(WishRefusal),
    /// The list was changed, but the disk has refused it. The next sync tries again.
    NotSaved,
}

struct Listed {
    /// The receiver's wish. `None` once that has given way.
    id: Option<RequestId>,
    wish: Wish,
}

pub(super) struct WishList {
    /// The oldest first.
    all: Vec<Listed>,
    is_saved: bool,
}

fn address_of(wish: &Wish) -> Option<Address> {
    if !wish.target.starts_with('/') || wish.target.len() > MAX_TARGET_LEN {
        return None;
    }
    Address::parse_key(wish.target.as_bytes()).ok()
}

impl WishList {
    /// Gives the receiver the wishes of an earlier run.
    pub(super) fn restore(receiver: &mut Receiver, state: &StateDir) -> anyhow::Result<WishList> {
        let mut list = WishList {
            all: Vec::new(),
            is_saved: true,
        };
        for wish in wishes::load(state)?
            .into_iter()
            .take(MAX_ENTRIES + MAX_GIVEN_WAY)
        {
            if wish.gave_way.is_some() {
                list.all.push(Listed { id: None, wish });
            } else if let Some(id) = list.id_of(&wish.target) {
                receiver.renew_wish(id);
                list.all.push(Listed { id: Some(id), wish });
            } else if let Some(id) =
                address_of(&wish).and_then(|address| receiver.restore_wish(address))
            {
                list.all.push(Listed { id: Some(id), wish });
            }
        }
        Ok(list)
    }

    /// The receiver's wish for a `target`, if any list has one.
    fn id_of(&self, target: &str) -> Option<RequestId> {
        let mut same = self
            .all
            .iter()
            .filter(|listed| listed.wish.target == target);
        same.find_map(|listed| listed.id)
    }

    /// Where the entry for `target` is, on the list of a `reader` or on the shared one.
    fn position(&self, target: &str, reader: Option<&ReaderId>) -> Option<usize> {
        let mut wishes = self.all.iter().map(|listed| &listed.wish);
        wishes.position(|wish| wish.target == target && wish.reader.as_ref() == reader)
    }

    /// Marks the entries whose wishes the receiver has `displaced` at `time`, and drops the oldest such marks.
    fn note_displaced(&mut self, displaced: &[RequestId], time: u64) {
        for listed in &mut self.all {
            if listed.id.is_some_and(|id| displaced.contains(&id)) {
                listed.id = None;
                listed.wish.gave_way = Some(time);
            }
        }
        let has_given_way = |listed: &Listed| listed.id.is_none();
        while self
            .all
            .iter()
            .filter(|listed| has_given_way(listed))
            .count()
            > MAX_GIVEN_WAY
            && let Some(oldest) = self.all.iter().position(has_given_way)
        {
            self.all.remove(oldest);
        }
    }

    fn save(&mut self, state: &StateDir) -> anyhow::Result<()> {
        if !self.is_saved {
            wishes::save(state, self.all.iter().map(|listed| &listed.wish))?;
            self.is_saved = true;
        }
        Ok(())
    }
}

impl Client {
    /// Adds a wish to its reader's list, unless that has its target already.
    pub(crate) fn add_wish(&self, wish: Wish) -> Result<(), Refusal> {
        let mut list = lock(&self.wishes);
        let known = list.position(&wish.target, wish.reader.as_ref());
        if known.is_some_and(|index| list.all[index].id.is_some()) {
            return self.save_changed(&mut list);
        }
        if list.all.iter().filter(|listed| listed.id.is_some()).count() >= MAX_ENTRIES {
            return Err(Refusal::ByReceiver(WishRefusal::Full));
        }
        let mut displaced = Vec::new();
        let id = if let Some(id) = list.id_of(&wish.target) {
            self.with(|receiver| receiver.renew_wish(id));
            id
        } else {
            let address = address_of(&wish).ok_or(Refusal::ByReceiver(WishRefusal::Absent))?;
            let granted = self
                .with(|receiver| receiver.add_wish(address))
                .map_err(Refusal::ByReceiver)?;
            displaced = granted.displaced;
            granted.id
        };
        if let Some(given_way) = known {
            list.all.remove(given_way);
        }
        list.note_displaced(&displaced, wish.asked);
        list.all.push(Listed { id: Some(id), wish });
        list.is_saved = false;
        self.save_changed(&mut list)
    }

    /// Takes a target off the list of a `reader`, or off the shared one.
    pub(crate) fn remove_wish(
        &self,
        target: &str,
        reader: Option<&ReaderId>,
    ) -> Result<(), Refusal> {
        let mut list = lock(&self.wishes);
        if let Some(index) = list.position(target, reader) {
            let removed = list.all.remove(index);
            if let Some(id) = removed.id
                && list.id_of(target).is_none()
            {
                self.with(|receiver| receiver.remove_wish(id));
            }
            list.is_saved = false;
        }
        self.save_changed(&mut list)
    }

    /// The list of a `reader`, or the shared one, the newest first. A wish that has given way has no state.
    pub(crate) fn wishes(&self, reader: Option<&ReaderId>) -> Vec<(Wish, Option<WishState>)> {
        // A redirect that has come must not pass for its target.
        self.follow_wishes();
        let list = lock(&self.wishes);
        let own = list
            .all
            .iter()
            .filter(|listed| listed.wish.reader.as_ref() == reader);
        self.with(|receiver| {
            let describe = |listed: &Listed| {
                let state = listed.id.and_then(|id| receiver.wish_state(id));
                (listed.wish.clone(), state)
            };
            own.rev().map(describe).collect()
        })
    }

    /// The targets that are being got or kept for a `reader`, or for all.
    pub(crate) fn wished_targets(&self, reader: Option<&ReaderId>) -> Vec<String> {
        let list = lock(&self.wishes);
        let standing = list.all.iter().filter(|listed| listed.id.is_some());
        let own = standing.filter(|listed| listed.wish.reader.as_ref() == reader);
        own.map(|listed| listed.wish.target.clone()).collect()
    }

    pub(super) fn save_wishes(&self) -> anyhow::Result<()> {
        lock(&self.wishes).save(&self.state)
    }

    /// Leads the wishes whose files have turned out to be redirects on to their targets.
    pub(super) fn follow_wishes(&self) {
        // Whoever lists the wishes waits here until another thread is done with those that it has taken.
        let _list = lock(&self.wishes);
        while let Some(arrived) = self.with_locked(|locked| locked.arrived_wishes.pop()) {
            if let Some(target) = self.redirect_in(&arrived) {
                self.with(|receiver| receiver.redirect_wish(arrived.id, target));
            }
        }
    }

    /// An archive's redirects are small files of a type of their own, which the directory does not know.
    fn redirect_in(&self, arrived: &ArrivedWish) -> Option<Address> {
        let page = Page::unpack(self.read_page(arrived.page).ok()??).ok()?;
        let (entry, bytes) = page.get(&arrived.path)?;
        let location = redirect::location(&entry.media_type, &bytes)?;
        Address::parse_key(location.as_bytes()).ok()
    }

    fn save_changed(&self, list: &mut WishList) -> Result<(), Refusal> {
        let saved = list.save(&self.state);
        let outcome = if saved.is_ok() {
            Ok(())
        } else {
            Err(Refusal::NotSaved)
        };
        self.report(saved);
        outcome
    }
}
