//! Earlier names, for programs that were written against them.

/// A server on the caller's thread.
#[deprecated(note = "renamed to `InlineServer`")]
pub type Station = crate::InlineServer;

/// An endless broadcast without its payload.
#[deprecated(note = "renamed to `Sender`")]
pub type Carousel = crate::Sender;
