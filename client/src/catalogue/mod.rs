//! The names and titles that the server airs, kept in `catalogue/` as they were aired.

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

pub(crate) use folder::Entry;

/// The parts' words stay in memory up to this much. Those of the others go into files beside them.
const MOST_WORDS_IN_MEMORY: usize = 4 << 20;
const MOST_NEWS: usize = 200;

/// What is worked out from a part, once in each run.
struct Summary {
    /// `None` if they are in a file.
    words: Option<Vec<u8>>,
    /// The least and the greatest name, and all the files but redirects as one.
    names: (Vec<u8>, Vec<u8>),
    whole: Entry,
    news: Vec<Row>,
}

struct Part {
    object: ObjectRef,
    summary: OnceLock<Summary>,
}

#[derive(Default)]
struct Held {
    /// In the order of their coming. Those of earlier catalogues stay until the newest is whole.
    parts: Vec<Arc<Part>>,
    listed: HashSet<ObjectRef>,
    damaged: Vec<ObjectRef>,
}

pub(crate) struct Catalogue {
    folder: PathBuf,
    held: Mutex<Held>,
    /// Held while parts are summed up.
    summing: Mutex<()>,
}

impl Catalogue {
    pub(crate) fn open(state: &StateDir) -> anyhow::Result<Catalogue> {
        let (folder, mut held) = (state.make_folder("catalogue")?, Held::default());
        for entry in fs::read_dir(&folder)?.flatten() {
            let len = entry.metadata().map_or(0, |about| about.len());
            let id = entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok());
            match id.filter(|_| {
                len <= MAX_OBJECT_LEN as u64 && held.parts.len() < 2 * MAX_CATALOGUE_PARTS
            }) {
                Some(id) => held.parts.push(Part::new(ObjectRef {
                    id,
                    len: len as u32,
                })),
                None => drop(fs::remove_file(entry.path())),
            }
        }
        Ok(Catalogue {
            folder,
            held: Mutex::new(held),
            summing: Mutex::default(),
        })
    }

    pub(crate) fn held(&self) -> HashSet<ObjectRef> {
        lock(&self.held)
            .parts
            .iter()
            .map(|part| part.object)
            .collect()
    }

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

    /// Takes the parts that the newest root lists. Gives those that are held no more.
    pub(crate) fn follow(&self, listed: &[ObjectRef]) -> Vec<ObjectRef> {
        let held = &mut *lock(&self.held);
        held.listed = listed.iter().copied().collect();
        let current = held
            .parts
            .iter()
            .filter(|part| held.listed.contains(&part.object))
            .count();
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
        gone.retain(|&object| held.parts.iter().all(|part| part.object != object));
        for &object in gone
            .iter()
            .filter(|object| held.parts.iter().all(|part| part.object.id != object.id))
        {
            let _ = [self.path(object), self.words_path(object)].map(fs::remove_file);
        }
        gone
    }

    /// How many of the newest catalogue's parts are held, and how many it has.
    pub(crate) fn progress(&self) -> (usize, usize) {
        let held = lock(&self.held);
        (
            held.parts
                .iter()
                .filter(|part| held.listed.contains(&part.object))
                .count(),
            held.listed.len(),
        )
    }

    pub(crate) fn is_complete(&self) -> bool {
        let (held, listed) = self.progress();
        held == listed && listed > 0
    }

    /// The newest first.
    pub(crate) fn news(&self) -> Vec<Row> {
        let (parts, mut seen) = (self.parts(), HashSet::new());
        let all = parts.iter().flat_map(|part| &part.summary().news);
        let mut news: Vec<_> = all.filter(|row| seen.insert(&row.name)).collect();
        news.sort_by_key(|row| std::cmp::Reverse(row.news.map(|news| news.time)));
        news.into_iter().take(MOST_NEWS).cloned().collect()
    }

    /// The rows with these names, in any order.
    pub(crate) fn find(&self, names: &[Vec<u8>]) -> Vec<Row> {
        let mut found: Vec<Row> = Vec::new();
        for part in self.parts() {
            let (least, greatest) = &part.summary().names;
            if names.iter().any(|name| (least..=greatest).contains(&name)) {
                let mut rows = self.rows(&part, |_| true);
                rows.retain(|row| {
                    names.contains(&row.name) && found.iter().all(|known| known.name != row.name)
                });
                found.append(&mut rows);
            }
        }
        found
    }

    /// Sums up what is new, so that no reader waits for that.
    pub(crate) fn prepare(&self) {
        self.parts();
    }

    /// Each with its summary; the newest catalogue's first.
    fn parts(&self) -> Vec<Arc<Part>> {
        let _alone = lock(&self.summing);
        let mut parts = {
            let held = lock(&self.held);
            let mut parts = held.parts.clone();
            parts.sort_by_key(|part| (!held.listed.contains(&part.object), part.object));
            parts
        };
        let in_memory = parts
            .iter()
            .filter_map(|part| part.summary.get()?.words.as_ref());
        let mut room = MOST_WORDS_IN_MEMORY.saturating_sub(in_memory.map(Vec::len).sum());
        for part in &parts {
            part.summary.get_or_init(|| self.sum_up(part, &mut room));
        }
        parts.sort_by_cached_key(|part| {
            (
                !lock(&self.held).listed.contains(&part.object),
                part.summary().names.0.clone(),
            )
        });
        parts
    }

    fn sum_up(&self, part: &Part, room: &mut usize) -> Summary {
        let rows = self.rows(part, |_| true);
        let (names, words) = (|| rows.iter().map(|row| &row.name), words::lines(&rows));
        let left = room.checked_sub(words.len()).inspect(|&left| *room = left);
        // Without the file they are worked out at each search.
        if left.is_none() && fs::write(self.words_path(part.object), &words).is_err() {
            let _ = fs::remove_file(self.words_path(part.object));
        }
        let files = rows.iter().filter(|row| row.kind != Kind::Redirect);
        Summary {
            words: left.map(|_| words),
            names: (
                names().min().cloned().unwrap_or_default(),
                names().max().cloned().unwrap_or_default(),
            ),
            whole: files.fold(Entry::default(), |sum, row| sum.with(&Entry::of(row))),
            news: rows
                .iter()
                .filter(|row| row.news.is_some())
                .take(MOST_NEWS)
                .cloned()
                .collect(),
        }
    }

    fn words<'a>(&self, part: &'a Part) -> Cow<'a, [u8]> {
        let stored = || {
            fs::read(self.words_path(part.object))
                .unwrap_or_else(|_| words::lines(&self.rows(part, |_| true)))
        };
        (part.summary().words.as_deref()).map_or_else(|| stored().into(), Cow::from)
    }

    /// A part that is damaged has none, and is received again.
    fn rows(&self, part: &Part, wanted: impl Fn(usize) -> bool) -> Vec<Row> {
        let (object, mut bytes) = (
            part.object,
            Vec::with_capacity(part.object.len as usize + 1),
        );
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
