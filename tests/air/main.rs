//! What a client has after so many bytes of air, with real folders and in virtual time.

mod golden;
mod links;
mod pair;
mod updates;
mod whole_pages;
