//! Comparing the pieces that the mirror has written with a directory, and with the files on disk.

use std::collections::BTreeMap;
use std::fs::File;

use bdisk_protocol::directory::{Directory, Place};

use crate::mirror::ledger::Piece;

/// Which of a file's pages holds `piece`, if the file at `place` in `directory` still has that piece.
pub(super) fn index_in(directory: &Directory, place: &Place, piece: Piece) -> Option<usize> {
    let index = match *place {
        Place::Whole(_) if piece.offset == 0 => 0,
        Place::Whole(_) => return None,
        Place::Pieces {
            size, piece_size, ..
        } => {
            let piece_size = u64::from(piece_size);
            let expected_len = size.checked_sub(piece.offset)?.min(piece_size);
            if !piece.offset.is_multiple_of(piece_size) || u64::from(piece.len) != expected_len {
                return None;
            }
            usize::try_from(piece.offset / piece_size).ok()?
        }
    };
    let page = directory.page(*place.pages().get(index)?)?;
    if page.id == piece.page {
        Some(index)
    } else {
        None
    }
}

/// Whether `pieces` are all of the file at `place` in `directory`.
pub(super) fn is_current(directory: &Directory, place: &Place, pieces: &[Piece]) -> bool {
    pieces.len() == place.pages().len()
        && pieces
            .iter()
            .all(|&piece| index_in(directory, place, piece).is_some())
}

/// The newest of the `recorded` pieces that `file` holds, by offset.
pub(super) fn pieces_in(file: &File, recorded: &[Piece]) -> BTreeMap<u64, Piece> {
    let mut found = BTreeMap::new();
    for &piece in recorded.iter().rev() {
        if !found.contains_key(&piece.offset) && piece.read(file).is_some() {
            found.insert(piece.offset, piece);
        }
    }
    found
}

/// Whether `pieces`, in order, make up a file of `len` bytes with no gap.
pub(super) fn cover(pieces: &[Piece], len: u64) -> bool {
    let mut end = 0;
    for piece in pieces {
        if piece.offset != end {
            return false;
        }
        end += u64::from(piece.len);
    }
    !pieces.is_empty() && end == len
}
