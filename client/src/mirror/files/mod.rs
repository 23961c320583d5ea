//! The files in the mirror, and the pieces of those that are not whole yet.

mod pieces;

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use bdisk_daemon::stamp::Stamp;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::directory::{Directory, Place};
use bdisk_protocol::page::Entry;
use bdisk_protocol::{ObjectId, ObjectRef, SitePath};

use super::folder::{Folder, IfMissing};
use super::ledger::{Ledger, Piece};
use super::names::{self, Spellings};
use pieces::{cover, index_in, is_current, pieces_in};

/// When a file must have reached the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Durability {
    /// Whenever the system gets to it. A power cut may leave a file of zeros, which its hash gives away.
    Buffered,
    /// Before the file gets its name, since that replaces its older version.
    Synced,
}

/// A file that the mirror wrote, and that nobody has changed.
struct Written {
    pieces: Vec<Piece>,
    stamp: Stamp,
}

/// A piece of a page that has come, which the mirror lacks.
struct Arrival<'a> {
    path: &'a SitePath,
    piece: Piece,
    content: &'a [u8],
}

/// Which files and drafts the mirror holds. A file that it did not write is never removed.
pub(super) struct Files {
    pub(super) folder: Folder,
    ledger: Ledger,
    /// What the ledger says, until the files have been compared with it.
    unverified: BTreeMap<SitePath, Vec<Piece>>,
    written: BTreeMap<SitePath, Written>,
    /// The pieces in each draft, by offset.
    drafts: BTreeMap<SitePath, BTreeMap<u64, Piece>>,
    spellings: Spellings,
    /// Whether a small file is synced before it replaces another. A large one always is.
    pub(super) durability: Durability,
}

fn pieces_of(written: &BTreeMap<SitePath, Written>) -> impl Iterator<Item = (&SitePath, Piece)> {
    written
        .iter()
        .flat_map(|(path, written)| written.pieces.iter().map(move |&piece| (path, piece)))
}

impl Files {
    pub(super) fn open(path: &Path, state: &StateDir) -> anyhow::Result<Files> {
        let folder = Folder::open(path, state.path())?;
        let (ledger, unverified) = Ledger::open(state, &folder.path)?;
        Ok(Files {
            folder,
            ledger,
            unverified,
            written: BTreeMap::new(),
            drafts: BTreeMap::new(),
            spellings: Spellings::Unknown,
            durability: Durability::Buffered,
        })
    }

    /// Disowns the files that somebody has changed or removed. The first call hashes all of them.
    pub(super) fn verify(&mut self) -> io::Result<()> {
        self.folder.reopen_if_replaced()?;
        self.spellings = Spellings::Unknown;
        self.written
            .retain(|path, written| self.folder.stamp(path) == Some(written.stamp));
        if self.unverified.is_empty() {
            return Ok(());
        }
        for (path, recorded) in std::mem::take(&mut self.unverified) {
            if let Ok(draft) = self.folder.draft(&path, IfMissing::Fail) {
                self.drafts
                    .insert(path.clone(), pieces_in(&draft, &recorded));
            }
            if let Some(written) = self.recognise(&path, &recorded) {
                self.written.insert(path, written);
            }
        }
        for alias in names::aliases(self.written.keys(), &self.folder) {
            self.written.remove(&alias);
        }
        Ok(())
    }

    /// Makes the next [`Files::verify`] hash every file again. Damage need not change a file's size or date.
    pub(super) fn distrust(&mut self) {
        for (path, written) in std::mem::take(&mut self.written) {
            let recorded = self.unverified.entry(path.clone()).or_default();
            recorded.extend(written.pieces);
            recorded.extend(
                self.drafts
                    .get(&path)
                    .into_iter()
                    .flat_map(BTreeMap::values),
            );
        }
    }

    /// The file at `path`, if it consists of `recorded` pieces and nothing else.
    fn recognise(&self, path: &SitePath, recorded: &[Piece]) -> Option<Written> {
        let file = self.folder.read(path).ok()?;
        let about = file.metadata().ok()?;
        let pieces: Vec<Piece> = pieces_in(&file, recorded).into_values().collect();
        if !about.is_file() || !cover(&pieces, about.len()) {
            return None;
        }
        Some(Written {
            pieces,
            stamp: Stamp::of_content(&about),
        })
    }

    /// Removes the files that `directory` does not list, and starts on the large ones that it changes.
    pub(super) fn follow(
        &mut self,
        directory: &Directory,
        on_fault: &mut impl FnMut(Option<&SitePath>, io::Error),
    ) {
        self.remove_unlisted(directory, on_fault);
        self.prune_drafts(directory);
        let outdated: Vec<_> = self.outdated(directory).cloned().collect();
        for path in outdated {
            if let Err(error) = self.reuse(directory, &path) {
                on_fault(Some(&path), error);
            }
        }
        // A draft may be whole with no new page: after a crash, or when a file has only shrunk.
        let drafts: Vec<_> = self.drafts.keys().cloned().collect();
        for path in drafts {
            if let Err(error) = self.publish_if_whole(directory, &path) {
                on_fault(Some(&path), error);
            }
        }
        if let Err(error) = self.tidy() {
            on_fault(None, error);
        }
    }

    fn remove_unlisted(
        &mut self,
        directory: &Directory,
        on_fault: &mut impl FnMut(Option<&SitePath>, io::Error),
    ) {
        self.written.retain(|path, written| {
            if directory.place(path).is_some() {
                return true;
            }
            // A file that somebody has changed is theirs now, so it is only forgotten.
            if self.folder.stamp(path) == Some(written.stamp)
                && let Err(error) = self.folder.remove(path)
            {
                on_fault(Some(path), error);
                // It stays on record, so that the removal is tried again.
                return true;
            }
            false
        });
    }

    /// Forgets the pieces of drafts that `directory` has no use for, and drafts that are gone.
    fn prune_drafts(&mut self, directory: &Directory) {
        self.drafts.retain(|path, pieces| {
            let Some(place) = directory.place(path) else {
                return false;
            };
            pieces.retain(|_, &mut piece| index_in(directory, place, piece).is_some());
            !pieces.is_empty() && self.folder.draft(path, IfMissing::Fail).is_ok()
        });
    }

    /// The written files that are not as `directory` has them.
    fn outdated<'a>(&'a self, directory: &'a Directory) -> impl Iterator<Item = &'a SitePath> {
        self.written
            .keys()
            .filter(|path| !self.has(directory, path))
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.ledger.sync()?;
        self.folder.sync()
    }

    /// The pieces of the whole files, in the order of their paths.
    pub(super) fn pieces(&self) -> impl Iterator<Item = (&SitePath, Piece)> {
        pieces_of(&self.written)
    }

    /// Removes unused drafts, and records that no longer count.
    pub(super) fn tidy(&mut self) -> io::Result<()> {
        let drafts = || {
            self.drafts
                .iter()
                .flat_map(|(path, pieces)| pieces.values().map(move |&piece| (path, piece)))
        };
        let records = || pieces_of(&self.written).chain(drafts());
        if self.ledger.is_due(records().count()) {
            self.ledger
                .rewrite(records())
                .map_err(|error| io::Error::other(format!("{error:#}")))?;
        }
        self.folder.keep_drafts(self.drafts.keys())
    }

    /// How many files of `directory` are missing or old, and the pages that they lack.
    pub(super) fn lacking(&self, directory: &Directory) -> (usize, Vec<ObjectRef>) {
        // Begin as if every file were missing, and then take off what is here. Only that way round
        // works, since the directory does not tell the paths of its files.
        let mut files: usize = 0;
        let mut unwritten_by_page = BTreeMap::new();
        for place in directory.places() {
            files += 1;
            for &page in place.pages() {
                *unwritten_by_page.entry(page).or_insert(0i64) += 1;
            }
        }
        for (path, written) in &self.written {
            if let Some(place) = directory.place(path)
                && is_current(directory, place, &written.pieces)
            {
                files = files.saturating_sub(1);
                for &page in place.pages() {
                    *unwritten_by_page.entry(page).or_default() -= 1;
                }
            }
        }
        for (path, pieces) in &self.drafts {
            let Some(place) = directory.place(path) else {
                continue;
            };
            for &piece in pieces.values() {
                if let Some(index) = index_in(directory, place, piece) {
                    *unwritten_by_page.entry(place.pages()[index]).or_default() -= 1;
                }
            }
        }
        let pages = unwritten_by_page
            .into_iter()
            .filter(|&(_, unwritten)| unwritten > 0)
            .filter_map(|(page, _)| directory.page(page));
        (files, pages.collect())
    }

    /// The files that are known to be missing or old. A path is known only once one of its pages has come.
    pub(super) fn unfinished<'a>(
        &'a self,
        directory: &'a Directory,
    ) -> impl Iterator<Item = &'a SitePath> {
        let not_begun = self
            .outdated(directory)
            .filter(|path| !self.drafts.contains_key(path));
        self.drafts.keys().chain(not_begun)
    }

    /// Writes the entries of a page that the mirror lacks, and gives how many files that finished.
    pub(super) fn add<'a>(
        &mut self,
        directory: &Directory,
        page: ObjectId,
        entries: impl Iterator<Item = (&'a Entry, &'a [u8])>,
        on_fault: &mut impl FnMut(Option<&SitePath>, io::Error),
    ) -> usize {
        let mut arrivals = Vec::new();
        for (entry, content) in entries {
            let path = &entry.path;
            if self.has(directory, path) {
                continue;
            }
            let piece = Piece {
                offset: entry.offset,
                len: entry.len,
                modified: entry.modified,
                page,
                hash: ObjectId::of(content),
            };
            if let Some(place) = directory.place(path)
                && index_in(directory, place, piece).is_some()
            {
                arrivals.push(Arrival {
                    path,
                    piece,
                    content,
                });
            }
        }
        arrivals.dedup_by_key(|arrival| arrival.path);
        // The records go first, so that a crash leaves no file that the mirror would not know as its own.
        let records = arrivals.iter().map(|arrival| (arrival.path, arrival.piece));
        if let Err(error) = self.ledger.append(records) {
            on_fault(None, error);
            return 0;
        }
        let mut finished = 0;
        for arrival in arrivals {
            match self.add_piece(directory, &arrival) {
                Ok(true) => finished += 1,
                Ok(false) => {}
                Err(error) => on_fault(Some(arrival.path), error),
            }
        }
        finished
    }

    /// Writes one piece, and says whether that finished its file.
    fn add_piece(&mut self, directory: &Directory, arrival: &Arrival<'_>) -> io::Result<bool> {
        let &Arrival {
            path,
            piece,
            content,
        } = arrival;
        // A file stays untouched if only a neighbour in its page was edited.
        if let Some(Place::Whole(_)) = directory.place(path)
            && let Some(Written { pieces, stamp }) = self.written.get_mut(path)
            && matches!(pieces[..], [old] if old.hash == piece.hash)
            && self.folder.stamp(path) == Some(*stamp)
        {
            pieces[0] = piece;
            return Ok(true);
        }
        self.write(path, piece, content)?;
        self.publish_if_whole(directory, path)
    }

    /// Whether the mirror holds the file at `path` as `directory` has it.
    fn has(&self, directory: &Directory, path: &SitePath) -> bool {
        let known = self.written.get(path).zip(directory.place(path));
        known.is_some_and(|(written, place)| is_current(directory, place, &written.pieces))
    }

    /// Copies the unchanged pieces of a written file into the draft of its version in `directory`.
    fn reuse(&mut self, directory: &Directory, path: &SitePath) -> io::Result<()> {
        let Some((written, place)) = self.written.get(path).zip(directory.place(path)) else {
            return Ok(());
        };
        let draft = self.drafts.get(path);
        let mut pieces = written.pieces.clone();
        pieces.retain(|&piece| {
            index_in(directory, place, piece).is_some()
                && draft.is_none_or(|draft| !draft.contains_key(&piece.offset))
        });
        if pieces.is_empty() {
            return Ok(());
        }
        // Whatever cannot be read from the old file comes by air.
        let Ok(old) = self.folder.read(path) else {
            return Ok(());
        };
        for piece in pieces {
            if let Some(content) = piece.read(&old) {
                self.write(path, piece, &content)?;
            }
        }
        Ok(())
    }

    /// Writes a piece into the draft of `path`.
    fn write(&mut self, path: &SitePath, piece: Piece, content: &[u8]) -> io::Result<()> {
        let draft = if self.drafts.contains_key(path)
            && let Ok(draft) = self.folder.draft(path, IfMissing::Fail)
        {
            draft
        } else {
            // A draft that somebody has removed takes its pieces with it.
            self.drafts.remove(path);
            self.folder.draft(path, IfMissing::Create)?
        };
        draft.write_all_at(content, piece.offset)?;
        self.drafts
            .entry(path.clone())
            .or_default()
            .insert(piece.offset, piece);
        Ok(())
    }

    /// Puts the draft of `path` in its place if it has every piece, and says whether it had.
    fn publish_if_whole(&mut self, directory: &Directory, path: &SitePath) -> io::Result<bool> {
        let pieces: Vec<Piece> = match (self.drafts.get(path), directory.place(path)) {
            (Some(pieces), Some(place)) if pieces.len() == place.pages().len() => {
                pieces.values().copied().collect()
            }
            _ => return Ok(false),
        };
        let draft = self.folder.draft(path, IfMissing::Fail)?;
        draft.set_len(pieces.iter().map(|piece| u64::from(piece.len)).sum())?;
        if let Some(date) = UNIX_EPOCH.checked_add(Duration::from_secs(pieces[0].modified)) {
            // A date that the file system cannot hold is no reason to go without the file.
            let _ = draft.set_modified(date);
        }
        // A power cut must not cost both versions of a large file: its unchanged pieces are in no
        // export of changes, and may take days to air.
        let is_precious = pieces.len() > 1 || self.durability == Durability::Synced;
        if is_precious && self.written.contains_key(path) {
            draft.sync_data()?;
            self.ledger.sync()?;
        }
        self.spellings.claim(path, &self.folder, &self.written)?;
        self.folder
            .publish(path)
            .map_err(|error| names::blame(error, path, &self.spellings))?;
        self.drafts.remove(path);
        self.written.insert(
            path.clone(),
            Written {
                pieces,
                stamp: Stamp::of_content(&draft.metadata()?),
            },
        );
        Ok(true)
    }
}
