//! The site's link graph.

use std::collections::BTreeMap;
use std::sync::Arc;

use bdisk_strategy::schedule::Reach;

use super::File;
use super::closure::closure;
use super::links::Role;

/// How a reader gets from the start page to a file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub(crate) reach: Reach,
    /// The file, by index, that leads to it.
    pub(crate) parent: Option<u32>,
}

/// How much a document needs a file that it embeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    /// Nothing shows without it.
    Blocking,
    /// It fills in afterwards.
    Late,
    /// An app loads it at a click, where no countdown can show. It is fetched like a late file, and airs like a blocking one.
    Chunk,
    /// It may never be fetched.
    Optional,
    /// It is fetched when a reader plays it. That counts as a click, so [`Graph::embeds`] has no such file.
    Played,
}

/// Files are named by their index.
#[derive(Default)]
pub(super) struct Graph {
    pub(super) start: Option<usize>,
    /// What a reader may click on, with redirects followed.
    pub(super) links: Vec<Box<[u32]>>,
    /// Whether a browser may follow each file's links. A script's count only if it is a module.
    pub(super) is_read: Vec<bool>,
    /// All that showing a document fetches, through style sheets and frames too.
    pub(super) embeds: Vec<Arc<[(u32, Need)]>>,
    /// The sound, video and subtitles of each document that has any, through frames too.
    pub(super) played: BTreeMap<usize, Vec<u32>>,
    /// Each with the file that it ends at.
    pub(super) redirects: Vec<(u32, u32)>,
}

impl Graph {
    /// `links_of` gives the other files that one links to.
    pub(super) fn with_embeds<L: Iterator<Item = (u32, Role)>>(
        files: &[File],
        links_of: impl Fn(usize) -> L,
    ) -> Graph {
        let mut is_read: Vec<bool> = files.iter().map(File::is_document).collect();
        let mut last = Arc::<[_]>::default();
        let mut played = BTreeMap::new();
        let embeds = |index: usize| {
            if !files[index].is_document() {
                return Arc::default();
            }
            let own = closure(index, files, &links_of, &mut is_read);
            if !own.played.is_empty() {
                played.insert(index, own.played);
            }
            if own.embeds.is_empty() {
                return Arc::default();
            }
            if own.embeds != *last {
                last = own.embeds.into();
            }
            last.clone()
        };
        Graph {
            embeds: (0..files.len()).map(embeds).collect(),
            is_read,
            played,
            ..Graph::default()
        }
    }

    pub(super) fn all_embeds(&self) -> impl Iterator<Item = &(u32, Need)> {
        self.embeds.iter().flat_map(|embeds| embeds.iter())
    }

    /// Walks breadth first from the start page. What a document embeds takes no further click.
    pub(super) fn routes(&self) -> Vec<Option<Route>> {
        let mut routes = vec![None; self.links.len()];
        let mut met: Vec<(usize, u32)> = Vec::new();
        let mut meet =
            |file: usize, parent: Option<u32>, clicks: u32, met: &mut Vec<(usize, u32)>| {
                let own = std::iter::once((file, parent));
                for (file, parent) in own.chain(
                    self.embeds[file]
                        .iter()
                        .map(|&(embed, _)| (embed as usize, Some(file as u32))),
                ) {
                    if routes[file].is_none() {
                        routes[file] = Some(Route {
                            reach: Reach {
                                clicks,
                                order: met.len() as u32,
                            },
                            parent,
                        });
                        met.push((file, clicks));
                    }
                }
            };
        if let Some(start) = self.start {
            meet(start, None, 0, &mut met);
        }
        let mut next = 0;
        while let Some(&(file, clicks)) = met.get(next) {
            for &linked in &self.links[file] {
                meet(linked as usize, Some(file as u32), clicks + 1, &mut met);
            }
            next += 1;
        }
        routes
    }
}
