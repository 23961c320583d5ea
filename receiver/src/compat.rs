//! Types that `bdisk-client` has released, and that reach into the receiver. It exports them under their old paths.
#![allow(deprecated)]

use bdisk_protocol::directory::EditionId;
use bdisk_protocol::fountain::Shape;
use bdisk_protocol::packet::{Kind, ObjectKey};
use bdisk_protocol::{AirTime, ObjectRef, SitePath};

use crate::air::Tuner;
use crate::assemble;
use crate::{Answer, Decoded, Event, Interest, Receiver, ReceiverSettings, RequestId, SymbolStore};

/// Where the symbols themselves are.
#[deprecated(note = "use `SymbolStore`")]
pub trait Pile {
    /// Moves the object's symbols from memory to disk, and says whether that worked.
    fn spill(&mut self, object: ObjectKey) -> bool;

    /// Drops the object's symbols.
    fn discard(&mut self, object: ObjectKey);
}

/// A store to which the caller adds by itself, if there is one at all.
struct Kept<P>(Option<P>);

impl<P: Pile> SymbolStore for Kept<&mut P> {
    type Symbol<'a> = ();

    fn add<'a>(&mut self, _: ObjectKey, _: impl ExactSizeIterator<Item = Self::Symbol<'a>>) -> u32 {
        0
    }

    fn spill(&mut self, object: ObjectKey) -> bool {
        self.0.as_mut().is_some_and(|pile| pile.spill(object))
    }

    fn discard(&mut self, object: ObjectKey) {
        if let Some(pile) = &mut self.0 {
            pile.discard(object);
        }
    }
}

enum NoPile {}

impl Pile for NoPile {
    fn spill(&mut self, _: ObjectKey) -> bool {
        match *self {}
    }

    fn discard(&mut self, _: ObjectKey) {}
}

/// Counts the symbols of partial objects, within limits.
#[deprecated(note = "use `Receiver`")]
pub struct Assembler(assemble::Assembler);

impl Assembler {
    /// An assembler for a client with this `--spool-size`.
    pub fn new(spool_size: u64) -> Assembler {
        Assembler(assemble::Assembler::new(spool_size))
    }

    /// How many more symbols the object needs at the least.
    pub fn lacking(&self, object: ObjectKey) -> u32 {
        self.0.lacking(object)
    }

    /// Notes `count` new symbols in `pile`, and says whether to try decoding the object now.
    pub fn add(
        &mut self,
        object: ObjectKey,
        count: u32,
        pile: &mut impl Pile,
        mut interest: impl FnMut(ObjectKey) -> Interest,
    ) -> bool {
        // This caller never reports a failed decode, so end any that is under way. Otherwise none would begin again.
        while self.0.tries_again(object) {}
        self.0
            .add(object, count, &mut Kept(Some(pile)), &mut interest)
    }

    /// Drops what there is of an object.
    pub fn forget(&mut self, object: ObjectKey, pile: &mut impl Pile) {
        self.0.forget(object, &mut Kept(Some(pile)));
    }

    /// Frees the disk of objects that are no longer wanted.
    pub fn sweep(&mut self, pile: &mut impl Pile, interest: impl FnMut(ObjectKey) -> Interest) {
        self.0.sweep(&mut Kept(Some(pile)), interest);
    }
}

/// A receiver that is given whole objects, and trusts any key.
#[deprecated(note = "use `Receiver`")]
pub struct Desk(Receiver<Kept<&'static mut NoPile>>);

impl Desk {
    /// A desk that has heard nothing.
    pub fn new(settings: ReceiverSettings) -> Desk {
        Desk(Receiver::new(settings, &[], Kept(None)))
    }

    /// Notes where the program on air stands.
    pub fn on_position(&mut self, edition: EditionId, position: AirTime) {
        self.0.stock.on_position(edition, position);
    }

    /// Whether an object's symbols could be of use.
    pub fn listens_to(&self, object: ObjectKey) -> bool {
        self.0.stock.listens_to(object)
    }

    /// What would become of the object if it were complete now.
    pub fn interest(&mut self, object: ObjectKey) -> Interest {
        self.0.stock.interest(object)
    }

    /// Takes a page that has been put in the spool.
    pub fn on_page(&mut self, page: ObjectRef) {
        self.0.handle_stored(page, true);
    }

    /// Takes a root or a shard. Faults are ignored.
    pub fn on_directory_object(&mut self, kind: Kind, object: Vec<u8>) {
        let tag = ObjectRef::of(&object).id.tag();
        let shape = Shape::new(1, 1).expect("it is within the limits");
        self.0.tuner = Tuner::default();
        self.0
            .handle_decoded(ObjectKey { kind, tag, shape }, Decoded::Directory(object));
    }

    /// Asks for a whole file.
    pub fn request(&mut self, path: SitePath) -> RequestId {
        self.0.handle_request(path)
    }

    /// Ends a request.
    pub fn close(&mut self, ticket: RequestId) {
        self.0.close_request(ticket);
    }

    /// The requests answered since the last call.
    pub fn take_answers(&mut self) -> Vec<(RequestId, Answer)> {
        let answer = |event| match event {
            Event::Answer(id, answer) => Some((id, answer)),
            _ => None,
        };
        std::iter::from_fn(|| self.0.poll_event())
            .filter_map(answer)
            .collect()
    }
}
