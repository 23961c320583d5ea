//! Holding both versions of a changed file, so that the old one can be served until the new one is whole.

use bdisk_protocol::ObjectRef;
use bdisk_protocol::directory::{Directory, Located};

use super::change::{Change, Listed};
use crate::holds::{HoldId, Holds, Reason};

/// A file on its way from an old version to the new one.
pub(super) struct Replacement {
    /// Holds the pages of both versions.
    pub(super) hold: HoldId,
    pub(super) old_pages: Vec<ObjectRef>,
    /// The pages of the new file, and then those of its changed embeds if there is room for them.
    pub(super) new_pages: Vec<ObjectRef>,
    /// Where the embeds start in `new_pages`.
    first_embed: usize,
    /// How many of `new_pages` have yet to come.
    pub(super) missing: usize,
}

impl Replacement {
    /// Holds both versions, if the old one is on disk, the new one is not safe yet, and there is room.
    pub(super) fn begin(
        change: &Change,
        old: Listed,
        new: Listed,
        holds: &mut Holds,
    ) -> Option<Replacement> {
        let old_pages = change.old_pages(old);
        if !holds.table.has_all(&old_pages) {
            return None;
        }
        let mut new_pages = change.file_pages(new);
        let first_embed = new_pages.len();
        new_pages.extend(change.new_embeds(new));
        let mut hold = hold_both(&old_pages, &new_pages, holds);
        if hold.is_none() && new_pages.len() > first_embed {
            // With no room for the new embeds, the old version can still stand in until the new file has come.
            new_pages.truncate(first_embed);
            hold = hold_both(&old_pages, &new_pages, holds);
        }
        let hold = hold?;
        // The new file inherits the old one's claim on the cache.
        let last_uses = old.own_pages().map(|page| holds.table.get(page)?.last_use);
        let inherited = last_uses.max().flatten();
        for &page in &new_pages[..first_embed] {
            holds
                .table
                .update(page, |state| state.last_use = state.last_use.or(inherited));
        }
        Some(Replacement {
            hold,
            old_pages,
            new_pages,
            first_embed,
            missing: 0,
        })
    }
}

/// `None` if there is no room, or no need because the new pages are safe.
fn hold_both(
    old_pages: &[ObjectRef],
    new_pages: &[ObjectRef],
    holds: &mut Holds,
) -> Option<HoldId> {
    if holds.table.are_safe(new_pages) {
        return None;
    }
    let mut both = [old_pages, new_pages].concat();
    both.sort_unstable();
    both.dedup();
    holds.hold(Reason::OldVersion, &both).ok()
}

/// An old version of a file, which is on disk with all of its embeds that have changed since.
pub(crate) struct OldFile<'a> {
    pub(crate) directory: &'a Directory,
    pub(crate) file: Located,
    pub(super) replacement: &'a Replacement,
}

impl OldFile<'_> {
    /// Whether it is served at present: the `needed` pages of the new file, or its changed embeds, have not all come.
    pub(crate) fn stands_in(&self, needed: &[ObjectRef], holds: &Holds) -> bool {
        let new_embeds = &self.replacement.new_pages[self.replacement.first_embed..];
        !holds.table.has_all(needed) || !holds.table.has_all(new_embeds)
    }

    /// Whether it could still be served after a power cut.
    pub(crate) fn is_safe(&self, holds: &Holds) -> bool {
        holds.table.are_safe(&self.file.pages) && holds.table.are_safe(&self.replacement.old_pages)
    }
}
