//! From packets to decoded objects.

use bdisk_protocol::PublicKey;
use bdisk_protocol::directory::Version;
use bdisk_protocol::packet::{Body, Header, ObjectKey, Symbol};

use super::Receiver;
use crate::air::{Parsed, is_next_in_run, symbol_of};
use crate::assemble::{Interest, Judge, Levels, LossEstimate, SymbolStore};
use crate::event::Event;
use crate::holds::Reason;
use crate::rejected::Rejected;
use crate::stock::Stock;

/// What came of an [`Event::Decode`].
pub enum Decoded {
    /// The symbols did not suffice.
    TooFew,
    /// The caller has no time for the object, or has lost its spilled symbols.
    Skipped,
    /// A root, a shard, a bundle of patches or a part of the catalogue.
    Directory(Vec<u8>),
    /// A page. Hash it, and call [`Receiver::handle_page`].
    Page,
}

/// Answers the assembler's questions from what the receiver has and how much the link loses.
struct StockJudge<'a> {
    stock: &'a mut Stock,
    loss: &'a LossEstimate,
}

impl Judge for StockJudge<'_> {
    fn interest(&mut self, object: ObjectKey) -> Interest {
        self.stock.interest(object)
    }

    fn reserve_levels(&self, object: ObjectKey) -> Option<Levels> {
        self.stock.reserve_levels(object, self.loss)
    }

    fn disk_allowance(&self) -> u64 {
        let holds = &self.stock.holds;
        holds.charged(Reason::Partial) + holds.room_for(Reason::Partial)
    }
}

impl<S: SymbolStore> Receiver<S> {
    /// Takes a beacon whose signature has been checked.
    pub fn handle_beacon(&mut self, header: Header, key: PublicKey, version: Version) {
        match self.tuner.on_beacon(header, key, version) {
            Ok(()) => {
                self.tune(header, 1);
            }
            Err(rejected) => self.reject(rejected),
        }
    }

    /// Takes symbols of one object from packets that follow one another, with the header of the last.
    pub fn handle_symbols<'a>(
        &mut self,
        last: Header,
        object: ObjectKey,
        symbols: impl ExactSizeIterator<Item = S::Symbol<'a>> + Clone,
    ) {
        if symbols.len() == 0 || !self.tune(last, symbols.len() as u32) {
            return;
        }
        // The symbols go in by the batch, but each batch ends where the object could be decoded.
        let mut taken = 0;
        while taken < symbols.len() && self.collects(object) {
            let room = self.assembler.room_for(object) as usize;
            if room == 0 {
                return;
            }
            let new = self
                .symbols
                .add(object, symbols.clone().skip(taken).take(room));
            taken += room;
            let mut judge = StockJudge {
                stock: &mut self.stock,
                loss: self.tuner.loss_estimate(),
            };
            if new > 0
                && self
                    .assembler
                    .add(object, new, &mut self.symbols, &mut judge)
            {
                self.events.push_back(Event::Decode(object));
            }
        }
    }

    /// Takes the outcome of an [`Event::Decode`].
    pub fn handle_decoded(&mut self, object: ObjectKey, decoded: Decoded) {
        match decoded {
            Decoded::TooFew => {
                if self.assembler.tries_again(object) {
                    self.events.push_back(Event::Decode(object));
                }
            }
            Decoded::Skipped => self.assembler.forget(object, &mut self.symbols),
            Decoded::Page => {
                self.decoded_pages.push(object);
                // The cache may not keep the page for long, and then a reserve helps its next airing.
                let judge = StockJudge {
                    stock: &mut self.stock,
                    loss: self.tuner.loss_estimate(),
                };
                self.assembler
                    .keep_reserve(object, &mut self.symbols, &judge);
            }
            Decoded::Directory(bytes) => {
                if let Err(rejected) = self.add_directory_object(object.kind, object.tag, bytes) {
                    self.reject(rejected);
                }
                self.assembler.forget(object, &mut self.symbols);
            }
        }
    }

    /// Notes that the caller has passed packets over on purpose, so that they do not count as lost.
    pub fn handle_gap(&mut self) {
        self.tuner.on_gap();
    }

    /// The packets lost since the last call.
    pub fn take_lost_count(&mut self) -> u64 {
        self.tuner.take_lost_count()
    }

    /// How many more symbols could complete the object. `None` if they would be passed over.
    pub fn lacking(&mut self, object: ObjectKey) -> Option<u32> {
        if self.collects(object) {
            Some(self.assembler.room_for(object))
        } else {
            None
        }
    }

    /// Every update leaves stray symbols behind, which would otherwise stay until memory runs short.
    pub(super) fn forget_obsolete_symbols(&mut self) {
        let loss = self.tuner.loss_estimate();
        self.assembler.forget_all(&mut self.symbols, |object| {
            self.stock.is_obsolete(object) && self.stock.reserve_levels(object, loss).is_none()
        });
    }

    /// Says whether `count` packets come from the trusted server, and follows its position if so.
    fn tune(&mut self, last: Header, count: u32) -> bool {
        if !self.tuner.on_packets(last, count) {
            for _ in 0..count {
                self.reject(Rejected::Channel);
            }
            return false;
        }
        self.heard_edition = Some(last.edition);
        if self.tuner.believes_position(last) {
            self.stock.on_position(last.edition, last.position);
        }
        true
    }

    /// Whether to keep the object's symbols.
    fn collects(&mut self, object: ObjectKey) -> bool {
        if self.decoded_pages.contains(&object) {
            return false;
        }
        let current = self.stock.directories.current();
        if current.is_some_and(|current| current.page_rate().is_too_fast_to_decode()) {
            // On a fast link an airing is over too soon for a request to come in the middle of it.
            return self.stock.interest(object) != Interest::None;
        }
        self.stock.listens_to(object) || self.lacks_reserve(object)
    }

    /// A page on disk needs a reserve too, since it may be evicted and asked for before it airs again.
    fn lacks_reserve(&self, object: ObjectKey) -> bool {
        match self
            .stock
            .reserve_levels(object, self.tuner.loss_estimate())
        {
            Some([.., largest]) => {
                let held = object.shape.source_symbols() - self.assembler.lacking(object);
                held < largest.symbols
            }
            None => false,
        }
    }
}

impl<S: for<'a> SymbolStore<Symbol<'a> = Symbol<'a>>> Receiver<S> {
    /// Takes real packets, as [`parse`](crate::parse) gives them.
    pub fn handle_packets(&mut self, packets: &[Parsed]) {
        let mut symbols = Vec::with_capacity(packets.len());
        for run in packets.chunk_by(is_next_in_run) {
            match &run[run.len() - 1] {
                Ok((header, Body::Symbol(last))) => {
                    symbols.clear();
                    symbols.extend(run.iter().filter_map(symbol_of));
                    self.handle_symbols(*header, last.object, symbols.iter().copied());
                }
                Ok((header, Body::Beacon(beacon))) => {
                    self.handle_beacon(*header, beacon.key, beacon.version)
                }
                Err(rejected) => self.reject(rejected.clone()),
            }
        }
    }
}
