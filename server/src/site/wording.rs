//! A few hashes of a document's words, which tell what kind of edit it has had without keeping its text.

use std::sync::LazyLock;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

/// A document with fewer words than this is the shell of an app.
const SCANT_WORDS: u16 = 50;
/// The words without digits that differ between two time stamps.
const CALENDAR_WORDS: &str = "am pm mon tue wed thu fri sat sun monday tuesday wednesday thursday friday saturday sunday \
    jan feb mar apr may jun jul aug sep sept oct nov dec january february march april june july august september october november december";
/// No calendar word is longer, with its punctuation.
const LONGEST_CALENDAR_WORD: usize = 12;

/// The sum of the hashes of a text's words, and that of its words which are no numbers.
///
/// The same edit changes any document's sum by the same amount, which shows what is only a new footer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct WordSum {
    all: u32,
    plain: u32,
}

impl WordSum {
    fn add(&mut self, hash: u32, is_number: bool) {
        self.all = self.all.wrapping_add(hash);
        if !is_number {
            self.plain = self.plain.wrapping_add(hash);
        }
    }
}

/// The hashes of a document's own text: all but its footers and menus, and with the names of its pictures.
///
/// Here the names of days and months count as numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Outline {
    sum: WordSum,
    /// Of the words in their order.
    order: u32,
    /// Of the words that are no numbers, in their order.
    plain_order: u32,
    /// Of the words before the last line, in their order.
    order_before_end: u32,
    word_count: u16,
}

/// What a file says. The server stores it, so its fields are a format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Wording {
    /// Of all its words, or of its bytes if it is no document.
    whole: WordSum,
    /// `None` if it is no document, or was last read by a release that made no outlines.
    outline: Option<Outline>,
}

/// How a file's wording has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Edit {
    /// Only its footers or menus have changed.
    Furniture,
    Text(TextEdit),
}

/// A change to a document's own text. The same change gives the same values in any document.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct TextEdit {
    /// What was added to the sum of all words.
    pub(super) words: u32,
    pub(super) shape: Shape,
}

/// What a change has in common with one that differs only in its numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Shape {
    /// What was added to the sum of the words that are no numbers.
    plain_words: u32,
    /// Whether any word that is no number has come, gone or moved.
    is_reworded: bool,
    /// Whether no more than the last line has changed, come or gone.
    pub(super) is_at_end: bool,
}

impl Wording {
    /// For a file whose words are not read.
    pub(super) fn of_hashes(hashes: impl Iterator<Item = [u8; 32]>) -> Wording {
        let mut whole = WordSum::default();
        hashes.for_each(|hash| whole.add(crc32fast::hash(&hash), false));
        Wording::of_sum(whole)
    }

    /// For a file of which only the sum is known.
    pub(super) fn of_sum(whole: WordSum) -> Wording {
        Wording {
            whole,
            outline: None,
        }
    }

    /// Whether it is a document with next to no text of its own.
    pub(super) fn is_scant(self) -> bool {
        self.outline
            .is_some_and(|outline| outline.word_count < SCANT_WORDS)
    }

    /// Whether it is a document with any text of its own.
    pub(super) fn has_own_text(self) -> bool {
        self.outline.is_some_and(|outline| outline.word_count > 0)
    }

    /// `None` if the file says the same as `before`.
    pub(super) fn since(self, before: Wording) -> Option<Edit> {
        let (Some(new), Some(old)) = (self.outline, before.outline) else {
            let edit = text_edit(self.whole, before.whole);
            return (self.whole != before.whole).then_some(Edit::Text(edit));
        };
        if new.order == old.order {
            return (self.whole != before.whole).then_some(Edit::Furniture);
        }
        let mut edit = text_edit(new.sum, old.sum);
        edit.shape.is_reworded = new.plain_order != old.plain_order;
        edit.shape.is_at_end = new.order_before_end == old.order_before_end
            || new.order_before_end == old.order
            || new.order == old.order_before_end;
        Some(Edit::Text(edit))
    }
}

fn text_edit(new: WordSum, old: WordSum) -> TextEdit {
    TextEdit {
        words: new.all.wrapping_sub(old.all),
        shape: Shape {
            plain_words: new.plain.wrapping_sub(old.plain),
            is_reworded: new.plain != old.plain,
            is_at_end: false,
        },
    }
}

/// Where in a document some text stands.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Place {
    #[default]
    OwnText,
    /// In a footer or a menu.
    Furniture,
}

/// The word that is being read.
#[derive(Default)]
struct Word {
    hash: u32,
    has_digit: bool,
    len: usize,
    start: [u8; LONGEST_CALENDAR_WORD],
}

impl Word {
    fn push(&mut self, byte: u8) {
        self.hash = (self.hash.rotate_left(5) ^ u32::from(byte)).wrapping_mul(0x9e37_79b1);
        self.has_digit |= byte.is_ascii_digit();
        if let Some(place) = self.start.get_mut(self.len) {
            *place = byte.to_ascii_lowercase();
        }
        self.len += 1;
    }

    fn mixed_hash(&self) -> u32 {
        (self.hash ^ (self.hash >> 15)).wrapping_mul(0x85eb_ca6b)
    }

    fn is_from_calendar(&self) -> bool {
        static WORDS: LazyLock<HashSet<&[u8]>> =
            LazyLock::new(|| CALENDAR_WORDS.split(' ').map(str::as_bytes).collect());
        let Some(word) = self.start.get(..self.len) else {
            return false;
        };
        let mut letters = word.split(|byte| byte.is_ascii_punctuation());
        letters.any(|letters| WORDS.contains(letters))
    }
}

/// Takes a document's text in chunks, which may end inside a word.
#[derive(Default)]
pub(super) struct WordCounter {
    whole: WordSum,
    outline: Outline,
    word: Word,
    /// Whether the next word starts a line.
    is_at_line_start: bool,
}

impl WordCounter {
    pub(super) fn feed(&mut self, text: &[u8], place: Place) {
        for &byte in text {
            if !byte.is_ascii_whitespace() {
                self.word.push(byte);
            } else if self.word.len > 0 {
                let word = std::mem::take(&mut self.word);
                self.whole.add(word.mixed_hash(), word.has_digit);
                if place == Place::OwnText {
                    self.add_to_outline(&word);
                    self.outline.word_count = self.outline.word_count.saturating_add(1);
                }
            }
        }
    }

    pub(super) fn start_line(&mut self) {
        self.is_at_line_start = true;
    }

    /// Counts a picture's name as a word. Its folder differs from page to page, and its query from build to build.
    pub(super) fn add_picture(&mut self, address: &str) {
        let path = address.split(['?', '#']).next().unwrap_or_default();
        let name = match path.rsplit_once('/') {
            Some((_, name)) if !path.starts_with("data:") => name,
            _ => path,
        };
        let mut word = Word::default();
        name.bytes().for_each(|byte| word.push(byte));
        self.add_to_outline(&word);
    }

    pub(super) fn has_words(&self) -> bool {
        self.whole != WordSum::default()
    }

    pub(super) fn finish(self) -> Wording {
        Wording {
            whole: self.whole,
            outline: Some(self.outline),
        }
    }

    fn add_to_outline(&mut self, word: &Word) {
        let hash = word.mixed_hash();
        let followed = |order: u32| (order.rotate_left(13) ^ hash).wrapping_mul(0x9e37_79b1);
        let outline = &mut self.outline;
        if std::mem::take(&mut self.is_at_line_start) {
            outline.order_before_end = outline.order;
        }
        let is_number = word.has_digit || word.is_from_calendar();
        outline.sum.add(hash, is_number);
        outline.order = followed(outline.order);
        if !is_number {
            outline.plain_order = followed(outline.plain_order);
        }
    }
}
