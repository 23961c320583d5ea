//! A site that is edited at regular times. Every case and client meets the same versions.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, ensure};
use bdisk_protocol::{ObjectRef, Rate, SitePath};
use bdisk_server::{PackedSite, SiteCopy, SiteOptions};
use bdisk_trace::Popularity;
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// An edit overwrites this many bytes of a file, as a new date would.
const EDIT_LEN: usize = 32;
/// All versions stay in memory, at some hundred bytes for each of their files.
const MAX_FILE_VERSIONS: usize = 10_000_000;
const START: Duration = Duration::from_secs(1_800_000_000);

pub(super) struct Updates<'a> {
    pub(super) interval: Duration,
    files_each: usize,
    pub(super) copy: SiteCopy,
    packing: (&'a SiteOptions, &'a Popularity, Rate),
    rng: ChaCha8Rng,
    versions: Vec<PackedSite>,
    /// The version that brought each page, and the versions that changed each file.
    first_in: HashMap<ObjectRef, usize>,
    edits: HashMap<SitePath, Vec<usize>>,
    _scratch: tempfile::TempDir,
}

impl<'a> Updates<'a> {
    pub(super) fn new(
        site: &Path,
        (interval, files_each): (Duration, usize),
        packing: (&'a SiteOptions, &'a Popularity, Rate),
        seed: u64,
    ) -> anyhow::Result<Updates<'a>> {
        let scratch = tempfile::tempdir().context("cannot make a folder for a copy of the site")?;
        Ok(Updates {
            copy: SiteCopy::new(site, scratch.path())?,
            rng: ChaCha8Rng::seed_from_u64(seed),
            versions: Vec::new(),
            first_in: HashMap::new(),
            edits: HashMap::new(),
            _scratch: scratch,
            interval,
            files_each,
            packing,
        })
    }

    /// The site after so many updates.
    pub(super) fn version(&mut self, wanted: usize) -> anyhow::Result<&PackedSite> {
        ensure!(
            wanted * self.copy.files.len() <= MAX_FILE_VERSIONS,
            "there are too many updates; raise --update-every"
        );
        for version in self.versions.len()..=wanted {
            let now = UNIX_EPOCH + START + self.interval * version as u32;
            for (path, location) in self
                .copy
                .files
                .sample(&mut self.rng, self.files_each * usize::from(version > 0))
            {
                let file = File::options().write(true).open(location)?;
                let offset = self
                    .rng
                    .random_range(0..=file.metadata()?.len().saturating_sub(EDIT_LEN as u64));
                file.write_all_at(
                    &self
                        .rng
                        .random::<[u8; EDIT_LEN]>()
                        .map(|byte| b'a' + byte % 26),
                    offset,
                )?;
                file.set_modified(now)?;
                self.edits.entry(path.clone()).or_default().push(version);
            }
            let site = self
                .copy
                .pack(self.packing.0, self.packing.1, now, self.packing.2)?;
            for page in site.pages() {
                self.first_in.entry(page).or_insert(version);
            }
            self.versions.push(site);
        }
        Ok(&self.versions[wanted])
    }

    /// For how long a newer version of the file than that in `pages` has been on air, if one has.
    ///
    /// `released` says when each version went on air.
    pub(super) fn staleness(
        &self,
        file: &SitePath,
        pages: &[ObjectRef],
        released: &[Duration],
        now: Duration,
    ) -> Option<Duration> {
        let served = pages.iter().map(|page| self.first_in[page]).max()?;
        let newer = self
            .edits
            .get(file)?
            .iter()
            .find(|&&version| version > served)?;
        now.checked_sub(*released.get(*newer)?)
    }
}
