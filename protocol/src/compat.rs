//! Earlier names, for programs that were written against them.

/// The low bits of a version.
#[deprecated(note = "renamed to `EditionId`")]
pub type Edition = crate::directory::EditionId;
