//! Cutting the site's names and titles into the parts of the catalogue.

use bdisk_protocol::catalogue::{self, Kind, MAX_ROWS, Row};
use bdisk_protocol::limits::{MAX_CATALOGUE_PARTS, MAX_TITLE_LEN};
use bytes::Bytes;
use rayon::prelude::*;

use super::graph::Graph;
use super::text::one_line;
use super::{File, NewsList, Site};
use crate::source::Origin;

/// A part ends after one name in so many, chosen by its hash, so that an edit changes one part.
const MEAN_ROWS: u32 = 4096;
/// Keeps a part within a shard's size whatever its titles.
const MAX_PART_LEN: usize = 900 << 10;
/// Besides names and titles.
const ROW_LEN: usize = 32;
/// What is no picture, style, script or font is for people, if nothing embeds it.
const ASSET_TYPES: [&str; 8] = [
    "image/",
    "font/",
    "text/css",
    "text/javascript",
    "application/javascript",
    "application/json",
    "application/wasm",
    "application/font",
];

/// Says what each file is to a reader. A ZIM's assets and metadata and the server's own pages are not listed.
pub(super) fn classify(files: &mut [File], graph: &Graph) {
    let mut is_embedded = vec![false; files.len()];
    for &(embed, _) in graph.all_embeds() {
        is_embedded[embed as usize] = true;
    }
    for (file, is_embedded) in files.iter_mut().zip(is_embedded) {
        let has_asset_type = ASSET_TYPES
            .iter()
            .any(|start| file.media_type.starts_with(start));
        let is_asset = !file.is_document() && (is_embedded || has_asset_type);
        file.kind = match is_asset {
            _ if matches!(file.origin, Origin::Made(_)) || file.is_redirect() => None,
            _ if file.digest.is_metadata => None,
            true => (!file.origin.has_key()).then_some(Kind::Asset),
            false => Some(Kind::Document),
        };
    }
    for &(redirect, target) in &graph.redirects {
        if !files[redirect as usize].digest.is_metadata {
            files[redirect as usize].kind = files[target as usize].kind.map(|_| Kind::Redirect);
        }
    }
}

pub(crate) fn parts(site: &Site, news: &NewsList) -> anyhow::Result<Vec<Bytes>> {
    let (mut parts, mut start, mut rows, mut len) = (Vec::new(), 0, 0, 0);
    for (index, file) in site
        .files
        .iter()
        .enumerate()
        .filter(|(_, file)| file.kind.is_some())
    {
        let name = file.path.as_bytes();
        let title_len = file.digest.title.as_ref().map_or(
            MAX_TITLE_LEN * usize::from(file.origin.has_key()),
            |title| title.len(),
        );
        (rows, len) = (rows + 1, len + name.len() + title_len + ROW_LEN);
        if crc32fast::hash(name).is_multiple_of(MEAN_ROWS) || rows == MAX_ROWS || len > MAX_PART_LEN
        {
            parts.push(&site.files[start..=index]);
            (start, rows, len) = (index + 1, 0, 0);
        }
    }
    parts.extend((rows > 0).then(|| &site.files[start..]));
    if parts.len() > MAX_CATALOGUE_PARTS {
        tracing::warn!(
            "the catalogue is too large, so readers cannot search the last of the site's names"
        );
    }
    let pack = |files: &[File]| {
        let mut rows = Vec::with_capacity(files.len());
        for (file, kind) in files.iter().filter_map(|file| Some((file, file.kind?))) {
            let stated = file.origin.title()?.as_deref().and_then(one_line);
            let title = stated.or_else(|| file.digest.title.as_deref().map(String::from));
            // The redirect from a ZIM's root has none.
            if kind != Kind::Redirect || title.is_some() {
                rows.push(Row {
                    name: file.origin.name(&file.path),
                    title: title.unwrap_or_default(),
                    size: file.size() * u64::from(kind != Kind::Redirect),
                    modified: file.modified(),
                    news: news.get(&file.path),
                    kind,
                });
            }
        }
        Ok(Bytes::copy_from_slice(&catalogue::pack(&rows)?))
    };
    parts
        .into_par_iter()
        .take(MAX_CATALOGUE_PARTS)
        .map(pack)
        .collect()
}
