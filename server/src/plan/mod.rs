//! From packed pages to a program, and the directory that announces it.

mod edition;
mod framing;
mod handover;
mod items;
mod joint;
mod steady;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, bail};
use bdisk_daemon::exit::WrongCall;
use bdisk_daemon::units::parse_share;
use bdisk_protocol::directory::{Additions, FileRecord, PagePlan, Weight};
use bdisk_protocol::packet::Kind;
use bdisk_protocol::{ObjectRef, PageNo, Rate, SitePath, Tag, Timetable};
use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::{Disks, Item, ScheduleKind, Settings};
use bdisk_strategy::wait;
use bytes::Bytes;
use clap::{Args, value_parser};

use crate::pack::{PackedSite, SMOOTHING};
pub use edition::Edition;
pub(crate) use edition::{CATALOGUE_LANE, PATCH_LANE, SIDE_LANES};
pub(crate) use framing::Airing;
use framing::Framing;
pub(crate) use handover::{Handover, Progress, UpdateCost};
pub use joint::ClientCache;

/// The flags, besides rate and schedule, that decide how pages go on air.
#[derive(Args, Clone, Debug)]
pub struct LinkOptions {
    /// For multidisk: shares and speeds, as 10%:4,30%:2,60%:1 [default: chosen for least wait]
    #[arg(long, env = "BDSERVE_DISKS", value_name = "SPEC")]
    pub(crate) disks: Option<Disks>,

    /// The packet loss at which 99% of airings suffice
    #[arg(long, env = "BDSERVE_EXPECT_LOSS", value_name = "SHARE", default_value = "1%", value_parser = parse_expected_loss)]
    pub(crate) expect_loss: f64,

    /// The longest IP packet, in bytes
    #[arg(long, env = "BDSERVE_MTU", value_name = "N", default_value_t = 1500, value_parser = value_parser!(u16).range(256..))]
    pub(crate) mtu: u16,
}

fn parse_expected_loss(text: &str) -> Result<f64, String> {
    let loss = parse_share(text)?;
    if loss <= 0.9 {
        Ok(loss)
    } else {
        Err("at most 90% can be planned for".into())
    }
}

/// How a site goes on air.
#[derive(Clone)]
pub struct PlanSettings {
    /// Everything sent.
    pub rate: Rate,
    /// What orders the pages.
    pub schedule: ScheduleKind,
    /// Repair, packet size and disks.
    pub link: LinkOptions,
    /// The bytes of IP and UDP headers on each packet, and of its seal.
    pub ip_header_len: u32,
    /// The cache to plan for.
    pub client_cache: ClientCache,
}

impl PlanSettings {
    fn framing(&self) -> Framing {
        Framing::new(self.link.mtu, self.ip_header_len, self.link.expect_loss)
            .with_source_symbols(self.rate.is_too_fast_to_decode())
    }
}

/// A program for a site.
pub struct Plan {
    pub(crate) settings: PlanSettings,
    pub(crate) files: Vec<FileRecord>,
    pub(crate) additions: Additions,
    /// Stands in for a missing start page.
    pub(crate) listed: Vec<SitePath>,
    pub(crate) site_bytes: u64,
    /// By page number.
    pub(crate) airings: Vec<Option<Airing>>,
    /// Of patches: the newest update's first.
    pub(crate) bundles: Vec<Airing>,
    catalogue: Vec<Airing>,
    pub(crate) catalogue_parts: HashMap<Tag, Bytes>,
    /// The largest share of the files that one of those updates has changed.
    changed_share: f64,
    /// The pages whose patches save much, and the bundles of those.
    cheap: BTreeSet<ObjectRef>,
    pub(crate) page_plans: Vec<PagePlan>,
    pub(crate) cycle: Vec<PageNo>,
    pub(crate) timetable: Timetable,
    /// The mean wait of a client without a cache, in air time.
    pub(crate) expected_wait: f64,
    /// The least that any program could make it.
    pub(crate) bound: f64,
    /// The mean wait of a client whose cache is the one planned for, and full.
    pub(crate) warm_wait: f64,
}

impl Plan {
    /// Plans the program.
    pub fn new(site: &PackedSite, settings: PlanSettings) -> anyhow::Result<Plan> {
        Plan::following(None, site, settings)
    }

    /// The same for an update. It keeps the order of the plan `on_air` where that costs little.
    pub fn following(
        on_air: Option<&Plan>,
        site: &PackedSite,
        settings: PlanSettings,
    ) -> anyhow::Result<Plan> {
        if settings.link.disks.is_some() && !settings.schedule.has_disks() {
            bail!(WrongCall("--disks needs --schedule multidisk".into()));
        }
        let mut framing = settings.framing();
        if settings.schedule.is_for_whole_site() {
            framing = framing.for_whole_site(site.pages.len());
        }
        let frame = |page: &Option<ObjectRef>| {
            page.map(|page| framing.airing(Kind::Page, page))
                .transpose()
        };
        let airings: Vec<_> = site.pages.iter().map(frame).collect::<Result<_, _>>()?;
        let air_lengths: Vec<u32> = airings
            .iter()
            .map(|airing| airing.map_or(0, Airing::air_length))
            .collect();
        let (items, parents) = items::items(site, &air_lengths);
        let size_of = |item: &Item| {
            item.pieces
                .iter()
                .filter_map(|piece| site.pages[piece.page.index()])
                .map(|page| u64::from(page.len))
                .sum()
        };
        let sizes: Vec<u64> = items.iter().map(size_of).collect();
        let misses = joint::misses(&items, &sizes, settings.client_cache);
        let weighted = smoothed(&joint::weights(&items, &misses), site.measured);
        let mut schedule_settings = Settings::default();
        schedule_settings.disks.clone_from(&settings.link.disks);
        let cycle = settings
            .schedule
            .cycle(&weighted, &schedule_settings)
            .context("choose other --disks, or a larger --page-size")?;
        let cycle = on_air
            .and_then(|on_air| steady::cycle(on_air, &cycle, &weighted, &air_lengths))
            .unwrap_or(cycle);
        let mut page_plans = vec![
            PagePlan {
                air_length: 0,
                weight: Weight::from_share(0.0),
                parent: None
            };
            airings.len()
        ];
        for (item, parent) in items.iter().zip(parents) {
            for piece in &item.pieces {
                page_plans[piece.page.index()] = PagePlan {
                    air_length: piece.air_length,
                    weight: Weight::from_share(item.probability / item.pieces.len() as f64),
                    parent,
                };
            }
        }
        let timetable = Timetable::new(&[], &cycle, air_lengths)?;
        let miss_share: f64 = misses.iter().map(|item| item.probability).sum();
        let (files, mut additions) = items::file_records(site);
        let bundles: Vec<_> = site
            .history
            .bundles()
            .filter_map(|bundle| framing.airing(Kind::Shard, bundle).ok())
            .collect();
        additions.bundles = bundles.iter().map(|bundle| bundle.object).collect();
        additions.catalogue = site
            .catalogue
            .iter()
            .map(|part| ObjectRef::of(part))
            .collect();
        let catalogue = additions
            .catalogue
            .iter()
            .map(|&part| framing.airing(Kind::Shard, part));
        let catalogue = catalogue.collect::<Result<_, _>>()?;
        additions.hot_files = items::hot_files(site, settings.rate);
        let policy = settings.client_cache.policy.name;
        additions.policy = if policy == PolicyKind::ALL[0].name {
            ""
        } else {
            policy
        }
        .into();
        additions.content_ids.clone_from(&site.history.content_ids);
        Ok(Plan {
            warm_wait: if miss_share > 0.0 {
                miss_share * wait::expected(&misses, &timetable)
            } else {
                0.0
            },
            files,
            bundles,
            catalogue,
            catalogue_parts: (additions.catalogue.iter().map(|part| part.id.tag()))
                .zip(site.catalogue.clone())
                .collect(),
            cheap: site.history.cheap.clone(),
            changed_share: site.history.changed_share(),
            listed: items::listed(site),
            site_bytes: site.site_bytes(),
            expected_wait: wait::expected(&items, &timetable),
            additions,
            bound: wait::bound(&items),
            settings,
            airings,
            page_plans,
            cycle,
            timetable,
        })
    }

    /// Whether a client could tell the two apart.
    pub(crate) fn differs_from(&self, other: &Plan) -> bool {
        !self.pages().eq(other.pages())
            || (&self.files, &self.additions, &self.page_plans, &self.cycle)
                != (
                    &other.files,
                    &other.additions,
                    &other.page_plans,
                    &other.cycle,
                )
    }

    /// By number.
    pub(crate) fn pages(&self) -> impl Iterator<Item = Option<ObjectRef>> {
        self.airings
            .iter()
            .map(|airing| Some(airing.as_ref()?.object))
    }

    /// The pages and the bundles of patches.
    pub(crate) fn objects(&self) -> impl Iterator<Item = ObjectRef> {
        self.pages()
            .flatten()
            .chain(self.additions.bundles.iter().copied())
    }

    fn has_patch(&self, page: PageNo) -> bool {
        self.cheap.contains(&self.airing(page).object)
    }

    pub(crate) fn airing(&self, page: PageNo) -> Airing {
        self.airings[page.index()].expect("programs hold only pages in use")
    }

    /// The mean air time from one airing of `page` to the next.
    pub(crate) fn period(&self, page: PageNo) -> f64 {
        self.timetable.frequency(page).recip()
    }
}

fn smoothed(items: &[Item], is_measured: bool) -> Vec<Item> {
    let flat_length: f64 = items.iter().map(|item| item.air_length() as f64).sum();
    let total: f64 = items.iter().map(|item| item.probability).sum();
    // The more skewed the demand, the less weight buys a cold page the same period. A guess from the
    // links keeps the full share, as a hedge.
    let evenness = 2.0 * wait::bound(items) / flat_length;
    let share = SMOOTHING * if is_measured { evenness.sqrt() } else { 1.0 };
    let smooth = |item: &Item| {
        (1.0 - share) * item.probability / total + share * item.air_length() as f64 / flat_length
    };
    items
        .iter()
        .map(|item| Item {
            probability: smooth(item),
            ..item.clone()
        })
        .collect()
}
