//! Knowing what would outlast a power cut.
//!
//! Syncing each page would be too slow for a memory card, so the caller syncs the whole disk now and then. A page is
//! *safe* once a sync has covered it. Only then is it reported as here, and only then does its old version go.

use std::time::Duration;

use bdisk_protocol::ObjectRef;

use super::Receiver;
use crate::assemble::SymbolStore;
use crate::event::Event;
use crate::holds::Written;

/// While nothing waits for a sync, writes are synced this often. That bounds what a power cut can damage.
const SYNC_INTERVAL: Duration = Duration::from_secs(60);
/// After the disk has refused something, it is tried again this often.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
enum State {
    /// The caller never syncs, so every write counts as safe at once.
    #[default]
    Unused,
    /// The last sync has worked, and ended `at` this time.
    Synced { at: Duration },
    /// The last sync has failed or left pages in memory.
    Failed { at: Duration },
    /// The caller has been told to sync, or is at it.
    UnderWay,
    /// As `UnderWay`, but a save has failed meanwhile, and this sync may be past trying it again.
    UnderWayWithFailedSave,
}

#[derive(Default)]
pub(super) struct Syncing {
    state: State,
    now: Duration,
    /// Pages that have come as aired in place of a patched copy. The copy stays until they are safe.
    replaced_copies: Vec<ObjectRef>,
}

impl Syncing {
    pub(super) fn set_time(&mut self, now: Duration) {
        self.now = now;
    }

    pub(super) fn drop_copy_after_sync(&mut self, page: ObjectRef) {
        self.replaced_copies.push(page);
    }

    pub(super) fn keep_copy(&mut self, page: ObjectRef) {
        self.replaced_copies.retain(|&other| other != page);
    }
}

/// Stands for the writes that a sync covers.
pub struct SyncTicket {
    writes: u64,
}

impl<S: SymbolStore> Receiver<S> {
    /// Says that the caller will carry out [`Event::Sync`]. Call it before any page is given.
    ///
    /// Without it, a page counts as safe as soon as it is stored.
    pub fn rely_on_syncs(&mut self) {
        self.syncing.state = State::Synced {
            at: self.syncing.now,
        };
        self.stock.holds.table.set_synced_writes(0);
    }

    /// Whether a sync would make anything safe that is not.
    pub fn needs_sync(&self) -> bool {
        self.stock.holds.table.has_unsynced_writes()
            || !self.pages_in_memory.is_empty()
            || matches!(
                self.syncing.state,
                State::Failed { .. } | State::UnderWay | State::UnderWayWithFailedSave
            )
    }

    /// Takes word that a page which [`handle_refused`](Self::handle_refused) left in memory has now been written.
    pub fn handle_written_from_memory(&mut self, page: ObjectRef) {
        let table = &mut self.stock.holds.table;
        if let Some(file) = table.get(page).and_then(|state| state.files.aired)
            && file.written == Written::InMemory
        {
            let written = table.next_write();
            table.add_aired(page, file.location, written);
        }
    }

    /// Begins a sync. The caller first writes the pages that it keeps in memory, and then calls this.
    /// It then saves the directory in use, syncs the disk, and calls [`end_sync`](Self::end_sync). One sync runs at a time.
    pub fn begin_sync(&mut self) -> SyncTicket {
        if !matches!(self.syncing.state, State::UnderWayWithFailedSave) {
            self.syncing.state = State::UnderWay;
        }
        SyncTicket {
            writes: self.stock.holds.table.writes(),
        }
    }

    /// Ends a sync. If it has not worked, the receiver asks for another one soon.
    pub fn end_sync(&mut self, ticket: SyncTicket, has_worked: bool) {
        self.prune_pages_in_memory();
        let at = self.syncing.now;
        let has_failed_save = matches!(self.syncing.state, State::UnderWayWithFailedSave);
        self.syncing.state = if has_worked && !has_failed_save && self.pages_in_memory.is_empty() {
            State::Synced { at }
        } else {
            State::Failed { at }
        };
        if has_worked {
            self.stock.holds.table.set_synced_writes(ticket.writes);
            self.release_superseded();
        }
    }

    /// Takes word that the caller could not save something of its own, so that a sync comes soon to try again.
    pub fn handle_failed_save(&mut self) {
        let at = self.syncing.now;
        match self.syncing.state {
            State::Synced { .. } => self.syncing.state = State::Failed { at },
            State::UnderWay => self.syncing.state = State::UnderWayWithFailedSave,
            State::Unused | State::Failed { .. } | State::UnderWayWithFailedSave => {}
        }
    }

    pub(super) fn sync_if_due(&mut self) {
        let is_awaited = self.stale.awaits_sync()
            || self.wishes.awaits_sync()
            || !self.syncing.replaced_copies.is_empty();
        let now = self.syncing.now;
        let is_due = match self.syncing.state {
            State::Unused => {
                if is_awaited {
                    self.release_superseded();
                }
                false
            }
            State::Synced { at } => {
                (is_awaited || !self.pages_in_memory.is_empty() || now >= at + SYNC_INTERVAL)
                    && self.needs_sync()
            }
            State::Failed { at } => now >= at + RETRY_INTERVAL,
            State::UnderWay | State::UnderWayWithFailedSave => false,
        };
        if is_due {
            self.syncing.state = State::UnderWay;
            self.events.push_back(Event::Sync);
        }
    }

    /// Lets go of whatever was kept only until its successor was safe.
    fn release_superseded(&mut self) {
        self.wishes.on_synced(&mut self.stock, &self.stale);
        self.stale.on_synced(&mut self.stock.holds);
        let table = &mut self.stock.holds.table;
        for page in std::mem::take(&mut self.syncing.replaced_copies) {
            match table.get(page).and_then(|state| state.files.aired) {
                Some(file) if table.is_synced(file.written) => table.remove_copy(page),
                Some(_) => self.syncing.replaced_copies.push(page),
                None => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bdisk_strategy::policy::PolicyKind;

    use super::*;
    use crate::{ReceiverSettings, SymbolBuffers};

    #[test]
    fn a_save_that_fails_during_a_sync_is_soon_tried_again() {
        let settings = ReceiverSettings {
            policy: PolicyKind::named("gray").unwrap(),
            cache_size: 0,
            spool_size: 1 << 20,
        };
        let mut receiver = Receiver::new(settings, &[], SymbolBuffers::default());
        receiver.rely_on_syncs();
        let ticket = receiver.begin_sync();
        receiver.handle_failed_save();
        receiver.end_sync(ticket, true);
        receiver.handle_time(RETRY_INTERVAL);
        let mut events = std::iter::from_fn(|| receiver.poll_event());
        assert!(events.any(|event| matches!(event, Event::Sync)));
        let ticket = receiver.begin_sync();
        receiver.end_sync(ticket, true);
        assert!(!receiver.needs_sync());
    }
}
