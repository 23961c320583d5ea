//! The client's state folder.

pub(crate) mod directories;
pub(crate) mod keys;
mod pages;

pub(crate) use pages::PageStore;
