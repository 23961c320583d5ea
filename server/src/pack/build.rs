//! Reading files and compressing them into pages.

use std::fmt;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use bdisk_daemon::units::show_size;
use bdisk_protocol::page::Page;
use bdisk_protocol::{Compression, ObjectRef, SitePath};
use rayon::prelude::*;
use tracing::info;

use super::arrange::Draft;
use super::{PackedPage, Store};
use crate::site::{File, Site};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// A file is no longer what it was when its digest was made.
#[derive(Debug)]
pub(super) struct Changed(SitePath);

impl fmt::Display for Changed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} changed while it was being read", self.0)
    }
}

impl std::error::Error for Changed {}

/// Builds the pages that are new, or missing from `store`.
pub(super) fn build(
    site: &Site,
    mut drafts: Vec<Draft>,
    store: Option<&Store>,
) -> anyhow::Result<Vec<Option<PackedPage>>> {
    for draft in &mut drafts {
        draft
            .unchanged
            .take_if(|&mut page| store.is_some_and(|store| !store.has(page)));
    }
    let new = || {
        drafts
            .iter()
            .filter(|draft| draft.unchanged.is_none() && !draft.parts.is_empty())
    };
    let new_count = new().count();
    if new_count > 0 {
        let bytes = new()
            .flat_map(|draft| &draft.parts)
            .map(|(_, part)| u64::from(part.entry.len))
            .sum();
        info!("packing {} into {new_count} pages", show_size(bytes));
    }
    let level = compression_level(site);
    let (built, reported) = (AtomicUsize::new(0), Mutex::new(Instant::now()));
    let finish = |draft: Draft| {
        let Some(&(first, _)) = draft.parts.first() else {
            return Ok(None);
        };
        let object = match draft.unchanged {
            Some(object) => object,
            None => {
                let bytes = pack(&draft, site, level)?;
                let object = ObjectRef::of(&bytes);
                store.map_or(Ok(()), |store| store.put(object, &bytes))?;
                let built = built.fetch_add(1, Ordering::Relaxed) + 1;
                if let Ok(mut reported) = reported.lock()
                    && reported.elapsed() > PROGRESS_INTERVAL
                {
                    *reported = Instant::now();
                    info!("packed {built} of {new_count} pages");
                }
                object
            }
        };
        let parts = draft.parts.into_iter().map(|(_, part)| part).collect();
        Ok(Some(PackedPage {
            object,
            is_piece: site.files[first].is_large(),
            parts,
        }))
    };
    drafts.into_par_iter().with_max_len(1).map(finish).collect()
}

/// Air is dear and packing happens once, so compress as hard as a short start allows.
fn compression_level(site: &Site) -> i32 {
    let compressible = site
        .files
        .iter()
        .filter(|file| file.packed_size() < file.size() / 50 * 49);
    match compressible.map(File::size).sum::<u64>() >> 20 {
        ..8 => 19,
        8..128 => 16,
        128..1024 => 9,
        _ => 3,
    }
}

fn pack(draft: &Draft, site: &Site, level: i32) -> anyhow::Result<Vec<u8>> {
    let mut contents = Vec::new();
    for (file, part) in &draft.parts {
        let (file, start) = (&site.files[*file], contents.len());
        contents.resize(start + part.entry.len as usize, 0);
        let read = std::fs::File::open(&file.location)
            .and_then(|opened| opened.read_exact_at(&mut contents[start..], part.entry.offset));
        if read.is_err() || *blake3::hash(&contents[start..]).as_bytes() != part.hash {
            return Err(Changed(file.path.clone()).into());
        }
    }
    let entries: Vec<_> = draft
        .parts
        .iter()
        .map(|(_, part)| part.entry.clone())
        .collect();
    let pack = |level| {
        Page::pack(&entries, &contents, Compression::Zstd(level))
            .with_context(|| format!("cannot pack the page of {}", entries[0].path))
    };
    // A quick try shows whether the slow one is worth its time.
    let quick = pack(1)?;
    if quick.len() >= contents.len() / 50 * 49 && contents.len() > 4096 {
        Ok(quick)
    } else {
        pack(level)
    }
}
