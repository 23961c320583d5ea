//! "Get this for me": the list as readers have written it. The receiver gets and keeps the files.

use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::address::Address;
use bdisk_protocol::page::Page;
use bdisk_protocol::redirect;
use bdisk_receiver::{ArrivedWish, RequestId, WishRefusal, WishState};

use super::{Client, Receiver};
use crate::store::wishes::{self, Wish};

const MAX_TARGET_LEN: usize = 2048;

/// Why the list was not changed as a reader has asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The receiver has not taken the wish.
    ByReceiver(WishRefusal),
    /// The list was changed, but the disk has refused it. The next sync tries again.
    NotSaved,
}

struct Listed {
    id: RequestId,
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
        let mut all = Vec::new();
        for wish in wishes::load(state)? {
            if let Some(id) = address_of(&wish).and_then(|address| receiver.restore_wish(address)) {
                all.push(Listed { id, wish });
            }
        }
        Ok(WishList {
            all,
            is_saved: true,
        })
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
    /// Adds a wish, unless the list has its target already.
    pub(crate) fn add_wish(&self, wish: Wish) -> Result<(), Refusal> {
        let mut list = lock(&self.wishes);
        if list
            .all
            .iter()
            .all(|listed| listed.wish.target != wish.target)
        {
            let address = address_of(&wish).ok_or(Refusal::ByReceiver(WishRefusal::Absent))?;
            let granted = self
                .with(|receiver| receiver.add_wish(address))
                .map_err(Refusal::ByReceiver)?;
            list.all
                .retain(|listed| !granted.displaced.contains(&listed.id));
            list.all.push(Listed {
                id: granted.id,
                wish,
            });
            list.is_saved = false;
        }
        self.save_changed(&mut list)
    }

    pub(crate) fn remove_wish(&self, target: &str) -> Result<(), Refusal> {
        let mut list = lock(&self.wishes);
        let removed: Vec<Listed> = list
            .all
            .extract_if(.., |listed| listed.wish.target == target)
            .collect();
        for listed in removed {
            self.with(|receiver| receiver.remove_wish(listed.id));
            list.is_saved = false;
        }
        self.save_changed(&mut list)
    }

    /// Each wish and how it stands, the newest first.
    pub(crate) fn wishes(&self) -> Vec<(Wish, WishState)> {
        // A redirect that has come must not pass for its target.
        self.follow_wishes();
        let list = lock(&self.wishes);
        self.with(|receiver| {
            let describe =
                |listed: &Listed| Some((listed.wish.clone(), receiver.wish_state(listed.id)?));
            list.all.iter().rev().filter_map(describe).collect()
        })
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
