//! The client's state folder.

pub(crate) mod directories;
pub(crate) mod keys;
mod pages;
pub(crate) mod requests;
mod symbols;
pub(crate) mod wishes;

pub(crate) use pages::{Durability, PageStore, QUICK};
pub(crate) use symbols::SymbolBuffers;
