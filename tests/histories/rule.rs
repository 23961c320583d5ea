//! What every history must keep to. A history goes on after a breach, so that one fault does not hide another.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rule {
    /// Nothing panics, and the daemons always start.
    NoPanic,
    /// An answer is the file as some version had it. Unless it is marked as stale, that version is no older
    /// than the one in use when the request was made.
    AnswersAreRight,
    /// A document and the pictures that a browser gets with it are all of one version.
    PartsMatchDocument,
    /// The mirror holds only files of some version, and in the end exactly the last.
    MirrorIsRight,
    /// `cache/` holds at most `--cache-size`.
    CacheFits,
    /// `spool/`, `shelf/` and nameless files together hold at most `--spool-size`.
    SpoolFits,
    /// What is reported as here or arrived opens at once, with no packet.
    ReportedOpens,
    /// What was reported just before a restart opens just after it.
    ReportedOutlastsRestart,
    /// What was reported just before a power cut opens just after it.
    ReportedOutlastsPowerCut,
    /// Ten seconds after a full disk has room again, a large cache loses nothing in a restart.
    HeldPagesAreWritten,
    /// A wish that has arrived opens from then on in some version, while two versions of every wish and the
    /// requests fit in three quarters of the spool.
    ArrivedWishStays,
    /// A wish stays on the list, unless it is forgotten or a newer wish needs the room.
    WishStaysListed,
    /// A wish is refused only for a reason that holds.
    WishIsTaken,
    /// A wish lacks room only if the disk is full, or wishes and requests exceed three quarters of the spool.
    WishHasRoom,
    /// A request lacks room only if the disk is full, or requests exceed three quarters of the spool.
    RequestHasRoom,
    /// An update does not cost a waiting request its room, if the new version fits.
    RequestKeepsRoom,
    /// A request, a wish and a whole countdown each count at most once with the policy.
    CountsOnce,
    /// A request that finds a page damaged, and waits for it again, does not count again.
    CountsOnceDespiteDamage,
    /// The policy's history is saved within five minutes, with or without packets.
    RequestsAreSaved,
    /// An export that follows on what the client has is taken in, if the site is small enough.
    ImportSucceeds,
    /// After an import, a large cache serves that version with no packet, after a power cut too.
    ImportIsServed,
    /// Once the faults end, requests, wishes, a large cache and the mirror all complete, with no restart.
    EverythingCompletes,
}
