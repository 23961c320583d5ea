//! Wishes, and what the client has promised about each.

use std::collections::BTreeMap;
use std::time::Duration;

use bdisk_client::Refusal;
use bdisk_protocol::directory::Version;
use bdisk_receiver::{WishRefusal, WishState};

use super::client::DiskRoom;
use super::requests::LEASE;
use super::{NAMES, World};
use crate::rule::Rule;
use crate::step::Name;

/// How long a wish may go on lacking room after the cause has gone.
const MAX_TIME_TO_RECOVER: Duration = LEASE.saturating_add(Duration::from_secs(10));

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// The client may have the wish or not.
    Doubtful,
    Listed,
    /// It was reported as arrived while this version was in use, and must open from then on.
    Arrived(Version),
}

#[derive(Default)]
pub(super) struct Wishes {
    /// Every wish that the client may have.
    all: BTreeMap<Name, Standing>,
    /// The wishes that a restart may bring back or take away, since the list was changed on a full disk.
    unsaved: Vec<Name>,
    crowding: Crowding,
}

/// Whether wishes and requests may take more room than they are promised.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Crowding {
    #[default]
    Never,
    Now,
    Until(Duration),
}

impl Wishes {
    pub(super) fn doubt_all(&mut self) {
        self.all
            .values_mut()
            .for_each(|standing| *standing = Standing::Doubtful);
    }

    pub(super) fn on_restart(&mut self) {
        for name in self.unsaved.drain(..) {
            self.all.insert(name, Standing::Doubtful);
        }
    }

    fn names(&self) -> Vec<Name> {
        self.all.keys().copied().collect()
    }
}

impl World {
    pub(super) fn wish(&mut self, name: Name) {
        self.run.asked.push(name);
        let names = self.wishes.names().into_iter().chain([name]);
        let is_over_share = self.load(names, Version(0)) > self.setup.spool_size / 16 * 3;
        let mut sites = self.versions.range(self.version_in_use()..);
        let may_be_absent = sites.any(|(_, site)| !site.contains_key(name));
        let result = self.client().wish(&format!("/{name}"));
        let is_right = match result {
            Ok(()) => true,
            Err(Refusal::ByReceiver(WishRefusal::Absent)) => may_be_absent,
            Err(Refusal::ByReceiver(WishRefusal::TooLarge | WishRefusal::Full)) => is_over_share,
            Err(Refusal::NotSaved) => self.disk_room == DiskRoom::Full,
        };
        if !is_right {
            self.breach(Rule::WishIsTaken, format!("{result:?}"));
        }
        if is_over_share && result != Err(Refusal::ByReceiver(WishRefusal::TooLarge)) {
            // Older wishes that have arrived make way for a new one.
            self.wishes.doubt_all();
        }
        if result == Err(Refusal::NotSaved) {
            self.wishes.unsaved.extend(self.wishes.names());
            self.wishes.unsaved.push(name);
        }
        if matches!(result, Ok(()) | Err(Refusal::NotSaved)) {
            let standing = self.wishes.all.entry(name).or_insert(Standing::Listed);
            if *standing == Standing::Doubtful {
                *standing = Standing::Listed;
            }
        }
        self.note_load();
    }

    pub(super) fn forget(&mut self, name: Name) {
        self.note_load();
        if self.client().forget(&format!("/{name}")).is_err() {
            self.wishes.unsaved.push(name);
        }
        self.wishes.all.remove(name);
    }

    /// Call whenever wishes or requests may have come to take more room. It ends the promises that no longer hold.
    pub(super) fn note_load(&mut self) {
        if self.wishes.all.is_empty() {
            return;
        }
        let version = self.version_in_use();
        // A request for a wish's file needs no pages but those of the wish.
        let mut requested = self.requested_names();
        requested.retain(|name| !self.wishes.all.contains_key(name));
        let requests = self.load(requested, version);
        let current = self.load(self.wishes.names(), version);
        let old = self.load(self.wishes.names(), Version(0));
        if requests + current > self.promised_room() {
            self.wishes.crowding = Crowding::Now;
        } else if self.wishes.crowding == Crowding::Now {
            self.wishes.crowding = Crowding::Until(self.now);
        }
        let both_versions_fit = requests + current + old <= self.promised_room();
        for (&name, standing) in &mut self.wishes.all {
            if let Standing::Arrived(since) = *standing {
                let has_left = self
                    .versions
                    .range(since..)
                    .any(|(_, site)| !site.contains_key(name));
                if has_left || !both_versions_fit {
                    *standing = Standing::Listed;
                }
            }
        }
    }

    fn may_wishes_lack_room(&self) -> bool {
        let was_crowded = match self.wishes.crowding {
            Crowding::Never => false,
            Crowding::Now => true,
            Crowding::Until(end) => self.now <= end + MAX_TIME_TO_RECOVER,
        };
        was_crowded || self.was_disk_full_within(MAX_TIME_TO_RECOVER)
    }

    /// Reads the client's list, checks it, and takes each arrival as a promise.
    pub(super) fn list_wishes(&mut self) -> BTreeMap<Name, WishState> {
        self.note_load();
        // Damage may have changed a target to one that is not among the names.
        let known = |(target, state): (String, WishState)| {
            let name = NAMES
                .into_iter()
                .find(|&name| Some(name) == target.strip_prefix('/'))?;
            Some((name, state))
        };
        let listed: BTreeMap<_, _> = self
            .client()
            .wishes()
            .into_iter()
            .filter_map(known)
            .collect();
        let before = std::mem::take(&mut self.wishes.all);
        for (name, &standing) in &before {
            if standing != Standing::Doubtful && !listed.contains_key(name) {
                self.breach(
                    Rule::WishStaysListed,
                    format!("the wish for {name} has gone"),
                );
            }
        }
        for (&name, &state) in &listed {
            let standing = match (before.get(name), state) {
                (Some(&promise @ Standing::Arrived(_)), _) => promise,
                (_, WishState::Arrived) if !self.is_client_damaged => {
                    Standing::Arrived(self.version_in_use())
                }
                _ => Standing::Listed,
            };
            self.wishes.all.insert(name, standing);
        }
        self.note_load();
        for (name, &state) in &listed {
            if matches!(state, WishState::NoRoom | WishState::TextArrived)
                && !self.may_wishes_lack_room()
            {
                self.breach(Rule::WishHasRoom, format!("no room for {name}"));
            }
        }
        listed
    }

    pub(super) fn open_arrived_wishes(&mut self) {
        for name in self.wishes.names() {
            let is_promised =
                |world: &World| matches!(world.wishes.all[name], Standing::Arrived(_));
            if !is_promised(self) {
                continue;
            }
            let reply = self.probe(name);
            self.outcome.wishes += 1;
            // The probe is a request too, which may have ended the promise.
            if !reply.is_file() && is_promised(self) {
                self.breach(Rule::ArrivedWishStays, format!("{name} is {reply:?}"));
            }
        }
    }

    /// A wish that has not arrived, though its file is on air and all wishes fit.
    pub(super) fn wish_that_should_arrive(&mut self) -> Option<Name> {
        let listed = self.list_wishes();
        if self.load(self.wishes.names(), self.version_in_use()) > self.promised_room() {
            return None;
        }
        // A wish that wrongly lacks room has been noted as a breach already, and waiting for it would only take time.
        let is_given_up = self.outcome.breaches.contains_key(&Rule::WishHasRoom);
        let is_awaited = |&(name, state): &(Name, WishState)| match state {
            WishState::Arrived => false,
            WishState::NoRoom => !is_given_up,
            WishState::Absent => self.site.contains_key(name),
            _ => true,
        };
        listed.into_iter().find(is_awaited).map(|(name, _)| name)
    }
}
