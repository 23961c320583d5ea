//! The files in the mirror, and the pieces of those that are not whole yet.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use bdisk_daemon::stamp::Stamp;
use bdisk_daemon::state::StateDir;
use bdisk_protocol::directory::{Directory, Place};
use bdisk_protocol::page::Entry;
use bdisk_protocol::{ObjectId, ObjectRef, SitePath};

use super::folder::Folder;
use super::ledger::{Ledger, Piece};
use super::names::{self, Spellings};
use crate::store::Durability;

/// A file that the mirror wrote, and that nobody has changed.
struct Written {
    pieces: Vec<Piece>,
    stamp: Stamp,
}

pub(super) struct Files {
    pub(super) folder: Folder,
    ledger: Ledger,
    /// What the ledger says, until the files have been compared with it.
    unverified: BTreeMap<SitePath, Vec<Piece>>,
    written: BTreeMap<SitePath, Written>,
    /// The pieces in each draft, by offset.
    drafts: BTreeMap<SitePath, BTreeMap<u64, Piece>>,
    spellings: Spellings,
    /// For a small file that replaces another.
    pub(super) durability: Durability,
}

/// Which of the file's pages the piece is, if the directory has it just so.
fn index_in(directory: &Directory, place: &Place, piece: Piece) -> Option<usize> {
    let index = match *place {
        Place::Whole(_) => (piece.offset == 0).then_some(0)?,
        Place::Pieces {
            size, piece_size, ..
        } => {
            let piece_size = u64::from(piece_size);
            let fits = piece.offset.is_multiple_of(piece_size)
                && size.checked_sub(piece.offset)?.min(piece_size) == u64::from(piece.len);
            usize::try_from(piece.offset / piece_size)
                .ok()
                .filter(|_| fits)?
        }
    };
    (directory.page(*place.pages().get(index)?)?.id == piece.page).then_some(index)
}

fn is_current(directory: &Directory, place: &Place, pieces: &[Piece]) -> bool {
    pieces.len() == place.pages().len()
        && pieces
            .iter()
            .all(|&piece| index_in(directory, place, piece).is_some())
}

/// The newest of the `recorded` pieces that `file` holds, by offset.
fn pieces_in(file: &File, recorded: &[Piece]) -> BTreeMap<u64, Piece> {
    let mut found = BTreeMap::new();
    for &piece in recorded.iter().rev() {
        if !found.contains_key(&piece.offset) && piece.read(file).is_some() {
            found.insert(piece.offset, piece);
        }
    }
    found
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
        for (path, recorded) in std::mem::take(&mut self.unverified) {
            if let Ok(draft) = self.folder.draft(&path, false) {
                self.drafts
                    .insert(path.clone(), pieces_in(&draft, &recorded));
            }
            let Ok((about, file)) = self
                .folder
                .read(&path)
                .and_then(|file| Ok((file.metadata()?, file)))
            else {
                continue;
            };
            let pieces: Vec<Piece> = pieces_in(&file, &recorded).into_values().collect();
            let end = pieces.iter().try_fold(0, |end, piece| {
                (piece.offset == end).then(|| end + u64::from(piece.len))
            });
            if about.is_file() && !pieces.is_empty() && end == Some(about.len()) {
                self.written.insert(
                    path,
                    Written {
                        pieces,
                        stamp: Stamp::of_content(&about),
                    },
                );
            }
        }
        Ok(())
    }

    /// Removes the files that `directory` does not list, and starts on the large ones that it changes.
    pub(super) fn follow(
        &mut self,
        directory: &Directory,
        on_fault: &mut impl FnMut(Option<&SitePath>, io::Error),
    ) {
        self.written.retain(|path, written| {
            let is_gone = directory.place(path).is_none();
            let removed = (is_gone && self.folder.stamp(path) == Some(written.stamp))
                .then(|| self.folder.remove(path));
            removed
                .and_then(Result::err)
                .map(|error| on_fault(Some(path), error))
                .is_some()
                || !is_gone
        });
        self.drafts.retain(|path, pieces| {
            let place = directory
                .place(path)
                .filter(|_| self.folder.draft(path, false).is_ok());
            pieces.retain(|_, &mut piece| {
                place.is_some_and(|place| index_in(directory, place, piece).is_some())
            });
            !pieces.is_empty()
        });
        let changed = self.written.iter().filter_map(|(path, written)| {
            let place = directory
                .place(path)
                .filter(|place| !is_current(directory, place, &written.pieces))?;
            let unchanged = written
                .pieces
                .iter()
                .copied()
                .filter(|&piece| index_in(directory, place, piece).is_some());
            Some((path.clone(), unchanged.collect::<Vec<_>>()))
        });
        for (path, unchanged) in changed.collect::<Vec<_>>() {
            self.reuse(&path, unchanged)
                .unwrap_or_else(|error| on_fault(Some(&path), error));
        }
        for path in self.drafts.keys().cloned().collect::<Vec<_>>() {
            self.publish_if_whole(directory, &path)
                .map(drop)
                .unwrap_or_else(|error| on_fault(Some(&path), error));
        }
        self.tidy().unwrap_or_else(|error| on_fault(None, error));
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.ledger.sync()?;
        self.folder.sync()
    }

    /// Of the whole files, in the order of their paths.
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
        let (mut files, mut unwritten) = (0, BTreeMap::new());
        for place in directory.places() {
            files += 1;
            place
                .pages()
                .iter()
                .for_each(|&page| *unwritten.entry(page).or_insert(0i64) += 1);
        }
        for (path, written) in &self.written {
            if let Some(place) = directory
                .place(path)
                .filter(|place| is_current(directory, place, &written.pieces))
            {
                files -= usize::from(files > 0);
                place
                    .pages()
                    .iter()
                    .for_each(|&page| *unwritten.entry(page).or_default() -= 1);
            }
        }
        for (place, pieces) in self
            .drafts
            .iter()
            .filter_map(|(path, pieces)| Some((directory.place(path)?, pieces)))
        {
            for index in pieces
                .values()
                .filter_map(|&piece| index_in(directory, place, piece))
            {
                *unwritten.entry(place.pages()[index]).or_default() -= 1;
            }
        }
        let pages = unwritten.into_iter().filter(|&(_, lacking)| lacking > 0);
        (
            files,
            pages.filter_map(|(page, _)| directory.page(page)).collect(),
        )
    }

    /// The files that are known to be missing or old. A path is known only once one of its pages has come.
    pub(super) fn unfinished<'a>(
        &'a self,
        directory: &'a Directory,
    ) -> impl Iterator<Item = &'a SitePath> {
        let is_old =
            |path: &&SitePath| !self.drafts.contains_key(path) && !self.has(directory, path);
        self.drafts.keys().chain(self.written.keys().filter(is_old))
    }

    /// Writes the entries of a page that the mirror lacks, and gives how many files that finished.
    pub(super) fn add<'a>(
        &mut self,
        directory: &Directory,
        page: ObjectId,
        entries: impl Iterator<Item = (&'a Entry, &'a [u8])>,
        on_fault: &mut impl FnMut(Option<&SitePath>, io::Error),
    ) -> usize {
        let wanted = entries
            .filter(|(entry, _)| !self.has(directory, &entry.path))
            .filter_map(|(entry, content)| {
                let piece = Piece {
                    offset: entry.offset,
                    len: entry.len,
                    modified: entry.modified,
                    page,
                    hash: ObjectId::of(content),
                };
                index_in(directory, directory.place(&entry.path)?, piece)
                    .map(|_| (&entry.path, piece, content))
            });
        let mut wanted: Vec<_> = wanted.collect();
        wanted.dedup_by_key(|&mut (path, ..)| path);
        if let Err(error) = self
            .ledger
            .append(wanted.iter().map(|&(path, piece, _)| (path, piece)))
        {
            on_fault(None, error);
            return 0;
        }
        let mut add = |(path, piece, content): (&SitePath, Piece, &[u8])| {
            // A file whose neighbour in the page was edited stays untouched.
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
        };
        wanted
            .into_iter()
            .filter(|&entry| {
                add(entry).unwrap_or_else(|error| {
                    on_fault(Some(entry.0), error);
                    false
                })
            })
            .count()
    }

    fn has(&self, directory: &Directory, path: &SitePath) -> bool {
        let known = self.written.get(path).zip(directory.place(path));
        known.is_some_and(|(written, place)| is_current(directory, place, &written.pieces))
    }

    /// Copies pieces of a file's old version into the draft of its new one.
    fn reuse(&mut self, path: &SitePath, mut pieces: Vec<Piece>) -> io::Result<()> {
        pieces.retain(|piece| {
            self.drafts
                .get(path)
                .is_none_or(|draft| !draft.contains_key(&piece.offset))
        });
        let Some(old) = pieces.first().and_then(|_| self.folder.read(path).ok()) else {
            return Ok(());
        };
        pieces
            .into_iter()
            .filter_map(|piece| Some((piece, piece.read(&old)?)))
            .try_for_each(|(piece, content)| self.write(path, piece, &content))
    }

    fn write(&mut self, path: &SitePath, piece: Piece, content: &[u8]) -> io::Result<()> {
        // A draft that somebody has removed takes its pieces with it.
        let draft = match self
            .drafts
            .contains_key(path)
            .then(|| self.folder.draft(path, false))
        {
            Some(Ok(draft)) => draft,
            _ => {
                self.drafts.remove(path);
                self.folder.draft(path, true)?
            }
        };
        draft.write_all_at(content, piece.offset)?;
        self.drafts
            .entry(path.clone())
            .or_default()
            .insert(piece.offset, piece);
        Ok(())
    }

    fn publish_if_whole(&mut self, directory: &Directory, path: &SitePath) -> io::Result<bool> {
        let Some(pieces) = self.drafts.get(path).filter(|pieces| {
            directory
                .place(path)
                .is_some_and(|place| place.pages().len() == pieces.len())
        }) else {
            return Ok(false);
        };
        let (pieces, draft): (Vec<Piece>, _) = (
            pieces.values().copied().collect(),
            self.folder.draft(path, false)?,
        );
        draft.set_len(pieces.iter().map(|piece| u64::from(piece.len)).sum())?;
        // A date that the file system cannot hold is no reason to go without the file.
        let _ = UNIX_EPOCH
            .checked_add(Duration::from_secs(pieces[0].modified))
            .map(|date| draft.set_modified(date));
        // The unchanged pieces of a large file are on no stick of changes, and may take days to air.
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
