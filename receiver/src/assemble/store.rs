//! What the assembler needs from others: a place for symbols, and a verdict on each object.

use bdisk_protocol::packet::ObjectKey;

use super::reserve::Levels;

/// What the receiver would do with an object if it were complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// Something waits for it.
    Demand,
    /// The cache would take it.
    Prefetch,
    /// No directory vouches for it yet, but one may.
    Unlisted,
    /// Nothing.
    None,
}

/// Answers the assembler's questions about objects and room.
pub(crate) trait Judge {
    fn interest(&mut self, object: ObjectKey) -> Interest;

    /// How much of the object is worth keeping against loss.
    fn reserve_levels(&self, _object: ObjectKey) -> Option<Levels> {
        None
    }

    /// The bytes of the spool that all partial objects together may take now.
    fn disk_allowance(&self) -> u64 {
        u64::MAX
    }
}

impl<F: FnMut(ObjectKey) -> Interest> Judge for F {
    fn interest(&mut self, object: ObjectKey) -> Interest {
        self(object)
    }
}

/// Keeps the symbols themselves. [`SymbolBuffers`](crate::SymbolBuffers) keeps real ones, and a simulation only counts them.
pub trait SymbolStore {
    /// A symbol, or what stands for it in a simulation.
    type Symbol<'a>;

    /// Keeps the symbols, and says how many of them are new.
    fn add<'a>(
        &mut self,
        object: ObjectKey,
        symbols: impl ExactSizeIterator<Item = Self::Symbol<'a>>,
    ) -> u32;

    /// Moves the object's symbols from memory to disk, and says whether that worked.
    fn spill(&mut self, object: ObjectKey) -> bool;

    /// Drops the object's symbols.
    fn discard(&mut self, object: ObjectKey);

    /// Drops all but `count` of the symbols, which are in memory, and says whether it could.
    fn trim(&mut self, _object: ObjectKey, _count: u32) -> bool {
        false
    }
}
