//! The sizes and counts that the format allows. A receiver checks them before it allocates.

/// The most pages in a directory.
pub const MAX_PAGES: usize = 1 << 21;
/// The most slots in a cycle, and in a prelude.
pub const MAX_SLOTS: usize = 1 << 23;
/// The most file content in a page, in bytes.
pub const MAX_PAGE_CONTENT: usize = 4 << 20;
/// The longest object, as aired and as inflated, in bytes.
pub const MAX_OBJECT_LEN: usize = 5 << 20;
/// The longest shard of a directory, inflated, in bytes.
pub(crate) const MAX_SHARD_LEN: usize = 1 << 20;
/// The most shards of each of a directory's three kinds.
pub(crate) const MAX_SHARDS: usize = 1 << 14;
/// The most memory that the shards of one directory may take, in bytes.
pub(crate) const MAX_DIRECTORY_MEMORY: usize = 256 << 20;
/// The most pages that one file may name as embedded.
pub const MAX_EMBEDS: usize = 256;
/// The most pages that one file may name as deferred.
pub const MAX_DEFERRED_PAGES: usize = 1 << 17;
/// The most runs of consecutive numbers that one file's deferred pages may form.
pub const MAX_DEFERRED_RUNS: usize = 4096;
/// The most source symbols in an object.
pub(crate) const MAX_SOURCE_SYMBOLS: u32 = 8192;
/// The most names that a directory lists for a site without a start page.
pub const MAX_LISTED: usize = 1000;
/// The most rules that a site may have.
pub const MAX_RULES: usize = 5000;
/// The most redirects from one address to the next.
pub(crate) const MAX_HOPS: usize = 10;
/// The most bundles of patches that a root lists.
pub const MAX_BUNDLES: usize = 1024;
/// The most pages that one patch needs.
pub const MAX_BASES: usize = 16;
/// The most bytes of those together, inflated.
pub const MAX_BASES_LEN: usize = 16 << 20;
/// The most parts of a catalogue.
pub const MAX_CATALOGUE_PARTS: usize = 4096;
/// The longest title in a catalogue, in bytes.
pub const MAX_TITLE_LEN: usize = 256;
/// The most hot shards that a root lists.
pub(crate) const MAX_HOT_SHARDS: usize = 8;
