//! The site's link graph.

use std::collections::{HashMap, HashSet};

use bdisk_protocol::SitePath;
use bdisk_strategy::schedule::Reach;

use super::digest::Digest;
use super::links::Target;
use super::media_type::{self, CSS};
use crate::source::Found;

/// The most files that one document is taken to embed.
const MAX_EMBEDDED_FILES: usize = 1024;

/// How a reader gets from the start page to a file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub(crate) reach: Reach,
    /// The file, by index, that leads to it.
    pub(crate) parent: Option<usize>,
}

/// Files are named by their index.
pub(super) struct Graph {
    pub(super) start: Option<usize>,
    pub(super) links: Vec<Vec<usize>>,
    /// All that showing a document fetches, through style sheets and frames too.
    pub(super) embeds: Vec<Vec<usize>>,
}

impl Graph {
    pub(super) fn new(files: &[(Found, &Digest)]) -> Graph {
        let mut indexes = HashMap::new();
        for (index, (file, _)) in files.iter().enumerate() {
            let path = file.path.as_bytes();
            indexes.insert(Target::of(path), index);
            // A link to a folder without the last slash is redirected.
            indexes.extend(
                path.strip_suffix(b"/index.html")
                    .map(|folder| (Target::of(folder), index)),
            );
        }
        let resolve = |targets: &[Target]| {
            let mut found: Vec<usize> = targets
                .iter()
                .filter_map(|target| indexes.get(target).copied())
                .collect();
            found.sort_unstable();
            found.dedup();
            found
        };
        let direct: Vec<_> = files
            .iter()
            .map(|(_, digest)| resolve(&digest.links.embedded))
            .collect();
        let is_shown = |index: usize| media_type::of(&files[index].0.path) != CSS;
        Graph {
            start: indexes
                .get(&Target::of(SitePath::start_page().as_bytes()))
                .copied(),
            links: files
                .iter()
                .map(|(_, digest)| resolve(&digest.links.followed))
                .collect(),
            embeds: (0..files.len())
                .map(|index| {
                    if is_shown(index) {
                        closure(index, &direct)
                    } else {
                        Vec::new()
                    }
                })
                .collect(),
        }
    }

    /// Walks breadth first from the start page. What a document embeds takes no further click.
    pub(super) fn routes(&self) -> Vec<Option<Route>> {
        let mut routes = vec![None; self.links.len()];
        let mut met: Vec<(usize, u32)> = Vec::new();
        let mut meet =
            |file: usize, parent: Option<usize>, clicks: u32, met: &mut Vec<(usize, u32)>| {
                let own = std::iter::once((file, parent));
                for (file, parent) in
                    own.chain(self.embeds[file].iter().map(|&embed| (embed, Some(file))))
                {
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
                meet(linked, Some(file), clicks + 1, &mut met);
            }
            next += 1;
        }
        routes
    }
}

fn closure(document: usize, direct: &[Vec<usize>]) -> Vec<usize> {
    let mut seen = HashSet::from([document]);
    let mut files = vec![document];
    let mut next = 0;
    while next < files.len() && files.len() <= MAX_EMBEDDED_FILES {
        files.extend(
            direct[files[next]]
                .iter()
                .copied()
                .filter(|&file| seen.insert(file)),
        );
        next += 1;
    }
    files.into_iter().skip(1).take(MAX_EMBEDDED_FILES).collect()
}
