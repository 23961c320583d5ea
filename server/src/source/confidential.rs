//! The signing key and the secret, which no link, copy or backup may put on air.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use bdisk_daemon::secret;
use memchr::memmem;

/// A shorter passphrase may stand in a text by chance, so it counts only as a whole file.
const LEAST_SEARCHED_LEN: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct Confidential {
    files: Vec<PathBuf>,
    /// What those files have held since the start.
    texts: Vec<Vec<u8>>,
    /// The hashes of those files as they were stored.
    hashes: Vec<[u8; 32]>,
}

impl Confidential {
    pub(crate) fn new(files: Vec<PathBuf>) -> Confidential {
        let mut confidential = Confidential {
            files,
            ..Confidential::default()
        };
        confidential.read_files();
        confidential
    }

    /// Adds what the files hold now: the next secret may be put in place long before a restart.
    pub(crate) fn read_files(&mut self) {
        // A pipe can be read only once, and is given to `add` instead.
        for file in self.files.clone().iter().filter(|file| file.is_file()) {
            let mut stored = Vec::new();
            if File::open(file)
                .and_then(|file| file.take(secret::MAX_LEN).read_to_end(&mut stored))
                .is_err()
            {
                continue;
            }
            let text = secret::without_editor_marks(stored.clone());
            // A key's file starts with a line that names its format.
            let line_end = memchr::memchr(b'\n', &text).filter(|_| text.starts_with(b"bdisk key "));
            self.add(text[line_end.unwrap_or(0)..].trim_ascii());
            self.add(&stored);
            let hash = *blake3::hash(&stored).as_bytes();
            if !text.is_empty() && !self.hashes.contains(&hash) {
                self.hashes.push(hash);
            }
        }
    }

    pub(crate) fn add(&mut self, text: &[u8]) {
        let text = text.trim_ascii();
        if !text.is_empty() && !self.texts.iter().any(|known| known == text) {
            self.texts.push(text.into());
        }
    }

    /// Says of a file whether it is one of those files, as they are now, under any name.
    pub(crate) fn is_same_file(&self) -> impl Fn(&Metadata) -> bool + use<> {
        let identity = |about: &Metadata| (about.dev(), about.ino());
        let known = self
            .files
            .iter()
            .filter_map(|file| Some(identity(&file.metadata().ok()?)));
        let known: Vec<_> = known.collect();
        move |about| known.contains(&identity(about))
    }

    /// For a file that was read before it was known to be confidential.
    pub(crate) fn has_hash(&self, hash: &[u8; 32]) -> bool {
        self.hashes.contains(hash)
    }

    pub(crate) fn search(&self) -> Search<'_> {
        Search {
            texts: &self.texts,
            tail: Vec::new(),
        }
    }
}

pub(crate) fn refusal(file: impl std::fmt::Display) -> anyhow::Error {
    anyhow::anyhow!("{file} holds the signing key or the secret")
}

/// Looks through a file that comes in pieces.
pub(crate) struct Search<'a> {
    texts: &'a [Vec<u8>],
    /// The end of what came before, since a text may lie across two pieces.
    tail: Vec<u8>,
}

impl Search<'_> {
    pub(crate) fn finds_in(&mut self, piece: &[u8]) -> bool {
        let overlap = self.texts.iter().map(Vec::len).max().unwrap_or(0);
        let is_first = self.tail.is_empty();
        self.tail
            .extend_from_slice(&piece[..overlap.min(piece.len())]);
        let found = self.texts.iter().any(|text| match text.len() {
            ..LEAST_SEARCHED_LEN => is_first && piece.trim_ascii() == text,
            _ => memmem::find(&self.tail, text)
                .or_else(|| memmem::find(piece, text))
                .is_some(),
        });
        self.tail.extend_from_slice(
            &piece[overlap
                .max(piece.len().saturating_sub(overlap))
                .min(piece.len())..],
        );
        self.tail.drain(..self.tail.len().saturating_sub(overlap));
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_is_found_wherever_the_pieces_are_cut() {
        let mut confidential = Confidential::default();
        confidential.add(b"0123456789abcdefghij");
        for (before, piece_len) in (0..70).flat_map(|before| (1..70).map(move |len| (before, len)))
        {
            let finds = |text: &[u8]| {
                let (file, mut search) = (
                    [&vec![b'x'; before], text, b"end"].concat(),
                    confidential.search(),
                );
                file.chunks(piece_len).any(|piece| search.finds_in(piece))
            };
            assert!(finds(b"0123456789abcdefghij") && !finds(b"0123456789-abcdefghij"));
        }
    }
}
