//! The client's state folder.

pub(crate) mod directories;
pub(crate) mod keys;
mod pages;
mod symbols;

pub(crate) use pages::PageStore;
pub(crate) use symbols::SymbolBuffers;
