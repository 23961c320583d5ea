//! The client's state folder. The receiver decides what is kept there, and these modules only read and write it.

mod changes;
pub(crate) mod directories;
pub(crate) mod keys;
pub(crate) mod leftovers;
mod pages;
pub(crate) mod requests;
mod scratch;
mod shelf;
pub(crate) mod synced;
pub(crate) mod wishes;

pub(crate) use changes::{DiskChange, Failure, Store};
pub(crate) use pages::{COPY_COMPRESSION, PageFile};
pub(crate) use shelf::Shelf;
