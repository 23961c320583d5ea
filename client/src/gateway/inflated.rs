//! Files taken out of their pages, so that a hit need not inflate a page again.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, OnceLock};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::page::{Entry, Page};
use bdisk_protocol::{BadObject, ObjectId, ObjectRef, SitePath};
use bytes::Bytes;

use crate::shell::Client;

/// The memory for each of the two generations, and what a file costs besides its bytes.
const GENERATION_LEN: usize = 6 << 20;
const FILE_OVERHEAD: usize = 400;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("a page of this file was damaged on disk, or did not come")]
    Lost,
    /// The directory knows paths by a short hash, which another path may share.
    #[error("the file is not in its page")]
    NotInPage,
    #[error("the page of this file cannot be read: {0}")]
    Page(#[from] BadObject),
    #[error("the disk cannot be read: {0}")]
    Disk(#[from] std::io::Error),
    #[error("this file cannot be inflated: {0}")]
    Encoding(std::io::Error),
}

pub(super) fn quoted(hash: ObjectId) -> String {
    format!("\"{}\"", &hash.to_string()[..32])
}

/// A small file, or a piece of a large one.
pub(crate) struct Content {
    pub(super) entry: Entry,
    pub(crate) bytes: Bytes,
    tag: OnceLock<String>,
}

impl Content {
    /// The entity tag, if this is a whole file.
    pub(super) fn tag(&self) -> &str {
        self.tag.get_or_init(|| quoted(ObjectId::of(&self.bytes)))
    }
}

/// A page, and the hash of a path in it.
type Key = (ObjectId, u64);

/// The files served last. One that is used moves to the young generation, and when that is full the old generation is dropped.
#[derive(Default)]
struct Recent {
    young: HashMap<Key, Arc<Content>>,
    young_len: usize,
    old: HashMap<Key, Arc<Content>>,
}

impl Recent {
    fn get(&mut self, key: Key) -> Option<Arc<Content>> {
        let young = self.young.get(&key).cloned();
        young.or_else(|| {
            self.old
                .remove(&key)
                .inspect(|content| self.insert(key, content.clone()))
        })
    }

    fn insert(&mut self, key: Key, content: Arc<Content>) {
        let len = content.bytes.len()
            + content.entry.path.as_bytes().len()
            + content.entry.media_type.len()
            + FILE_OVERHEAD;
        if self.young_len + len > GENERATION_LEN {
            self.old = std::mem::take(&mut self.young);
            self.young_len = 0;
        }
        self.young_len += len;
        self.young.insert(key, content);
    }
}

/// The files last served are in memory, and the other files of their pages in a scratch file.
pub(crate) struct Inflated {
    pub(super) client: Arc<Client>,
    hasher: RandomState,
    recent: Mutex<Recent>,
}

impl Inflated {
    pub(crate) fn new(client: &Arc<Client>) -> Inflated {
        Inflated {
            client: client.clone(),
            hasher: RandomState::new(),
            recent: Mutex::default(),
        }
    }

    pub(super) async fn get(
        self: &Arc<Self>,
        page: ObjectRef,
        path: &SitePath,
    ) -> Result<Arc<Content>, Fault> {
        if let Some(content) = self.at_hand(page, path) {
            return Ok(content);
        }
        let this = self.clone();
        let path = path.clone();
        let loading = tokio::task::spawn_blocking(move || this.load(page, &path));
        loading.await.map_err(|error| Fault::Disk(error.into()))?
    }

    /// May block on the disk.
    pub(crate) fn load(&self, page: ObjectRef, path: &SitePath) -> Result<Arc<Content>, Fault> {
        if let Some(content) = self.at_hand(page, path) {
            return Ok(content);
        }
        let (entry, bytes) = match self.client.store.scratch.read(page.id, path) {
            Some((entry, bytes)) => (entry, bytes.into()),
            None => self.inflate(page, path)?,
        };
        let content = Arc::new(Content {
            entry,
            bytes,
            tag: OnceLock::new(),
        });
        lock(&self.recent).insert(self.key(page, path), content.clone());
        Ok(content)
    }

    fn inflate(&self, page: ObjectRef, path: &SitePath) -> Result<(Entry, Bytes), Fault> {
        let inflated = Page::unpack(self.client.read_page(page)?.ok_or(Fault::Lost)?)?;
        let (entry, bytes) = inflated.get(path).ok_or(Fault::NotInPage)?;
        let fills_page = inflated.memory() < bytes.len() + bytes.len() / 8;
        if fills_page {
            return Ok((entry.clone(), bytes));
        }
        let scratch = &self.client.store.scratch;
        if !scratch.has_room() {
            self.client.with(|receiver| receiver.want_scratch());
        }
        scratch.keep(page.id, &inflated);
        // A slice would keep the whole page in memory.
        Ok((entry.clone(), Bytes::copy_from_slice(&bytes)))
    }

    fn at_hand(&self, page: ObjectRef, path: &SitePath) -> Option<Arc<Content>> {
        let key = self.key(page, path);
        lock(&self.recent)
            .get(key)
            .filter(|content| content.entry.path == *path)
    }

    fn key(&self, page: ObjectRef, path: &SitePath) -> Key {
        (page.id, self.hasher.hash_one(path))
    }
}
