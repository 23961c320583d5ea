//! From symbols to whole objects.
//!
//! The sender cuts each object into *symbols* with a fountain code: any set of about as many symbols as the object is
//! long gives it back. An object of which some symbols have come is *partial*.

mod assembler;
mod buffers;
mod reserve;
mod store;

pub(crate) use assembler::Assembler;
pub use buffers::{Encoded, SpillChange, SymbolBuffers};
pub(crate) use reserve::{Airing, Levels, LossEstimate};
pub(crate) use store::Judge;
pub use store::{Interest, SymbolStore};
