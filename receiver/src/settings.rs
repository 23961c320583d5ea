//! What the operator chooses.

use bdisk_strategy::policy::PolicyKind;

/// The limits and the policy of a [`Receiver`](crate::Receiver).
#[derive(Clone, Copy)]
pub struct ReceiverSettings {
    /// Chooses the pages that stay in the cache.
    pub policy: PolicyKind,
    /// The bytes of the pages in the cache: the value of `--cache-size`.
    pub cache_size: u64,
    /// The bytes of everything else on disk: the value of `--spool-size`.
    pub spool_size: u64,
}
