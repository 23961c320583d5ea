//! The [`Receiver`], which joins the parts. Its methods are grouped by who calls them:
//!
//! | file | caller |
//! | --- | --- |
//! | `start.rs` | sets it up, with what an earlier run left |
//! | `packets.rs` | brings packets, and decodes |
//! | `pages.rs` | writes and reads pages |
//! | `readers.rs` | makes requests and wishes |
//! | `sync.rs` | makes the disk safe against a power cut |
//! | `state.rs` | only looks |
//!
//! `install.rs` changes over to a new directory, and `room.rs` keeps the spool within its size.

mod install;
mod packets;
mod pages;
mod readers;
mod room;
mod start;
mod state;
mod sync;

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_protocol::directory::EditionId;
use bdisk_protocol::packet::ObjectKey;
use bdisk_protocol::{ObjectRef, PublicKey};

use crate::air::{Heard, Signal, SignalChange, Tuner};
use crate::assemble::{Assembler, SymbolStore};
use crate::directory::CurrentDirectory;
use crate::event::Event;
use crate::rejected::Rejected;
use crate::requests::{Requests, Wishes};
use crate::settings::ReceiverSettings;
use crate::stock::Stock;
use crate::update::{Patches, StaleFiles};
pub use packets::Decoded;
pub use start::{Saved, Survived};
pub use sync::SyncTicket;
use sync::Syncing;

/// How often symbols that nobody wants any more are dropped.
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// Takes packets, requests and the time, and says what to decode, store, remove and answer.
///
/// A page goes through [`handle_symbols`](Self::handle_symbols), [`handle_decoded`](Self::handle_decoded),
/// [`handle_page`](Self::handle_page) and [`handle_stored`](Self::handle_stored). The caller does the
/// slow work in between, on any thread. After each call, drain [`poll_event`](Self::poll_event).
pub struct Receiver<S> {
    /// The symbols of partial objects. They are the caller's to decode.
    pub symbols: S,
    pub(crate) tuner: Tuner,
    signal: Signal,
    /// The edition of the last packet, if one has come since the last tick.
    heard_edition: Option<EditionId>,
    assembler: Assembler,
    last_sweep: Duration,
    /// Pages that are decoded and not yet stored. Their symbols are passed over.
    decoded_pages: Vec<ObjectKey>,
    /// The pages, and the copies, that the caller is writing. No second thread may write the same file.
    pages_being_written: Vec<ObjectRef>,
    copies_being_written: Vec<ObjectRef>,
    /// The pages that the disk has refused and the caller keeps in memory, the oldest first.
    pages_in_memory: Vec<ObjectRef>,
    syncing: Syncing,
    pub(crate) stock: Stock,
    stale: StaleFiles,
    patches: Patches,
    requests: Requests,
    wishes: Wishes,
    issued_ids: u64,
    events: VecDeque<Event>,
}

impl<S: SymbolStore> Receiver<S> {
    /// A receiver that has heard nothing. With no `trusted` key, it takes the first that it hears.
    pub fn new(settings: ReceiverSettings, trusted: &[PublicKey], symbols: S) -> Receiver<S> {
        Receiver {
            symbols,
            tuner: Tuner::new(trusted),
            signal: Signal::default(),
            heard_edition: None,
            assembler: Assembler::new(settings.spool_size),
            last_sweep: Duration::ZERO,
            decoded_pages: Vec::new(),
            pages_being_written: Vec::new(),
            copies_being_written: Vec::new(),
            pages_in_memory: Vec::new(),
            syncing: Syncing::default(),
            stock: Stock::new(settings),
            stale: StaleFiles::default(),
            patches: Patches::default(),
            requests: Requests::default(),
            wishes: Wishes::default(),
            issued_ids: 0,
            events: VecDeque::new(),
        }
    }

    /// Takes the time since any fixed instant. Call it now and then, in silence too.
    pub fn handle_time(&mut self, now: Duration) {
        self.watch_signal(now);
        self.syncing.set_time(now);
        self.stale.on_time(now, &mut self.stock.holds);
        self.requests.on_time(now, &mut self.stock, &self.stale);
        if now.saturating_sub(self.last_sweep) > SWEEP_INTERVAL {
            self.last_sweep = now;
            self.forget_obsolete_symbols();
            self.assembler
                .sweep(&mut self.symbols, |object| self.stock.interest(object));
        }
    }

    /// The next thing to do. Changes on disk come before the answers that rest on them.
    pub fn poll_event(&mut self) -> Option<Event> {
        if let Some(change) = self.stock.holds.table.poll_move() {
            return Some(Event::Move(change));
        }
        self.draw_consequences();
        if let Some(key) = self.tuner.take_newly_trusted() {
            return Some(Event::KeyTrusted(key));
        }
        if let Some(change) = self.stock.holds.table.poll_move() {
            return Some(Event::Move(change));
        }
        if let Some((id, answer)) = self.requests.poll_answer() {
            return Some(Event::Answer(id, answer));
        }
        if let Some(wish) = self.wishes.poll_arrival() {
            return Some(Event::WishArrived(wish));
        }
        self.events.pop_front()
    }

    /// Calls change holds freely, and what follows from that for the disk is decided here, once for all of them.
    fn draw_consequences(&mut self) {
        self.sync_if_due();
        if self.wishes.has_room_to_retry(&self.stock.holds) {
            self.wishes.retry_refused(&mut self.stock, &self.stale);
        }
        self.make_room();
        // A rebuild may use only the pages that stay, and the end of an update lets further pages go.
        self.stock.holds.table.plan_moves();
        if let Some(rebuild) = self.patches.next_rebuild(&mut self.stock) {
            self.events.push_back(Event::Rebuild(rebuild));
        }
        self.stock.holds.table.plan_moves();
    }

    fn watch_signal(&mut self, now: Duration) {
        let heard = self.heard_edition.take().map(|edition| Heard {
            rate: self
                .stock
                .directories
                .current()
                .map(CurrentDirectory::page_rate),
            is_of_use: !self.stock.has_all_of(edition),
        });
        match self.signal.on_tick(now, heard) {
            Some(SignalChange::Lost) => self.events.push_back(Event::SignalLost),
            Some(SignalChange::Back { after }) => self.events.push_back(Event::SignalBack(after)),
            None => {}
        }
        if self.signal.is_lost() {
            self.stock.directories.on_signal_lost();
        }
    }

    fn reject(&mut self, rejected: Rejected) {
        self.events.push_back(Event::Rejected(rejected));
    }
}

#[cfg(test)]
mod tests;
