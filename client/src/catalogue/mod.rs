//! The names and titles that the server airs, kept in `catalogue/` as they were aired.
//!
//! The catalogue is a list of *rows*, one for each file, which is cut by name into *parts*.

mod folder;
mod search;
mod words;

use std::borrow::Cow;
use std::collections::HashSet;
use std::fs;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use bdisk_daemon::runtime::lock;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::ObjectRef;
use bdisk_protocol::catalogue::{self, Kind, Row};
use bdisk_protocol::limits::{MAX_CATALOGUE_PARTS, MAX_OBJECT_LEN};

pub(crate) use folder::{Entry, Listed};

/// The parts' words stay in memory up to this much. The words of further parts go into files.
const MAX_WORDS_IN_MEMORY: usize = 4 << 20;
const MAX_NEWS: usize = 200;

/// What is worked out from a part, once in each run.
struct Summary {
    words: Words,
    /// The name that sorts first in the part.
    first_name: Vec<u8>,
    /// The name that sorts last in the part.
    last_name: Vec<u8>,
    /// The count, size and date of all the part's files together, redirects left out.
    total: Entry,
    /// The rows of documents that were added or changed lately.
    news: Vec<Row>,
}

/// Where a part's lines of words are, which a search scans.
enum Words {
    InMemory(Vec<u8>),
    /// In a file beside the part. If that cannot be read, each search works them out again.
    OnDisk,
}

/// A part that is on disk.
struct Part {
    object: ObjectRef,
    summary: OnceLock<Summary>,
}

#[derive(Default)]
struct Held {
    /// The parts on disk, in the order of their coming. An earlier catalogue's parts stay until the
    /// newest catalogue is whole.
    parts: Vec<Arc<Part>>,
    /// The parts that the newest root lists, held or not.
    listed: HashSet<ObjectRef>,
    /// Parts that could not be written or read, which the receiver has yet to be told of.
    damaged: Vec<ObjectRef>,
}

impl Held {
    /// How many of the newest catalogue's parts are on disk.
    fn count_current(&self) -> usize {
        let is_listed = |part: &&Arc<Part>| self.listed.contains(&part.object);
        self.parts.iter().filter(is_listed).count()
    }
}

/// The parts of the catalogue that have arrived. They can be searched and listed before all have.
pub(crate) struct Catalogue {
    folder: PathBuf,
    held: Mutex<Held>,
    /// Locked while summaries are made, so that two threads do not both spend the memory for words.
    summing: Mutex<()>,
}

impl Catalogue {
    /// Takes up the parts of the last run, and removes everything else in their folder.
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<Catalogue> {
        let folder = state.make_folder("catalogue")?;
        let mut held = Held::default();
        for entry in fs::read_dir(&folder)?.flatten() {
            let len = entry.metadata().map_or(0, |about| about.len());
            let id = entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok());
            let fits = len <= MAX_OBJECT_LEN as u64 && held.parts.len() < 2 * MAX_CATALOGUE_PARTS;
            match id {
                Some(id) if fits => held.parts.push(Part::new(ObjectRef {
                    id,
                    len: len as u32,
                })),
                _ => drop(fs::remove_file(entry.path())),
            }
        }
        Ok(Catalogue {
            folder,
            held: Mutex::new(held),
            summing: Mutex::default(),
        })
    }

    /// The parts on disk, of the newest catalogue and of earlier ones.
    pub(crate) fn held(&self) -> HashSet<ObjectRef> {
        lock(&self.held)
            .parts
            .iter()
            .map(|part| part.object)
            .collect()
    }

    /// Stores a part that has arrived.
    pub(crate) fn add(&self, object: ObjectRef, bytes: &[u8]) -> io::Result<()> {
        let written = fs::write(self.path(object), bytes);
        let mut held = lock(&self.held);
        held.parts.retain(|part| part.object.id != object.id);
        match written {
            Ok(()) => held.parts.push(Part::new(object)),
            Err(_) => held.damaged.push(object),
        }
        written
    }

    /// Notes which parts the newest root lists, and removes parts that are obsolete or damaged. Gives
    /// the parts that were removed.
    pub(crate) fn follow(&self, listed: &[ObjectRef]) -> Vec<ObjectRef> {
        let held = &mut *lock(&self.held);
        held.listed = listed.iter().copied().collect();
        let current = held.count_current();
        // Older parts stand in for missing ones, but only so many of them, and the oldest go first.
        let spared = if current == held.listed.len() {
            0
        } else {
            2 * held.listed.len()
        };
        let surplus = (held.parts.len() - current).saturating_sub(spared);
        let obsolete = held
            .parts
            .extract_if(.., |part| !held.listed.contains(&part.object));
        let mut gone: Vec<_> = obsolete.take(surplus).map(|part| part.object).collect();
        gone.append(&mut held.damaged);
        // A part that was damaged may have come again since.
        gone.retain(|&object| held.parts.iter().all(|part| part.object != object));
        for &object in &gone {
            // Files are named by the hash alone, which a part that was cut short shares with its repair.
            if held.parts.iter().all(|part| part.object.id != object.id) {
                let _ = fs::remove_file(self.path(object));
                let _ = fs::remove_file(self.words_path(object));
            }
        }
        gone
    }

    /// How many of the newest catalogue's parts are held, and how many it has.
    pub(crate) fn progress(&self) -> (usize, usize) {
        let held = lock(&self.held);
        (held.count_current(), held.listed.len())
    }

    pub(crate) fn is_complete(&self) -> bool {
        let (held, listed) = self.progress();
        held == listed && listed > 0
    }

    /// The documents that were added or changed lately, the newest first.
    pub(crate) fn news(&self) -> Vec<Row> {
        let parts = self.parts();
        let mut seen = HashSet::new();
        let all = parts.iter().flat_map(|part| &part.summary().news);
        let mut news: Vec<_> = all.filter(|row| seen.insert(&row.name)).collect();
        news.sort_by_key(|row| std::cmp::Reverse(row.news.map(|news| news.time)));
        news.into_iter().take(MAX_NEWS).cloned().collect()
    }

    /// The rows with these names, in any order.
    pub(crate) fn find(&self, names: &[Vec<u8>]) -> Vec<Row> {
        let mut found: Vec<Row> = Vec::new();
        for part in self.parts() {
            let summary = part.summary();
            let covered = &summary.first_name..=&summary.last_name;
            if names.iter().any(|name| covered.contains(&name)) {
                let mut rows = self.rows(&part, |_| true);
                rows.retain(|row| {
                    names.contains(&row.name) && found.iter().all(|known| known.name != row.name)
                });
                found.append(&mut rows);
            }
        }
        found
    }

    /// Makes the summaries of new parts, so that no reader has to wait for that.
    pub(crate) fn prepare(&self) {
        self.parts();
    }

    /// The parts on disk, each with its summary made. The newest catalogue's come first, by name.
    fn parts(&self) -> Vec<Arc<Part>> {
        let _alone = lock(&self.summing);
        let mut parts = {
            let held = lock(&self.held);
            let mut parts = held.parts.clone();
            // The newest catalogue has the first claim on the memory for words.
            parts.sort_by_key(|part| (!held.listed.contains(&part.object), part.object));
            parts
        };
        let mut room = MAX_WORDS_IN_MEMORY;
        for summary in parts.iter().filter_map(|part| part.summary.get()) {
            if let Words::InMemory(words) = &summary.words {
                room = room.saturating_sub(words.len());
            }
        }
        for part in &parts {
            part.summary.get_or_init(|| self.sum_up(part, &mut room));
        }
        parts.sort_by_cached_key(|part| {
            (
                !lock(&self.held).listed.contains(&part.object),
                part.summary().first_name.clone(),
            )
        });
        parts
    }

    /// Makes a part's summary. If its words stay in memory, their size is taken off `room`.
    fn sum_up(&self, part: &Part, room: &mut usize) -> Summary {
        let rows = self.rows(part, |_| true);
        let lines = words::lines(&rows);
        let words = if lines.len() <= *room {
            *room -= lines.len();
            Words::InMemory(lines)
        } else {
            let path = self.words_path(part.object);
            if fs::write(&path, &lines).is_err() {
                // A file that is cut short would hide rows from every search.
                let _ = fs::remove_file(&path);
            }
            Words::OnDisk
        };
        let names = rows.iter().map(|row| &row.name);
        let files = rows.iter().filter(|row| row.kind != Kind::Redirect);
        Summary {
            words,
            first_name: names.clone().min().cloned().unwrap_or_default(),
            last_name: names.max().cloned().unwrap_or_default(),
            total: files.fold(Entry::default(), |sum, row| sum.with(&Entry::of(row))),
            news: rows
                .iter()
                .filter(|row| row.news.is_some())
                .take(MAX_NEWS)
                .cloned()
                .collect(),
        }
    }

    fn words<'a>(&self, part: &'a Part) -> Cow<'a, [u8]> {
        match &part.summary().words {
            Words::InMemory(lines) => lines.into(),
            Words::OnDisk => fs::read(self.words_path(part.object))
                .unwrap_or_else(|_| words::lines(&self.rows(part, |_| true)))
                .into(),
        }
    }

    /// The rows of a part whose indexes are `wanted`. A damaged part has none, and is received again.
    fn rows(&self, part: &Part, wanted: impl Fn(usize) -> bool) -> Vec<Row> {
        let object = part.object;
        let mut bytes = Vec::with_capacity(object.len as usize + 1);
        let read = fs::File::open(self.path(object))
            .and_then(|file| file.take(u64::from(object.len) + 1).read_to_end(&mut bytes));
        if read.is_err() || ObjectRef::of(&bytes) != object {
            let held = &mut *lock(&self.held);
            let removed = held
                .parts
                .extract_if(.., |other| std::ptr::eq(&**other, part));
            held.damaged.extend(removed.map(|part| part.object));
            return Vec::new();
        }
        catalogue::unpack(bytes, wanted).unwrap_or_default()
    }

    fn path(&self, part: ObjectRef) -> PathBuf {
        self.folder.join(part.id.to_string())
    }

    fn words_path(&self, part: ObjectRef) -> PathBuf {
        self.path(part).with_extension("words")
    }
}

impl Part {
    fn new(object: ObjectRef) -> Arc<Part> {
        Arc::new(Part {
            object,
            summary: OnceLock::new(),
        })
    }

    fn summary(&self) -> &Summary {
        self.summary.get().expect("`Catalogue::parts` has made it")
    }
}

#[cfg(test)]
mod tests;
