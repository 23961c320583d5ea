//! The client's state folder.

mod pages;
pub(crate) mod saved;

pub(crate) use pages::PageStore;
