//! What a mount held at one moment, in few bytes a file.

use std::hash::{DefaultHasher, Hash, Hasher};

/// One file, by the hashes of its path and of its revision.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Seen {
    name: u64,
    revision: u64,
}

#[derive(Clone, Default)]
pub(super) struct Look {
    /// In rising order.
    files: Vec<Seen>,
    /// The sizes of the files together.
    pub(super) bytes: u64,
}

/// How a mount differs from what is on air of it.
pub(super) struct Difference {
    /// How many files are on air.
    pub(super) on_air: usize,
    /// How many files the mount holds.
    pub(super) found: usize,
    /// How many of the files on air the mount lacks.
    pub(super) missing: usize,
    /// The hashed names of the files that are new or have been written again.
    pub(super) written: Vec<u64>,
}

impl Difference {
    /// How many files fewer there are. A renamed file is missing, but does not count here.
    pub(super) fn shortfall(&self) -> usize {
        self.on_air.saturating_sub(self.found)
    }

    /// How many of the mount's files are not on air.
    pub(super) fn added(&self) -> usize {
        (self.found + self.missing).saturating_sub(self.on_air)
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Look {
    /// Takes each file's path, revision and size.
    pub(super) fn of(files: impl Iterator<Item = (impl Hash, impl Hash, u64)>) -> Look {
        let mut look = Look::default();
        for (path, revision, size) in files {
            look.files.push(Seen {
                name: hash(path),
                revision: hash(revision),
            });
            look.bytes = look.bytes.saturating_add(size);
        }
        look.files.sort_unstable();
        look
    }

    /// Adds files of which only the paths are known.
    pub(super) fn add_names(&mut self, paths: impl Iterator<Item = impl Hash>) {
        self.files.extend(paths.map(|path| Seen {
            name: hash(path),
            revision: 0,
        }));
        self.files.sort_unstable();
    }

    pub(super) fn file_count(&self) -> usize {
        self.files.len()
    }

    pub(super) fn since(&self, on_air: &Look) -> Difference {
        let is_missing = |old: &&Seen| {
            let found = self.files.binary_search_by_key(&old.name, |file| file.name);
            found.is_err()
        };
        let written = (self.files.iter()).filter(|file| on_air.files.binary_search(file).is_err());
        Difference {
            on_air: on_air.files.len(),
            found: self.files.len(),
            missing: on_air.files.iter().filter(is_missing).count(),
            written: written.map(|file| file.name).collect(),
        }
    }
}
