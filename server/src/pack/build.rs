//! Reading files and compressing them into pages.

use std::fmt;

use anyhow::Context;
use bdisk_daemon::units::show_size;
use bdisk_protocol::page::Page;
use bdisk_protocol::{Compression, ObjectRef, SitePath};
use rayon::prelude::*;
use tracing::info;

use super::arrange::{Draft, Part};
use super::{Member, PackedPage, Packing};
use crate::progress::Progress;
use crate::site::{Compress, File, Site};
use crate::source::{FileAccess, is_system_fault, unreadable};
use crate::store::Store;

/// A file is no longer what it was when its digest was made.
#[derive(Debug)]
pub(super) struct Changed(pub(super) SitePath);

impl fmt::Display for Changed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} changed while it was being read", self.0)
    }
}

impl std::error::Error for Changed {}

/// How many pages are packed to estimate what `--compress best` would save.
const SAMPLED_PAGES: u64 = 32;

/// Builds the pages that are new, or missing from `store`.
pub(super) fn build(
    site: &Site,
    mut drafts: Vec<Draft>,
    old: &Packing,
    store: Option<&Store>,
    access: &dyn FileAccess,
) -> anyhow::Result<Vec<Option<PackedPage>>> {
    for draft in &mut drafts {
        draft
            .unchanged
            .take_if(|&mut page| store.is_some_and(|store| !store.has(page)));
    }
    let new = || {
        drafts
            .iter()
            .filter(|draft| draft.unchanged.is_none() && !draft.members.is_empty())
    };
    let new_count = new().count();
    if new_count > 0 {
        let bytes = new()
            .flat_map(|draft| &draft.members)
            .map(|part| u64::from(part.member(site).len))
            .sum();
        info!("packing {} into {new_count} pages", show_size(bytes));
    }
    let level = compression_level(site);
    let progress = Progress::new("packed", new_count, "pages");
    let as_it_was = |member: &Member| {
        let page = old
            .pages
            .iter()
            .flatten()
            .find(|page| page.members.contains(member))?;
        let page = Page::unpack(store?.load(page.object).ok()?).ok()?;
        Some(page.get(&member.path)?.1.to_vec())
    };
    let finish = |draft: Draft| {
        let Some(first) = draft.members.first() else {
            return Ok(None);
        };
        let object = match draft.unchanged {
            Some(object) => object,
            None => {
                let bytes = pack(&draft, site, (level, site.compress), access, as_it_was)?;
                let object = ObjectRef::of(&bytes);
                store.map_or(Ok(()), |store| store.put(object, &bytes))?;
                progress.advance();
                object
            }
        };
        let members = draft.members.iter().map(|part| part.member(site)).collect();
        Ok(Some(PackedPage {
            object,
            is_piece: site.files[first.file as usize].is_large(),
            members,
        }))
    };
    drafts.into_par_iter().with_max_len(1).map(finish).collect()
}

/// The share of the packed bytes that `--compress best` would save, judged by the pages at evenly spaced bytes.
pub(super) fn gain_of_best(site: &Site, packing: &Packing, access: &dyn FileAccess) -> Option<f64> {
    let pages = || packing.pages.iter().flatten();
    let total: u64 = pages().map(|page| u64::from(page.object.len)).sum();
    let (mut start, marks_before) = (0, |offset: u64| {
        (offset * SAMPLED_PAGES + total / 2) / total
    });
    let marked = pages().map(|page| {
        let first = marks_before(start);
        start += u64::from(page.object.len);
        (page, marks_before(start) - first)
    });
    let sample: Vec<_> = marked.filter(|&(_, marks)| marks > 0).collect();
    let saving = |(page, marks): (&PackedPage, u64)| {
        let draft = Draft {
            members: page
                .members
                .iter()
                .map(|member| Part::for_member(member, site))
                .collect::<Option<_>>()?,
            unchanged: None,
        };
        let len = pack(&draft, site, (3, Compress::Best), access, |_| None)
            .ok()?
            .len();
        Some(
            marks as f64 / SAMPLED_PAGES as f64
                * (1.0 - len as f64 / f64::from(page.object.len)).max(0.0),
        )
    };
    sample.into_par_iter().map(saving).sum()
}

/// Air is dear and packing happens once, so compress as hard as a short start allows.
pub(super) fn compression_level(site: &Site) -> i32 {
    let compressible = site
        .files
        .iter()
        .filter(|file| file.packed_size() < file.size() / 50 * 49);
    level_for(compressible.map(File::size).sum())
}

pub(super) fn level_for(compressible_len: u64) -> i32 {
    match compressible_len >> 20 {
        ..8 => 19,
        8..128 => 16,
        128..1024 => 9,
        _ => 3,
    }
}

/// A file that is being written, or has gone, comes from the page that held it `as_it_was`.
fn pack(
    draft: &Draft,
    site: &Site,
    (level, compress): (i32, Compress),
    access: &dyn FileAccess,
    as_it_was: impl Fn(&Member) -> Option<Vec<u8>>,
) -> anyhow::Result<Vec<u8>> {
    let members: Vec<_> = draft.members.iter().map(|part| part.member(site)).collect();
    let mut contents = vec![0; members.iter().map(|member| member.len as usize).sum()];
    let (mut rest, mut packed_apart) = (&mut contents[..], 0);
    for (part, member) in draft.members.iter().zip(&members) {
        let file = &site.files[part.file as usize];
        let content = rest
            .split_off_mut(..member.len as usize)
            .expect("it has room for all members");
        let read = file.read(content, member.offset, site.site_url.as_ref(), access);
        if read.is_err() || *blake3::hash(content).as_bytes() != member.hash {
            let cause = || match read {
                Err(error) if is_system_fault(&error) => unreadable(&file.path, error),
                _ => Changed(file.path.clone()).into(),
            };
            content.copy_from_slice(&as_it_was(member).ok_or_else(cause)?);
        }
        packed_apart += file.pieces()[part.piece as usize].packed_len as usize;
    }
    let entries: Vec<_> = members.into_iter().map(Member::entry).collect();
    let pack = |level| {
        Page::pack(&entries, &contents, Compression::Zstd(level))
            .with_context(|| format!("cannot pack the page of {}", entries[0].path))
    };
    let pack_well = || {
        Ok(if compress == Compress::Best {
            Page::pack_harder(pack(level)?)
        } else {
            pack(level)?
        })
    };
    let shrinks = |len: usize| len < contents.len() / 50 * 49 || contents.len() <= 4096;
    if shrinks(packed_apart) {
        return pack_well();
    }
    // Files that do not shrink apart may still be alike. A quick try shows that.
    let quick = pack(1)?;
    if shrinks(quick.len()) {
        pack_well()
    } else {
        Ok(quick)
    }
}
