//! Putting files into pages, so that what has not changed stays as it was.

mod arrange;
mod bases;
mod build;
mod group;
mod history;
mod patches;

use std::path::Path;
use std::time::SystemTime;

use bdisk_daemon::state::{StateDir, StateFile};
use bdisk_protocol::address::Addressing;
use bdisk_protocol::directory::Place;
use bdisk_protocol::page::Entry;
use bdisk_protocol::{ObjectRef, PageNo, Rate, SitePath};
use bdisk_trace::Popularity;
use serde::{Deserialize, Serialize};

use crate::site::{Admitted, Compress, Digests, File, Findings, Site, SiteIndex, SiteOptions};
use crate::source::{Confidential, Fingerprint, Folder, Unwatched};
use crate::store::{self, Store};
pub(crate) use group::SMOOTHING;
use history::History;

const PACKING: StateFile = StateFile {
    name: "packing",
    format: 1,
};
/// It replaces `digests`, which knew links only by their hashes, and is made anew from the site.
const DIGESTS: StateFile = StateFile {
    name: "files",
    format: 1,
};
const ADMITTED: StateFile = StateFile {
    name: "admitted",
    format: 1,
};
const HISTORY: StateFile = StateFile {
    name: "patches",
    format: 1,
};
/// How the pages in `packing` are compressed, unless by default.
const COMPRESS: StateFile = StateFile {
    name: "compress",
    format: 1,
};
/// How often to start again when a file changes between being read and being packed.
const ATTEMPTS: u32 = 10;

/// A small file, or one piece of a large one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Member {
    entry: Entry,
    hash: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct PackedPage {
    object: ObjectRef,
    is_piece: bool,
    members: Vec<Member>,
}

impl PackedPage {
    fn paths(&self) -> impl Iterator<Item = &SitePath> {
        self.members.iter().map(|member| &member.entry.path)
    }

    /// The path and offset, if it is a piece of a large file.
    fn piece(&self) -> Option<(&SitePath, u64)> {
        let entry = &self.members.first().filter(|_| self.is_piece)?.entry;
        Some((&entry.path, entry.offset))
    }

    fn content_len(&self) -> u64 {
        self.members
            .iter()
            .map(|member| u64::from(member.entry.len))
            .sum()
    }
}

/// Which page holds what. It outlives the process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Packing {
    page_size: u32,
    /// Whether logs or tables guided it.
    measured: bool,
    /// By number; `None` where a number is free.
    pages: Vec<Option<PackedPage>>,
}

impl Packing {
    fn paths(&self) -> impl Iterator<Item = &SitePath> {
        self.pages.iter().flatten().flat_map(PackedPage::paths)
    }
}

/// What packing may do with a state folder.
#[derive(Clone, Copy)]
pub(crate) struct StateUse<'a> {
    pub(crate) folder: &'a StateDir,
    /// Where to keep the pages. With `None`, nothing is written.
    pub(crate) store: Option<&'a Store>,
    pub(crate) repack: bool,
    /// These two decide how long patches stay on air.
    pub(crate) now: SystemTime,
    pub(crate) rate: Rate,
}

impl StateUse<'_> {
    /// Makes the patches from `old` to `new`, and gives the history with them.
    fn patch(self, site: &Site, old: &Packing, new: &Packing) -> anyhow::Result<History> {
        let stored: History = store::read(self.folder, HISTORY)?.unwrap_or_default();
        // Without patches an update only takes longer.
        let warn = |error: &anyhow::Error| tracing::warn!("cannot keep the patches: {error:#}");
        let made = self
            .store
            .and_then(|store| patches::make(site, old, new, store).inspect_err(warn).ok());
        let (mut history, pages) = (
            stored.clone(),
            new.pages.iter().flatten().map(|page| page.object).collect(),
        );
        let is_stored = |bundle| self.store.is_none_or(|store| store.has(bundle));
        history.advance(
            &made.unwrap_or_default(),
            &pages,
            (self.now, self.rate),
            is_stored,
        );
        if let Some(store) = self.store.filter(|_| history != stored) {
            let _ = store.write(HISTORY, &history).inspect_err(warn);
        }
        Ok(history)
    }
}

/// A site, weighed and packed.
pub struct PackedSite {
    /// With the listings.
    pub(crate) files: Vec<File>,
    pub(crate) addressing: Addressing,
    pub(crate) findings: Findings,
    /// For each file.
    pub(crate) places: Vec<Place>,
    /// By number.
    pub(crate) pages: Vec<Option<ObjectRef>>,
    /// The bytes of files in each page.
    pub(crate) content_lens: Vec<u64>,
    /// The estimated share of the wait that packing anew would save.
    pub(crate) repack_gain: f64,
    /// For `--plan`: the share of the packed bytes that `--compress best` would save.
    pub(crate) compress_gain: Option<f64>,
    /// Whether logs or tables had a say in the files' shares.
    pub(crate) measured: bool,
    pub(crate) fingerprint: Option<Fingerprint>,
    pub(crate) history: History,
}

impl PackedSite {
    /// Packs `folder` as a new server would, and keeps only the pages' names and lengths.
    pub fn dry_run(
        folder: &Path,
        options: &SiteOptions,
        popularity: &Popularity,
    ) -> anyhow::Result<PackedSite> {
        let folder = Folder {
            path: folder,
            state: None,
            access: &Unwatched,
            confidential: &Confidential::default(),
        };
        PackedSite::new(folder, options, popularity, None)
    }

    pub(crate) fn new(
        folder: Folder,
        options: &SiteOptions,
        popularity: &Popularity,
        state: Option<StateUse>,
    ) -> anyhow::Result<PackedSite> {
        let (mut digests, mut old, mut stored) =
            (Digests::default(), Packing::default(), None::<Admitted>);
        let mut compressed = Compress::Default;
        if let Some(StateUse { folder, .. }) = state {
            compressed = store::read(folder, COMPRESS)?.unwrap_or_default();
            digests = store::read(folder, DIGESTS)?.unwrap_or_default();
            old = store::read(folder, PACKING)?.unwrap_or_default();
            stored = store::read(folder, ADMITTED)?;
        }
        let store = state.and_then(|state| state.store);
        let mut admitted = match &stored {
            _ if state.is_some_and(|state| state.repack) => Admitted::default(),
            Some(stored) => stored.clone(),
            // Without the record, whatever was on air has had enough requests.
            None => Admitted {
                min_requests: options.min_requests,
                paths: old.paths().cloned().collect(),
            },
        };
        let mut attempt = 1;
        loop {
            let site = Site::survey(folder, options, popularity, &mut digests, &mut admitted)?;
            let is_left_out =
                |path: &&SitePath| digests.held_back().contains(path) && site.file(path).is_none();
            if let Some(path) = old.paths().find(is_left_out) {
                anyhow::bail!("{path} is being written, and its last version is not at hand");
            }
            let anew = state.is_some_and(|state| state.repack)
                || old.page_size != site.page_size
                || (site.measured && !old.measured);
            let mut drafts = arrange::arrange(&site, &old, anew);
            if compressed != site.compress {
                drafts.iter_mut().for_each(|draft| draft.unchanged = None);
            }
            let repack_gain = if anew {
                0.0
            } else {
                arrange::gain(&site, &drafts, &arrange::arrange(&site, &old, true))
            };
            let pages = match build::build(&site, drafts, &old, store, folder.access) {
                Err(error) if attempt < ATTEMPTS => {
                    let changed: build::Changed = error.downcast()?;
                    tracing::info!("{changed}; it goes on air when it has settled");
                    digests.distrust(changed.0);
                    attempt += 1;
                    continue;
                }
                pages => pages?,
            };
            let packing = Packing {
                page_size: site.page_size,
                measured: if anew { site.measured } else { old.measured },
                pages,
            };
            let history = state
                .map(|state| state.patch(&site, &old, &packing))
                .transpose()?;
            if let Some(store) = store {
                // A full disk need not stop the site for a record that only saves time, or holds nothing.
                let warn = |error: anyhow::Error| tracing::warn!("{error:#}");
                match (stored.as_ref() != Some(&admitted)).then(|| store.write(ADMITTED, &admitted))
                {
                    Some(Err(error)) if admitted.min_requests == 0 => warn(error),
                    written => written.unwrap_or(Ok(()))?,
                }
                // Wherever this is cut off, no page in PPMd is taken for one in zstd.
                let note_compression = |when| {
                    (compressed != site.compress && site.compress == when)
                        .then(|| store.write(COMPRESS, &when))
                };
                note_compression(Compress::Best).transpose()?;
                if packing != old {
                    store.write(PACKING, &packing)?;
                }
                note_compression(Compress::Default).transpose()?;
                if digests.has_changed() {
                    store.write(DIGESTS, &digests).unwrap_or_else(warn);
                    let _ = std::fs::remove_file(store.state.path().join("digests"));
                }
            }
            let is_report =
                state.is_some() && store.is_none() && site.compress == Compress::Default;
            return Ok(PackedSite {
                compress_gain: is_report
                    .then(|| build::gain_of_best(&site, &packing, folder.access))
                    .flatten(),
                history: history.unwrap_or_default(),
                ..PackedSite::from_packing(site, &packing, repack_gain)
            });
        }
    }

    /// The site's own copy of `path`, if that file is on air.
    pub fn find(&self, path: &SitePath) -> Option<&SitePath> {
        let index = self
            .files
            .binary_search_by(|file| file.path.cmp(path))
            .ok()?;
        Some(&self.files[index])
            .filter(|file| !file.is_listing())
            .map(|file| &file.path)
    }

    /// Gives the file that a browser ends up with at a client, for any target.
    pub fn resolver<'a>(&'a self) -> impl Fn(&[u8]) -> Option<&'a SitePath> {
        let paths = self
            .files
            .iter()
            .map(|file| (&file.path, file.is_listing()));
        let index = SiteIndex::new(paths, self.addressing.clone());
        move |target| Some(&self.files[index.find(target)?].path)
    }

    /// Its pages.
    pub fn pages(&self) -> impl Iterator<Item = ObjectRef> {
        self.pages.iter().flatten().copied()
    }

    /// The bytes of all pages as they are aired and cached.
    pub(crate) fn packed_bytes(&self) -> u64 {
        self.pages().map(|page| u64::from(page.len)).sum()
    }

    /// The bytes of all files.
    pub fn site_bytes(&self) -> u64 {
        self.content_lens.iter().sum()
    }

    fn from_packing(site: Site, packing: &Packing, repack_gain: f64) -> PackedSite {
        let mut numbers: Vec<_> = site
            .files
            .iter()
            .map(|file| vec![PageNo(0); file.pieces.len()])
            .collect();
        let mut content_lens = vec![0; packing.pages.len()];
        for (number, page) in packing.pages.iter().enumerate() {
            for Member { entry, .. } in page.iter().flat_map(|page| &page.members) {
                let file = site
                    .files
                    .binary_search_by(|file| file.path.cmp(&entry.path))
                    .expect("pages hold only the site's files");
                numbers[file][(entry.offset / u64::from(site.page_size)) as usize] =
                    PageNo(number as u32);
                content_lens[number] +=
                    u64::from(entry.len) * u64::from(!site.files[file].is_listing());
            }
        }
        let place = |(pages, file): (Vec<PageNo>, &File)| match pages[..] {
            [page] => Place::Whole(page),
            _ => Place::Pieces {
                size: file.size(),
                piece_size: site.page_size,
                pages,
            },
        };
        PackedSite {
            places: numbers.into_iter().zip(&site.files).map(place).collect(),
            pages: packing
                .pages
                .iter()
                .map(|page| Some(page.as_ref()?.object))
                .collect(),
            fingerprint: site.fingerprint,
            measured: site.measured,
            files: site.files,
            addressing: site.addressing,
            findings: site.findings,
            content_lens,
            repack_gain,
            compress_gain: None,
            history: History::default(),
        }
    }
}

#[cfg(test)]
mod tests;
