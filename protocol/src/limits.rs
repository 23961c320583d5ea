//! The sizes and counts that the format allows. A receiver checks them before it allocates.

/// The most pages in a directory.
pub const MAX_PAGES: usize = 1 << 21;
/// The most slots in a cycle, and in a prelude.
pub const MAX_SLOTS: usize = 1 << 23;
