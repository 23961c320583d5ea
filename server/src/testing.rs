//! A server without a link, for the tests of whole sites.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bdisk_protocol::catalogue::{self, Row};
use bdisk_protocol::directory::FileRecord;
use bdisk_protocol::page::Page;
use bdisk_protocol::{PageNo, SitePath};
use clap::Parser;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::options::Options;
use crate::plan::Plan;
use crate::publisher::Publisher;
use crate::source::Unwatched;

/// A temporary folder with the sources and the state folder, and the publisher that airs them.
pub(crate) struct Station {
    publisher: Option<Publisher>,
    pub(crate) clock: SystemTime,
    folder: tempfile::TempDir,
}

/// A file as it is on air.
pub(crate) struct Aired {
    pub(crate) media_type: String,
    pub(crate) text: String,
}

pub(crate) struct Embeds {
    pub(crate) blocking: BTreeSet<PageNo>,
    pub(crate) late: BTreeSet<PageNo>,
}

/// Bytes that do not compress.
pub(crate) fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    ChaCha8Rng::seed_from_u64(seed as u64).fill(&mut bytes[..]);
    bytes
}

impl Station {
    pub(crate) fn new() -> Station {
        Station {
            publisher: None,
            clock: SystemTime::now(),
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Ends any publisher, and opens one that has nothing on air yet. In `flags`, `~` is the temporary folder.
    pub(crate) fn open(&mut self, flags: &str) {
        self.publisher = None;
        let call = format!("bdserve --state-dir ~/state {flags}");
        let folder = self.folder.path().to_str().unwrap();
        let options = Options::parse_from(call.split(' ').map(|word| word.replace('~', folder)));
        self.publisher = Some(Publisher::open(Arc::new(options)).unwrap());
    }

    pub(crate) fn start(&mut self, flags: &str) {
        self.open(flags);
        self.update();
    }

    pub(crate) fn publisher(&mut self) -> &mut Publisher {
        self.publisher.as_mut().expect("it has been opened")
    }

    /// Airs the sources as they are, a second later. Says whether that has made a new edition.
    pub(crate) fn update(&mut self) -> bool {
        self.clock += Duration::from_secs(1);
        let now = self.clock;
        self.publisher().update(&Unwatched, now, || now).unwrap()
    }

    pub(crate) fn plan(&self) -> Arc<Plan> {
        let sender = self.publisher.as_ref().unwrap().broadcast.sender();
        sender.expect("it is on air").edition.plan.clone()
    }

    /// The rows of the catalogue on air.
    pub(crate) fn catalogue(&self) -> Vec<Row> {
        let plan = self.plan();
        let parts = plan.catalogue_parts.values();
        let mut rows: Vec<Row> = parts
            .flat_map(|part| catalogue::unpack(part.to_vec(), |_| true).unwrap())
            .collect();
        rows.sort_by(|a, b| a.name.cmp(&b.name));
        rows
    }

    /// The pages of these files.
    pub(crate) fn pages_of(&self, names: &[&str]) -> BTreeSet<PageNo> {
        let plan = self.plan();
        let place = |name: &&str| &plan.files[self.record_index(name)].place;
        names
            .iter()
            .flat_map(|name| place(name).pages())
            .copied()
            .collect()
    }

    /// The other pages that the directory names for a file.
    pub(crate) fn embeds_of(&self, name: &str) -> Embeds {
        let plan = self.plan();
        let index = self.record_index(name);
        let all = &plan.files[index].embeds;
        let (blocking, late) = all.split_at(all.len() - plan.additions.late_counts[index] as usize);
        Embeds {
            blocking: blocking.iter().copied().collect(),
            late: late.iter().copied().collect(),
        }
    }

    fn record_index(&self, name: &str) -> usize {
        let is_named = |file: &FileRecord| file.path.as_bytes() == name.as_bytes();
        self.plan().files.iter().position(is_named).expect(name)
    }

    /// A small file or a listing, read from its page.
    pub(crate) fn aired(&self, name: &str) -> Option<Aired> {
        let path = SitePath::new(name).unwrap();
        let plan = self.plan();
        let mut records = plan.files.iter().chain(&plan.additions.listings);
        let number = records.find(|file| file.path == path)?.place.pages()[0];
        let object = plan.pages().nth(number.index())??;
        let store = &self.publisher.as_ref()?.broadcast.store;
        let page = Page::unpack(store.load(object).unwrap()).unwrap();
        let (entry, content) = page.get(&path)?;
        Some(Aired {
            media_type: entry.media_type.clone(),
            text: String::from_utf8_lossy(&content).into(),
        })
    }
}
