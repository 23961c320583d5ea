//! A plan with its signed directory, and how the air is divided between the two.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::Context;
use bdisk_protocol::directory::{Contents, Program, Published, Version};
use bdisk_protocol::packet::{BEACON_LEN, Kind};
use bdisk_protocol::{Channel, ObjectRef, Rate, SecretKey, Tag};

use super::{Airing, Handover, Plan, Progress};
use crate::sender::swing;

/// The directory's share of the air. The top leaves a margin below 5%.
pub(super) const DIRECTORY_SHARES: (f64, f64) = (0.005, 0.049);
const MAX_BEACON_SHARE: f64 = 0.0099;
/// A new client should have the directory in this share of the mean wait, or these seconds.
const LOOKUP_SHARE_OF_WAIT: f64 = 0.1;
const LONGEST_LOOKUP_SECONDS: f64 = 30.0;
/// A plan for caches is one for clients that stay tuned, and seldom need the directory.
const PATIENCE_WITH_CACHE: f64 = 4.0;

/// The share of the air for patches, from a few files changed up to this share of them.
const PATCH_SHARES: (f64, f64) = (0.002, 0.08);
const LARGE_CHANGE: f64 = 0.05;
/// A client needs the catalogue once, so it comes round in so many mean waits, within these seconds and shares.
const CATALOGUE_WAITS: f64 = 4.0;
const CATALOGUE_SECONDS: (f64, f64) = (2.0, 600.0);
const CATALOGUE_SHARES: (f64, f64) = (0.001, 0.019);
/// What the root and each hot shard take of their lane, where there are such shards.
const HOT_SHARES: [f64; 3] = [0.18, 0.06, 0.06];

/// What requests wait for, what only cache policies need, the patches, and the catalogue.
pub(crate) const SIDE_LANES: usize = 4;
pub(crate) const PATCH_LANE: usize = 2;
pub(crate) const CATALOGUE_LANE: usize = 3;

/// Objects that air in turn, between the packets of pages.
#[derive(Clone, Debug)]
pub(crate) struct Lane {
    pub(crate) airings: Vec<Airing>,
    /// Its part of the lanes' air.
    pub(crate) share: f64,
}

impl Lane {
    fn air_length(airings: &[Airing]) -> f64 {
        airings
            .iter()
            .map(|airing| f64::from(airing.air_length()))
            .sum()
    }

    /// The lanes' air in which this one comes round once.
    fn round(&self) -> f64 {
        Lane::air_length(&self.airings) / self.share.max(f64::MIN_POSITIVE)
    }
}

/// Everything that goes on air under one directory version.
pub struct Edition {
    pub(crate) plan: Arc<Plan>,
    pub(crate) handover: Handover,
    pub(crate) version: Version,
    pub(crate) root: Tag,
    pub(crate) channel: Channel,
    objects: HashMap<Tag, Vec<u8>>,
    pub(crate) lanes: [Lane; SIDE_LANES],
    /// The lanes' mean share of the air, and how far it swings to either side.
    pub(crate) side_share: f64,
    pub(crate) swing: f64,
    pub(crate) beacon_len: u32,
    /// The link's bytes from one beacon to the next.
    pub(crate) beacon_gap: u64,
}

impl Edition {
    /// Signs the directory of `plan`.
    pub fn new(plan: Arc<Plan>, key: &SecretKey, version: Version) -> anyhow::Result<Edition> {
        Edition::starting(plan, Handover::default(), key, version)
    }

    /// The edition that takes over when this one has come so far.
    pub(crate) fn successor(
        &self,
        progress: Progress,
        plan: Arc<Plan>,
        key: &SecretKey,
        version: Version,
    ) -> anyhow::Result<Edition> {
        let mut handover = Handover::new(&plan, self, progress);
        let edition = Edition::starting(plan, handover.clone(), key, version)?;
        handover.open(&edition, self);
        Ok(Edition {
            handover,
            ..edition
        })
    }

    fn starting(
        plan: Arc<Plan>,
        handover: Handover,
        key: &SecretKey,
        version: Version,
    ) -> anyhow::Result<Edition> {
        let rate = plan.settings.rate;
        // The directory states the pages' rate, which depends on the directory's size: draft it first.
        let draft = Edition::with_page_rate(plan.clone(), handover.clone(), key, version, rate)?;
        let shares = draft.wanted_shares();
        let page_rate = Rate::from_bits_per_second(
            (8.0 * draft.with_shares(shares).page_bytes_per_second()).round() as u64,
        );
        Ok(
            Edition::with_page_rate(plan, handover, key, version, page_rate.unwrap_or(Rate::MIN))?
                .with_shares(shares),
        )
    }

    /// Divides the air among the directory, the patches and the catalogue.
    fn with_shares(mut self, [directory, patches, catalogue]: [f64; 3]) -> Edition {
        self.side_share = directory + patches + catalogue;
        self.lanes
            .iter_mut()
            .for_each(|lane| lane.share *= directory / self.side_share);
        self.lanes[PATCH_LANE].share = patches / self.side_share;
        self.lanes[CATALOGUE_LANE].share = catalogue / self.side_share;
        self
    }

    /// Of all the air.
    pub(crate) fn lane_share(&self, lane: usize) -> f64 {
        self.side_share * self.lanes[lane].share
    }

    /// The root, shard or part of the catalogue with this tag.
    pub fn directory_object(&self, tag: Tag) -> Option<&[u8]> {
        (self.objects.get(&tag).map(Vec::as_slice))
            .or_else(|| Some(self.plan.catalogue_parts.get(&tag)?))
    }

    /// The root, and then the shards and the catalogue's parts, each once.
    pub(crate) fn directory_objects(&self) -> impl Iterator<Item = &[u8]> {
        let mut seen = HashSet::new();
        let tags = self
            .lanes
            .iter()
            .flat_map(|lane| &lane.airings)
            .map(|airing| airing.key.tag);
        let tags = [self.root]
            .into_iter()
            .chain(tags)
            .filter(move |&tag| seen.insert(tag));
        tags.filter_map(|tag| self.directory_object(tag))
    }

    /// The directory's version.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Everything sent.
    pub fn rate(&self) -> Rate {
        self.plan.settings.rate
    }

    /// The link's bytes in one cycle, directory and beacons included.
    pub fn cycle_link_bytes(&self) -> f64 {
        let seconds = self.plan.timetable.cycle_length() as f64 / self.page_bytes_per_second();
        seconds * self.plan.settings.rate.bytes_per_second()
    }

    /// How fast air time passes.
    pub(crate) fn page_bytes_per_second(&self) -> f64 {
        let beacon_share = f64::from(self.beacon_len) / self.beacon_gap as f64;
        self.plan.settings.rate.bytes_per_second() * (1.0 - self.side_share - beacon_share)
    }

    pub(crate) fn directory_bytes(&self) -> usize {
        self.objects.values().map(Vec::len).sum()
    }

    /// The period of each lane.
    pub(crate) fn lane_period_seconds(&self) -> [f64; SIDE_LANES] {
        let bytes_per_second = self.side_share * self.plan.settings.rate.bytes_per_second();
        self.lanes
            .each_ref()
            .map(|lane| lane.round() / bytes_per_second)
    }

    fn with_page_rate(
        plan: Arc<Plan>,
        handover: Handover,
        key: &SecretKey,
        version: Version,
        page_rate: Rate,
    ) -> anyhow::Result<Edition> {
        let (aired, next) = plan.cycle.split_at(handover.slots[SIDE_LANES]);
        let program = Program {
            page_rate,
            pages: plan.page_plans.clone(),
            prelude: handover.prelude.clone(),
            cycle: [next, aired].concat(),
        };
        let pages: Vec<_> = plan.pages().collect();
        let contents = Contents {
            files: &plan.files,
            site_bytes: plan.site_bytes,
            pages: &pages,
            program: &program,
            listed: &plan.listed,
        };
        let published = contents
            .publish_with(&plan.additions, key, version)
            .context("the site is too large for one directory; try a larger --page-size")?;
        let (lanes, rate) = (lanes(&published, &plan)?, plan.settings.rate);
        let beacon_len = BEACON_LEN as u32 + plan.settings.ip_header_len;
        let Published {
            root,
            lookup_shards,
            program_shards,
        } = published;
        let tag = |object: &[u8]| ObjectRef::of(object).id.tag();
        Ok(Edition {
            root: tag(&root),
            channel: key.public().channel(),
            objects: [root]
                .into_iter()
                .chain(lookup_shards)
                .chain(program_shards)
                .map(|object| (tag(&object), object))
                .collect(),
            beacon_gap: plan
                .settings
                .rate
                .bytes_per_second()
                .max(f64::from(beacon_len) / MAX_BEACON_SHARE) as u64,
            side_share: 0.0,
            swing: swing(
                plan.timetable.cycle_length() as f64 / rate.bytes_per_second(),
                rate.is_too_fast_to_decode(),
            ),
            plan,
            handover,
            version,
            lanes,
            beacon_len,
        })
    }

    /// A client that catches up needs both directory and patches, so they come round about as often.
    fn wanted_shares(&self) -> [f64; 3] {
        let (directory, patch_air) = (
            self.wanted_directory_share(),
            Lane::air_length(&self.plan.bundles),
        );
        if patch_air == 0.0 {
            return [directory, 0.0, self.wanted_catalogue_share()];
        }
        let added = (PATCH_SHARES.1 * self.plan.changed_share / LARGE_CHANGE)
            .clamp(PATCH_SHARES.0, PATCH_SHARES.1);
        let directory_air = self.lanes[0].round().max(self.lanes[1].round());
        let patches = ((directory + added) * patch_air / (patch_air + directory_air))
            .clamp(added / 4.0, added);
        [
            directory + added - patches,
            patches,
            self.wanted_catalogue_share(),
        ]
    }

    fn wanted_catalogue_share(&self) -> f64 {
        let (air, rate) = (
            Lane::air_length(&self.plan.catalogue),
            self.rate().bytes_per_second(),
        );
        let period = (CATALOGUE_WAITS * self.plan.expected_wait)
            .clamp(CATALOGUE_SECONDS.0 * rate, CATALOGUE_SECONDS.1 * rate);
        (air / period).clamp(CATALOGUE_SHARES.0, CATALOGUE_SHARES.1) * f64::from(air > 0.0)
    }

    /// Enough that the directory does not hold up even the hottest page.
    fn wanted_directory_share(&self) -> f64 {
        let plan = &self.plan;
        let hottest_period = plan
            .cycle
            .iter()
            .map(|&page| plan.period(page))
            .fold(f64::INFINITY, f64::min);
        let longest = LONGEST_LOOKUP_SECONDS * plan.settings.rate.bytes_per_second();
        let period = (hottest_period / 2.0)
            .min(LOOKUP_SHARE_OF_WAIT * plan.expected_wait)
            .min(longest);
        let patience = if plan.settings.client_cache.size > 0 {
            PATIENCE_WITH_CACHE
        } else {
            1.0
        };
        (self.lanes[0].round() / (period * patience))
            .max(DIRECTORY_SHARES.0.max(2.0 * self.swing))
            .min(DIRECTORY_SHARES.1 - self.swing)
    }
}

fn lanes(published: &Published, plan: &Plan) -> anyhow::Result<[Lane; SIDE_LANES]> {
    let mut framing = plan.settings.framing();
    let root = framing.airing(Kind::Root, ObjectRef::of(&published.root))?;
    let mut frame = |shards: &[Vec<u8>]| -> anyhow::Result<Vec<Airing>> {
        shards
            .iter()
            .map(|shard| framing.airing(Kind::Shard, ObjectRef::of(shard)))
            .collect()
    };
    let (shards, program) = (
        frame(&published.lookup_shards)?,
        frame(&published.program_shards)?,
    );
    let (shards, hot) = shards.split_at(shards.len() - plan.additions.hot_files.len());
    let lookup = lookup_order(root, hot, shards);
    let lookup_length = Lane::air_length(&lookup);
    let program_length = Lane::air_length(&program).min(lookup_length / 2.0);
    let lookup_share = lookup_length / (lookup_length + program_length);
    Ok([
        Lane {
            airings: lookup,
            share: lookup_share,
        },
        Lane {
            airings: program,
            share: 1.0 - lookup_share,
        },
        Lane {
            airings: plan.bundles.clone(),
            share: 0.0,
        },
        Lane {
            airings: plan.catalogue.clone(),
            share: 0.0,
        },
    ])
}

/// Every request needs the root, so it airs up to four times a round where that is cheap. With `hot`
/// shards a round is long, and they and the root have fixed shares of it.
fn lookup_order(root: Airing, hot: &[Airing], shards: &[Airing]) -> Vec<Airing> {
    let length = Lane::air_length(shards);
    let repeated: Vec<_> = [root]
        .into_iter()
        .chain(hot.iter().copied())
        .zip(HOT_SHARES)
        .collect();
    let round = length / (1.0 - repeated.iter().map(|(_, share)| share).sum::<f64>());
    let mut timed: Vec<_> = (shards.iter().enumerate())
        .map(|(index, &shard)| (index as f64 / shards.len() as f64, shard))
        .collect();
    for &(airing, share) in repeated.iter().rev() {
        let count = match f64::from(airing.air_length()) {
            own if hot.is_empty() => (length / 8.0 / own).clamp(1.0, 4.0).floor(),
            own => (share * round / own).ceil(),
        };
        timed.splice(
            ..0,
            (0..count as u32).map(|index| (f64::from(index) / count, airing)),
        );
    }
    timed.sort_by(|a, b| a.0.total_cmp(&b.0));
    timed.into_iter().map(|(_, airing)| airing).collect()
}
