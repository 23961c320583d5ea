//! Guessing popularity without logs.

use std::collections::HashMap;

use super::graph::{Graph, Need};

/// The chance that a reader clicks on, rather than starting afresh.
const CLICKS_ON: f64 = 0.85;
/// The chance that a fresh start is at the start page, rather than anywhere.
const STARTS_AT_FRONT: f64 = 0.7;
/// A shared style sheet counts once in this many page views. A browser fetches it less often than
/// that, but every visit begins by waiting for it.
const VIEWS_PER_FETCH: f64 = 2.0;
const ROUNDS: usize = 40;
/// What a wait counts for, against one for the text, by [`Need`].
const WEIGHTS: [f64; 4] = [1.0, 0.5, 1.0, 0.25];
/// Pictures that take no more than this together travel with the text.
const MAX_WITH_TEXT: f64 = 8192.0;
/// The share of fresh starts that are at a wrong address, and so show the site's `404.html`.
const STARTS_ASTRAY: f64 = 0.01;
/// The share of a document's views that come through its redirects.
const THROUGH_REDIRECTS: f64 = 0.05;
/// A folder's list or a redirect is wanted this much less than a file, unless links lead to it.
const MINOR_WEIGHT: f64 = 0.01;

/// What the priors know of a file.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) size: u64,
    pub(super) is_large: bool,
    pub(super) is_minor: bool,
    pub(super) is_error_page: bool,
}

impl Facts {
    fn weight(self) -> f64 {
        if self.is_minor { MINOR_WEIGHT } else { 1.0 }
    }
}

/// Names the set of documents whose views need a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ViewSet(u64);

impl ViewSet {
    pub(crate) fn of_file(index: usize) -> ViewSet {
        let hash = blake3::hash(&(index as u64).to_le_bytes());
        ViewSet(u64::from_le_bytes(std::array::from_fn(|byte| {
            hash.as_bytes()[byte]
        })))
    }

    /// Parts files that the links put together, but whose measured shares differ severalfold.
    pub(super) fn split_by(self, share: f64) -> ViewSet {
        ViewSet(self.0.wrapping_add((-share.log2() / 2.0) as u64))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Guess {
    pub(super) share: f64,
    pub(super) view_set: ViewSet,
}

pub(super) fn uniform(files: &[Facts]) -> Vec<Guess> {
    let total: f64 = files.iter().map(|file| file.weight()).sum();
    (0..files.len())
        .map(|index| Guess {
            share: files[index].weight() / total,
            view_set: ViewSet::of_file(index),
        })
        .collect()
}

/// Documents get their PageRank, and what they embed inherits it.
pub(super) fn from_links(graph: &Graph, files: &[Facts]) -> Vec<Guess> {
    from_views(graph, files, &page_rank(graph, files))
}

/// Lifts what the documents embed, given each file's share of the `views`.
///
/// A view waits once for files that come together, so those divide one share by size. Pictures
/// are kept apart from the text, which then airs far more often than they do.
pub(super) fn from_views(graph: &Graph, files: &[Facts], views: &[f64]) -> Vec<Guess> {
    let (mut inherited, mut needs) = (vec![0.0; files.len()], vec![Need::Optional; files.len()]);
    let mut view_sets = vec![ViewSet(0); files.len()];
    for (document, embeds) in graph
        .embeds
        .iter()
        .enumerate()
        .filter(|(_, embeds)| !embeds.is_empty())
    {
        let own = ViewSet::of_file(document);
        for (embed, need) in embeds.iter().map(|&(embed, need)| (embed as usize, need)) {
            inherited[embed] += views[document] * WEIGHTS[need as usize];
            needs[embed] = match (needs[embed], need) {
                (Need::Chunk, Need::Late) | (Need::Late, Need::Chunk) => Need::Chunk,
                (before, need) => before.min(need),
            };
            view_sets[embed].0 = view_sets[embed].0.wrapping_add(own.0);
        }
    }
    let size = |index: usize| files[index].size as f64 + 1.0;
    let mut late_bytes: HashMap<ViewSet, f64> = HashMap::new();
    for index in (0..files.len())
        .filter(|&index| !airs_with_text(needs[index]) && view_sets[index] != ViewSet(0))
    {
        *late_bytes.entry(view_sets[index]).or_default() += size(index);
    }
    let mut totals: HashMap<ViewSet, (f64, f64)> = HashMap::with_capacity(files.len());
    for (index, view_set) in view_sets.iter_mut().enumerate() {
        let is_large = files[index].is_large;
        if *view_set == ViewSet(0) || !graph.embeds[index].is_empty() {
            *view_set = ViewSet::of_file(index);
        } else if !airs_with_text(needs[index]) && late_bytes[view_set] > MAX_WITH_TEXT {
            view_set.0 = view_set.0.rotate_left(needs[index] as u32);
        }
        if is_large {
            *view_set = ViewSet(!ViewSet::of_file(index).0);
        }
        let fetches = inherited[index] / (1.0 + (VIEWS_PER_FETCH - 1.0) * inherited[index]);
        let (share, bytes) = totals.entry(*view_set).or_default();
        *share = share.max(views[index] + fetches);
        *bytes += size(index);
    }
    let share =
        |index: usize| totals[&view_sets[index]].0 * size(index) / totals[&view_sets[index]].1;
    let total: f64 = (0..files.len()).map(share).sum();
    (0..files.len())
        .map(|index| Guess {
            share: share(index) / total,
            // Chunks have the text's period, but pages of their own, so that the first paint does not wait for their bytes.
            view_set: match needs[index] {
                Need::Chunk => ViewSet(view_sets[index].0.rotate_right(1)),
                _ => view_sets[index],
            },
        })
        .collect()
}

fn airs_with_text(need: Need) -> bool {
    matches!(need, Need::Blocking | Need::Chunk)
}

/// A redirect travels with its target, so that a reader waits once for both.
pub(super) fn join_redirects(graph: &Graph, guesses: &mut [Guess]) {
    let mut counts: HashMap<u32, f64> = HashMap::new();
    (graph.redirects.iter()).for_each(|&(_, target)| *counts.entry(target).or_default() += 1.0);
    for &(redirect, target) in &graph.redirects {
        let Guess { share, view_set } = guesses[target as usize];
        let passed = THROUGH_REDIRECTS * share / counts[&target];
        let own = &mut guesses[redirect as usize];
        (own.share, own.view_set) = (own.share + passed, view_set);
    }
    let total = guesses.iter().map(|guess| guess.share).sum::<f64>();
    if !counts.is_empty() {
        guesses.iter_mut().for_each(|guess| guess.share /= total);
    }
}

fn page_rank(graph: &Graph, files: &[Facts]) -> Vec<f64> {
    let fresh_start = fresh_starts(graph, files);
    let mut views = fresh_start.clone();
    for _ in 0..ROUNDS {
        let mut next = vec![0.0; views.len()];
        let mut leaving = 1.0;
        for (links, views) in graph
            .links
            .iter()
            .zip(&views)
            .filter(|(links, _)| !links.is_empty())
        {
            leaving -= CLICKS_ON * views;
            links
                .iter()
                .for_each(|&link| next[link as usize] += CLICKS_ON * views / links.len() as f64);
        }
        views = next
            .iter()
            .zip(&fresh_start)
            .map(|(clicked, start)| clicked + leaving * start)
            .collect();
    }
    views
}

/// Nobody starts at a file that is merely embedded.
fn fresh_starts(graph: &Graph, files: &[Facts]) -> Vec<f64> {
    let mut starts: Vec<f64> = files.iter().map(|file| file.weight()).collect();
    for embed in graph.all_embeds().map(|&(embed, _)| embed as usize) {
        starts[embed] *= f64::from(!graph.embeds[embed].is_empty());
    }
    if let Some(page) = files.iter().position(|file| file.is_error_page) {
        starts[page] += STARTS_ASTRAY / (1.0 - STARTS_AT_FRONT) * starts.iter().sum::<f64>();
    }
    let front = if graph.start.is_some() {
        STARTS_AT_FRONT
    } else {
        0.0
    };
    let count: f64 = starts.iter().sum();
    starts
        .iter_mut()
        .for_each(|start| *start *= (1.0 - front) / count);
    if let Some(start) = graph.start {
        starts[start] += front;
    }
    starts
}
