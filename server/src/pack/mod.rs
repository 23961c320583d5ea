//! Putting files into pages, so that what has not changed stays as it was.

mod arrange;
mod bases;
mod build;
mod group;
mod history;
mod past;
mod patches;

use std::path::Path;
use std::time::SystemTime;

use bdisk_daemon::state::{StateDir, StateFile};
use bdisk_protocol::address::Addressing;
use bdisk_protocol::directory::Place;
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::{ObjectRef, PageNo, Rate, SitePath};
use bdisk_trace::Popularity;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::site::{
    Admitted, Compress, Digests, File, Findings, Forwards, MediaType, NewsList, Site, SiteIndex,
    SiteOptions, StoredDigests, WeighedFile, catalogue,
};
use crate::source::{Confidential, Drives, Fingerprint, Mount, Sources};
use crate::store::{self, Record, Store};
pub(crate) use group::SMOOTHING;
use history::History;
pub(crate) use past::Past;
pub(crate) use patches::between as patches_between;

const PACKING: StateFile = StateFile {
    name: "packing",
    format: 1,
};
const DIGESTS: StateFile = StateFile {
    name: "contents",
    format: 2,
};
const DIGESTS_1: StateFile = StateFile {
    format: 1,
    ..DIGESTS
};
/// They said less than `contents`, which is made anew from the site.
const FORMER_DIGESTS: [&str; 2] = ["digests", "files"];
const NEWS: StateFile = StateFile {
    name: "news",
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
    path: SitePath,
    offset: u64,
    len: u32,
    modified: u64,
    media_type: MediaType,
    hash: [u8; 32],
}

impl Member {
    fn entry(self) -> Entry {
        Entry {
            path: self.path,
            offset: self.offset,
            len: self.len,
            modified: self.modified,
            media_type: self.media_type.into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct PackedPage {
    object: ObjectRef,
    is_piece: bool,
    members: Vec<Member>,
}

impl PackedPage {
    /// From the page itself, if that could be read. It lacks the hashes, which choosing bases does not need.
    fn of(object: ObjectRef, page: Option<&Page>) -> PackedPage {
        let member = |(entry, _): (&Entry, _)| Member {
            path: entry.path.clone(),
            offset: entry.offset,
            len: entry.len,
            modified: entry.modified,
            media_type: MediaType::new(&entry.media_type),
            hash: [0; 32],
        };
        let members: Vec<_> = page
            .into_iter()
            .flat_map(Page::entries)
            .map(member)
            .collect();
        PackedPage {
            object,
            is_piece: members.len() == 1,
            members,
        }
    }

    fn paths(&self) -> impl Iterator<Item = &SitePath> {
        self.members.iter().map(|member| &member.path)
    }

    /// The path and offset, if it is a piece of a large file.
    fn piece(&self) -> Option<(&SitePath, u64)> {
        let member = self.members.first().filter(|_| self.is_piece)?;
        Some((&member.path, member.offset))
    }

    fn content_len(&self) -> u64 {
        self.members
            .iter()
            .map(|member| u64::from(member.len))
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
    fn patch(
        self,
        site: &PackedSite,
        level: i32,
        old: &Packing,
        new: &Packing,
    ) -> anyhow::Result<History> {
        let stored: History = store::read(self.folder, HISTORY)?.unwrap_or_default();
        // Without patches an update only takes longer.
        let warn = |error: &anyhow::Error| tracing::warn!("cannot keep the patches: {error:#}");
        let made = self.store.and_then(|store| {
            patches::make(site, level, old, new, store)
                .inspect_err(warn)
                .ok()
        });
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

    /// The stored news, with what `digests` have seen since.
    fn news(self, site: &Site, digests: &Digests) -> anyhow::Result<NewsList> {
        let stored: Option<NewsList> = store::read(self.folder, NEWS)?;
        let mut news = stored.clone().unwrap_or_else(|| NewsList::from_dates(site));
        news.advance(
            site,
            digests,
            self.now
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
                .as_secs(),
        );
        if let Some(store) = self.store.filter(|_| stored.as_ref() != Some(&news)) {
            store
                .write(NEWS, &news)
                .unwrap_or_else(|error| tracing::warn!("{error:#}"));
        }
        Ok(news)
    }
}

fn open_digests(folder: &StateDir) -> anyhow::Result<Option<StoredDigests>> {
    match Record::open(folder, DIGESTS) {
        Ok(record) => Ok(record.map(StoredDigests::Current)),
        Err(error) => match Record::open(folder, DIGESTS_1) {
            Ok(record) => Ok(record.map(StoredDigests::Format1)),
            Err(_) => Err(error),
        },
    }
}

/// A site, weighed and packed.
pub struct PackedSite {
    /// With the listings.
    pub(crate) files: Vec<WeighedFile>,
    pub(crate) forwards: Forwards,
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
    pub(crate) drives: Drives,
    pub(crate) history: History,
    /// Its parts.
    pub(crate) catalogue: Vec<Bytes>,
}

impl PackedSite {
    /// Packs a folder or an archive as a new server would, and keeps only the pages' names and lengths.
    pub fn dry_run(
        folder: &Path,
        options: &SiteOptions,
        popularity: &Popularity,
    ) -> anyhow::Result<PackedSite> {
        let (mounts, confidential) = ([Mount::root(folder)], Confidential::default());
        PackedSite::new(
            Sources::plain(&mounts, &confidential),
            options,
            popularity,
            None,
        )
    }

    pub(crate) fn new(
        sources: Sources,
        options: &SiteOptions,
        popularity: &Popularity,
        state: Option<StateUse>,
    ) -> anyhow::Result<PackedSite> {
        let (mut digests, mut stored, mut compressed) =
            (Digests::default(), None::<Admitted>, Compress::Default);
        if let Some(StateUse { folder, .. }) = state {
            compressed = store::read(folder, COMPRESS)?.unwrap_or_default();
            digests = Digests::new(open_digests(folder)?);
            stored = store::read(folder, ADMITTED)?;
        }
        // It is large, so it is not held while the site is read.
        let old_packing = || {
            let stored = state.map(|state| store::read::<Packing>(state.folder, PACKING));
            anyhow::Ok(stored.transpose()?.flatten().unwrap_or_default())
        };
        let store = state.and_then(|state| state.store);
        let mut admitted = match &stored {
            _ if state.is_some_and(|state| state.repack) => Admitted::default(),
            Some(stored) => stored.clone(),
            None if options.min_requests == 0 => Admitted::default(),
            // Without the record, whatever was on air has had enough requests.
            None => Admitted {
                min_requests: options.min_requests,
                paths: old_packing()?.paths().cloned().collect(),
            },
        };
        let mut attempt = 1;
        loop {
            let mut site = Site::survey(sources, options, popularity, &mut digests, &mut admitted)?;
            let mut old = old_packing()?;
            arrange::keep_dates(&mut site, &mut old);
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
            let pages = match build::build(&site, drafts, &old, store, sources.access) {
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
            let news = state.map_or_else(
                || Ok(NewsList::from_dates(&site)),
                |state| state.news(&site, &digests),
            )?;
            let (level, compress) = (build::compression_level(&site), site.compress);
            let is_report = state.is_some() && store.is_none() && compress == Compress::Default;
            // This frees most of the site before the patches are made.
            let mut packed = PackedSite {
                compress_gain: is_report
                    .then(|| build::gain_of_best(&site, &packing, sources.access))
                    .flatten(),
                catalogue: catalogue::parts(&site, &news)?,
                ..PackedSite::from_packing(site, &packing, repack_gain)
            };
            if let Some(state) = state {
                packed.history = state.patch(&packed, level, &old, &packing)?;
            }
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
                    (compressed != compress && compress == when)
                        .then(|| store.write(COMPRESS, &when))
                };
                note_compression(Compress::Best).transpose()?;
                if packing != old {
                    store.write(PACKING, &packing)?;
                }
                note_compression(Compress::Default).transpose()?;
                if let Some(record) = digests.changed_record() {
                    record.write(&store.state, DIGESTS).unwrap_or_else(warn);
                    for name in FORMER_DIGESTS {
                        let _ = std::fs::remove_file(store.state.path().join(name));
                    }
                }
            }
            return Ok(packed);
        }
    }

    /// The site's own copy of `path`, if that file is on air.
    pub fn find(&self, path: &SitePath) -> Option<&SitePath> {
        Some(&self.files[self.position(path)?])
            .filter(|file| !file.is_listing())
            .map(|file| &file.path)
    }

    fn position(&self, path: &SitePath) -> Option<usize> {
        self.files.binary_search_by(|file| file.path.cmp(path)).ok()
    }

    /// Gives the file that a browser ends up with at a client, for any target.
    pub fn resolver<'a>(&'a self) -> impl Fn(&[u8]) -> Option<&'a SitePath> {
        let index = SiteIndex::new(
            self.files.iter().map(|file| (&file.path, file.named)),
            self.addressing.clone(),
        );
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
        let unplaced = |file: &File| match file.pieces().len() {
            1 => Place::Whole(PageNo(0)),
            count => Place::Pieces {
                size: file.size(),
                piece_size: site.page_size,
                pages: vec![PageNo(0); count],
            },
        };
        let mut places: Vec<_> = site.files.iter().map(unplaced).collect();
        let mut content_lens = vec![0; packing.pages.len()];
        for (number, page) in packing.pages.iter().enumerate() {
            for member in page.iter().flat_map(|page| &page.members) {
                let part = arrange::Part::for_member(member, &site)
                    .expect("pages hold only the site's files");
                *match &mut places[part.file as usize] {
                    Place::Whole(page) => page,
                    Place::Pieces { pages, .. } => &mut pages[part.piece as usize],
                } = PageNo(number as u32);
                content_lens[number] +=
                    u64::from(member.len) * u64::from(!site.files[part.file as usize].is_listing());
            }
        }
        let mut files: Vec<_> = site.files.into_iter().map(WeighedFile::from).collect();
        files.shrink_to_fit();
        PackedSite {
            places,
            pages: packing
                .pages
                .iter()
                .map(|page| Some(page.as_ref()?.object))
                .collect(),
            fingerprint: site.fingerprint,
            drives: site.drives,
            measured: site.measured,
            files,
            forwards: site.forwards,
            addressing: site.addressing,
            findings: site.findings,
            content_lens,
            repack_gain,
            compress_gain: None,
            history: History::default(),
            catalogue: Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests;
