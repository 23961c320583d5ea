//! The last updates, whose patches stay on air for clients that missed them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bdisk_protocol::limits::MAX_BUNDLES;
use bdisk_protocol::page::ContentId;
use bdisk_protocol::{ObjectRef, Rate};
use serde::{Deserialize, Serialize};

use super::patches::Patches;

const MAX_UPDATES: usize = 16;
const PATCH_BYTES: [u64; 2] = [4 << 10, 64 << 20];
/// Patches beyond one part in this many of the site would come round no sooner than its pages.
const PARTS_OF_SITE: u64 = 4;
/// Patches stay a day, or on a slow link as long as the site takes to air so many times.
const LEAST_LIFE: Duration = Duration::from_secs(24 * 3600);
const LIFE_IN_FLAT_CYCLES: f64 = 20.0;

/// The most bytes of patches for a site of these pages.
pub(super) fn room_for_patches(pages: impl Iterator<Item = ObjectRef>) -> u64 {
    (pages.map(|page| u64::from(page.len)).sum::<u64>() / PARTS_OF_SITE)
        .clamp(PATCH_BYTES[0], PATCH_BYTES[1])
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Update {
    /// In seconds since 1970.
    expires: u64,
    bundles: Vec<ObjectRef>,
    changed_share: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct History {
    /// The newest first.
    updates: Vec<Update>,
    /// Of the pages that a patch has made. Clients may hold them so for as long as they are on air.
    pub(crate) content_ids: BTreeMap<ObjectRef, ContentId>,
    /// The pages whose patches save much, and the bundles of those. The rest is only for catching up.
    pub(crate) cheap: BTreeSet<ObjectRef>,
}

impl History {
    /// Adds an update to `pages`, and forgets what is too old, too much, or no longer stored.
    pub(super) fn advance(
        &mut self,
        patches: &Patches,
        pages: &HashSet<ObjectRef>,
        (now, rate): (SystemTime, Rate),
        is_stored: impl Fn(ObjectRef) -> bool,
    ) {
        let packed: u64 = pages.iter().map(|page| u64::from(page.len)).sum();
        let life = LEAST_LIFE
            .as_secs()
            .max((LIFE_IN_FLAT_CYCLES * packed as f64 / rate.bytes_per_second()) as u64);
        let now = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let update = Update {
            expires: now + life,
            bundles: [&patches.cheap.bundles[..], &patches.costly.bundles].concat(),
            changed_share: patches.changed_share,
        };
        self.updates.insert(0, update);
        let (mut seen, mut bytes, room) =
            (HashSet::new(), 0, room_for_patches(pages.iter().copied()));
        self.updates.retain_mut(|update| {
            let is_newest = seen.is_empty();
            // A clock that was far ahead must not keep them for years.
            update.expires = update.expires.min(now + 2 * life);
            update
                .bundles
                .retain(|&bundle| is_stored(bundle) && seen.insert(bundle));
            bytes += update
                .bundles
                .iter()
                .map(|bundle| u64::from(bundle.len))
                .sum::<u64>();
            let fits = bytes <= room && seen.len() <= MAX_BUNDLES;
            (fits || is_newest) && now < update.expires && !update.bundles.is_empty()
        });
        self.updates.truncate(MAX_UPDATES);
        self.content_ids.retain(|page, _| pages.contains(page));
        self.content_ids.extend(
            patches
                .cheap
                .pages
                .iter()
                .chain(&patches.costly.pages)
                .copied(),
        );
        self.cheap
            .retain(|object| pages.contains(object) || seen.contains(object));
        self.cheap.extend(
            patches
                .cheap
                .pages
                .iter()
                .map(|(page, _)| page)
                .chain(&patches.cheap.bundles),
        );
    }

    /// The newest update's first.
    pub(crate) fn bundles(&self) -> impl Iterator<Item = ObjectRef> {
        self.updates
            .iter()
            .flat_map(|update| update.bundles.iter().copied())
    }

    /// The largest share of the site's files that one update has changed.
    pub(crate) fn changed_share(&self) -> f64 {
        self.updates
            .iter()
            .map(|update| update.changed_share)
            .fold(0.0, f64::max)
    }

    /// When some patches should next go off the air.
    pub(crate) fn next_expiry(&self) -> Option<SystemTime> {
        UNIX_EPOCH.checked_add(Duration::from_secs(
            self.updates.iter().map(|update| update.expires).min()?,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_bounded_in_count_bytes_and_age() {
        let object = |name: u8, len| ObjectRef {
            len,
            ..ObjectRef::of(&[name])
        };
        let mut history = History::default();
        let mut advance = |bundles: &[ObjectRef], hours: u64| {
            let mut patches = Patches::default();
            patches.cheap.bundles = bundles.into();
            let clock = (UNIX_EPOCH + Duration::from_secs(3600 * hours), Rate::MAX);
            history.advance(&patches, &[object(0, 40_000)].into(), clock, |_| true);
            history.bundles().count()
        };
        assert_eq!(
            (1..40).map(|name| advance(&[object(name, 10)], 0)).max(),
            Some(MAX_UPDATES)
        );
        assert_eq!(advance(&[object(50, 9975)], 1), 3);
        assert_eq!([23, 24, 25].map(|hours| advance(&[], hours)), [3, 1, 0]);
        assert_eq!(advance(&[object(51, 15_000)], 25), 1);
    }
}
