//! The site's link graph.

use std::collections::BTreeMap;
use std::sync::Arc;

use bdisk_strategy::schedule::Reach;
use foldhash::HashSet;

use super::File;
use super::links::Role;

/// The most files that one document is taken to embed.
const MAX_EMBEDDED_FILES: usize = 1024;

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

/// All that one document may fetch.
struct Closure {
    /// What is needed most comes first.
    embeds: Vec<(u32, Need)>,
    played: Vec<u32>,
}

/// A file is needed no more than the one that leads to it.
fn closure<L: Iterator<Item = (u32, Role)>>(
    document: usize,
    files: &[File],
    links_of: impl Fn(usize) -> L,
    is_read: &mut [bool],
) -> Closure {
    let mut queues = [vec![(document as u32, Role::Frame)], Vec::new(), Vec::new()];
    let (mut seen, mut embeds) = (HashSet::default(), Vec::new());
    let mut played = Vec::new();
    for need in [Need::Blocking, Need::Late, Need::Optional] {
        let mut next = 0;
        while let Some(&(file, role)) = queues[need as usize]
            .get(next)
            .filter(|_| embeds.len() < MAX_EMBEDDED_FILES)
        {
            next += 1;
            if !seen.insert(file) {
                continue;
            }
            embeds.extend((file as usize != document).then_some((file, need)));
            if [Role::Script, Role::LateScript].contains(&role) {
                continue;
            }
            is_read[file as usize] = true;
            for (linked, role) in links_of(file as usize) {
                let own = match role {
                    Role::Followed | Role::Canonical => continue,
                    Role::Played => {
                        if played.len() < MAX_EMBEDDED_FILES {
                            played.push(linked);
                        }
                        continue;
                    }
                    Role::LateScript | Role::Module if files[file as usize].digest.has_text => {
                        Need::Late
                    }
                    Role::Style | Role::Script | Role::LateScript | Role::Module => Need::Blocking,
                    Role::Frame | Role::Embedded => Need::Late,
                    Role::Optional | Role::Guess => Need::Optional,
                };
                queues[own.max(need) as usize].push((linked, role));
            }
        }
    }
    Closure { embeds, played }
}
