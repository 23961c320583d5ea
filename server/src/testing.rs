//! A server without a link, for the tests of whole sites.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bdisk_protocol::SitePath;
use bdisk_protocol::page::Page;
use clap::Parser;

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
