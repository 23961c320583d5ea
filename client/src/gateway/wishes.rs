//! "Get this for me": requests that stay open, and so keep their pages, after the reader has left.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bdisk_daemon::runtime::lock;
use bdisk_protocol::address::{Address, Resolved};
use bdisk_protocol::directory::Version;
use bdisk_protocol::redirect;

use super::{Gateway, Inflated};
use crate::client::{Client, OpenRequest};
use crate::receiver::{Answer, Availability, Extent, Wanted};
use crate::store::wishes::{self, Wish};

const MOST_WISHES: usize = 100;
const LONGEST_TARGET: usize = 2048;
/// They take at most one part in this many of the spool's room for requests.
const PARTS_OF_ROOM: u64 = 4;
const MOST_HOPS: u8 = 16;
const TICK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    Absent,
    TooLarge,
    Full,
    NotSaved,
}

struct Open {
    wish: Wish,
    /// The address that it leads to, and after how many of an archive's redirects.
    address: Address,
    hops: u8,
    /// `None` if there was no room.
    request: Option<OpenRequest>,
    /// Of the directory that it was looked up in.
    version: Option<Version>,
    /// It holds an old version, and is made again until the new one has come.
    is_stale: bool,
}

impl Open {
    fn new(client: &Arc<Client>, wish: Wish) -> Option<Open> {
        let address = Address::parse_key(wish.target.as_bytes())
            .ok()
            .filter(|_| wish.target.starts_with('/') && wish.target.len() <= LONGEST_TARGET)?;
        let mut open = Open {
            wish,
            address,
            hops: 0,
            request: None,
            version: None,
            is_stale: false,
        };
        open.ask(client);
        Some(open)
    }

    /// The last request ends only afterwards, so that its pages stay.
    fn ask(&mut self, client: &Arc<Client>) {
        self.version = client.with(|receiver| receiver.directories().version());
        let request = OpenRequest::new(client, Wanted::new(self.address.clone(), Extent::Whole));
        request.hide();
        (self.request, self.is_stale) = (Some(request), false);
    }

    /// With what it embeds.
    fn availability(&self, client: &Client) -> Option<Availability> {
        let pages = self.request.as_ref()?.pinned();
        Some(
            client.with(|receiver| match receiver.availability(&self.address) {
                _ if !receiver.cache.table.has_all(&pages) => {
                    Availability::Coming(receiver.time_until(pages))
                }
                own => own,
            }),
        )
    }

    /// Goes on to where the address leads, if that is elsewhere.
    fn follow(&mut self, client: &Arc<Client>, inflated: &Inflated) {
        let Some(reply) = self.request.as_mut().and_then(OpenRequest::try_answer) else {
            return;
        };
        let location = match (reply.answer, reply.resolved) {
            (Answer::NoRoom, _) => return self.request = None,
            (Answer::Stale(_), _) => return self.is_stale = true,
            (Answer::Ready(file), Resolved::File(path)) => {
                let content = inflated.load(file.pages[0], &path).ok();
                content.and_then(|content| {
                    redirect::location(&content.entry.media_type, &content.bytes)
                })
            }
            (_, Resolved::Folder) => Some(self.address.with_slash()),
            (_, Resolved::Moved(_, location)) => {
                Some(location).filter(|location| location.starts_with('/'))
            }
            _ => None,
        };
        if let Some(address) = location
            .filter(|_| self.hops < MOST_HOPS)
            .and_then(|to| Address::parse_key(to.as_bytes()).ok())
        {
            (self.address, self.hops) = (address, self.hops + 1);
            self.ask(client);
        }
    }
}

/// The oldest first.
pub(super) struct Wishes(Mutex<Vec<Open>>);

fn room(client: &Client) -> u64 {
    client.with(|receiver| receiver.cache.settings.room_for_requests()) / PARTS_OF_ROOM
}

fn size<'a>(wishes: impl IntoIterator<Item = &'a Open>) -> u64 {
    let pages: HashSet<_> = wishes
        .into_iter()
        .filter_map(|open| open.request.as_ref())
        .flat_map(OpenRequest::pinned)
        .collect();
    pages.into_iter().map(|page| u64::from(page.len)).sum()
}

fn save(client: &Client, all: &[Open]) -> Result<(), Refusal> {
    wishes::save(&client.state, all.iter().map(|open| &open.wish)).map_err(|error| {
        tracing::warn!("{error:#}");
        Refusal::NotSaved
    })
}

impl Wishes {
    pub(super) fn open(client: &Arc<Client>) -> anyhow::Result<Wishes> {
        let stored = wishes::load(&client.state)?.into_iter().take(MOST_WISHES);
        Ok(Wishes(Mutex::new(
            stored.filter_map(|wish| Open::new(client, wish)).collect(),
        )))
    }

    /// Makes room at the cost of the oldest that wait no more.
    pub(super) fn add(&self, client: &Arc<Client>, wish: Wish) -> Result<(), Refusal> {
        let mut all = lock(&self.0);
        if all
            .iter()
            .any(|open| open.wish.target == wish.target && open.request.is_some())
        {
            return Ok(());
        }
        let address = Address::parse_key(wish.target.as_bytes()).map_err(|_| Refusal::Absent)?;
        let own: u64 = match client.with(|receiver| receiver.directories().resolve(&address)) {
            Some((Resolved::Absent(..) | Resolved::Loop, _)) => return Err(Refusal::Absent),
            found => (found
                .and_then(|(_, file)| file)
                .iter()
                .flat_map(|file| &file.pages))
            .map(|page| u64::from(page.len))
            .sum(),
        };
        let room = room(client).checked_sub(own).ok_or(Refusal::TooLarge)?;
        let waits =
            |open: &Open| matches!(open.availability(client), Some(Availability::Coming(_)));
        let waiting: Vec<_> = all.iter().filter(|open| waits(open)).collect();
        if waiting.len() >= MOST_WISHES || size(waiting) > room {
            return Err(Refusal::Full);
        }
        let new = Open::new(client, wish).ok_or(Refusal::Absent)?;
        all.retain(|open| open.wish.target != new.wish.target);
        while all.len() >= MOST_WISHES || size(&*all) > room {
            let oldest = all
                .iter()
                .position(|open| !waits(open))
                .ok_or(Refusal::Full)?;
            all.remove(oldest);
        }
        all.push(new);
        save(client, &all)
    }

    pub(super) fn remove(&self, client: &Client, target: &str) -> Result<(), Refusal> {
        let mut all = lock(&self.0);
        match all
            .extract_if(.., |open| open.wish.target == target)
            .count()
        {
            0 => Ok(()),
            _ => save(client, &all),
        }
    }

    /// The newest first. One for which there is no room has no availability.
    pub(super) fn list(&self, client: &Client) -> Vec<(Wish, Option<Availability>)> {
        lock(&self.0)
            .iter()
            .rev()
            .map(|open| (open.wish.clone(), open.availability(client)))
            .collect()
    }

    /// Follows updates and redirects. What has turned out too large since it was asked for is let go.
    fn tend(&self, client: &Arc<Client>, inflated: &Inflated) {
        let (mut all, mut pinned, mut left) = (lock(&self.0), HashSet::new(), room(client));
        for open in all.iter_mut() {
            if open.is_stale
                || open.version != client.with(|receiver| receiver.directories().version())
            {
                open.ask(client);
            }
            open.follow(client, inflated);
            let mut pages = open
                .request
                .as_ref()
                .map(OpenRequest::pinned)
                .unwrap_or_default();
            pages.retain(|page| !pinned.contains(page));
            match left.checked_sub(pages.iter().map(|page| u64::from(page.len)).sum()) {
                Some(rest) => {
                    left = rest;
                    pinned.extend(pages);
                }
                None => open.request = None,
            }
        }
    }
}

impl Gateway {
    pub(crate) async fn tend_wishes(self: Arc<Gateway>) {
        loop {
            let own = self.clone();
            let _ =
                tokio::task::spawn_blocking(move || own.wishes.tend(&own.client, &own.inflated))
                    .await;
            tokio::time::sleep(TICK).await;
        }
    }
}
