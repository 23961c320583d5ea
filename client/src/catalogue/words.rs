//! Titles and names as plain words, a line for each row, which a search scans.
//!
//! ```text
//! title up to any dash | TAB | rest of the title | TAB | other words of the name | kind | row | LF
//! ```
//!
//! Every word has a space on both sides. Kind and row are written in control characters, which no word holds.

use bdisk_protocol::catalogue::{Kind, Row};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// What follows one of these in a title is mostly the name of the site, or a description.
const DASHES: [&str; 6] = [" \u{2014} ", " \u{2013} ", " - ", " | ", " \u{b7} ", " :: "];
/// A row's kind is written as this plus the kind's number.
const KIND_MARK: u8 = 1;
/// Each hexadecimal digit of a row's index is written as this plus the digit.
const DIGIT_MARK: u8 = 0x10;
const DIGITS: usize = 4;

/// The words of a text without case, accents or punctuation, with a space on both sides of each.
pub(super) fn fold(text: &str) -> String {
    let mut folded = String::from(" ");
    let mut push = |letter: char| match letter {
        '\u{df}' => folded.push_str("ss"),
        '\u{e6}' => folded.push_str("ae"),
        '\u{153}' => folded.push_str("oe"),
        '\u{fe}' => folded.push_str("th"),
        '\u{f8}' => folded.push('o'),
        '\u{142}' => folded.push('l'),
        '\u{131}' => folded.push('i'),
        '\u{f0}' | '\u{111}' => folded.push('d'),
        '\u{3c2}' => folded.push('\u{3c3}'),
        _ if letter.is_alphanumeric() => folded.push(letter),
        _ if folded.ends_with(' ') => {}
        _ => folded.push(' '),
    };
    if text.is_ascii() {
        for letter in text.chars() {
            push(letter.to_ascii_lowercase());
        }
    } else {
        for letter in text.nfkd().flat_map(char::to_lowercase) {
            if !is_combining_mark(letter) {
                push(letter);
            }
        }
    }
    push(' ');
    folded
}

/// The lines for a part's rows. Short titles come first, as they do among equal hits, so that a
/// search can stop early.
pub(super) fn lines(rows: &[Row]) -> Vec<u8> {
    let mut lines: Vec<_> = rows
        .iter()
        .enumerate()
        .map(|(index, row)| line(index, row))
        .collect();
    lines.sort_by_cached_key(|line| memchr::memchr(b'\t', line));
    lines.concat()
}

/// The line for the row at `index` of its part.
fn line(index: usize, row: &Row) -> Vec<u8> {
    let name = String::from_utf8_lossy(&row.name);
    let name = name
        .strip_suffix("/index.html")
        .or(name.strip_suffix(".html"))
        .unwrap_or(&name);
    let title = if row.title.is_empty() {
        name.rsplit('/').next().unwrap_or(name)
    } else {
        &row.title
    };
    let dash = DASHES.iter().filter_map(|dash| title.find(dash)).min();
    let (start, rest) = title.split_at(dash.unwrap_or(title.len()));
    let start = fold(start);
    let rest = fold(rest);
    let mut text = format!("{start}\t{}\t ", if rest == " " { "" } else { &rest });
    for word in fold(name).split_whitespace() {
        if !text.split(' ').any(|known| known == word) {
            text.extend([word, " "]);
        }
    }
    let mut line = text.into_bytes();
    line.push(KIND_MARK + row.kind as u8);
    for place in (0..DIGITS).rev() {
        let digit = (index >> (4 * place)) as u8 & 15;
        line.push(DIGIT_MARK | digit);
    }
    line.push(b'\n');
    line
}

/// One row's line, taken apart.
pub(super) struct Line<'a> {
    /// The three fields of words, with their tabs.
    pub(super) text: &'a [u8],
    /// The length of the first field, which is the title up to any dash.
    pub(super) title_len: usize,
    /// Where the second field ends, which is the rest of the title.
    rest_end: usize,
    pub(super) kind: Kind,
    /// The index of the row in its part.
    pub(super) row: usize,
}

impl Line<'_> {
    /// Which field holds the byte at `offset`: 0 for the title, 1 for its rest, 2 for the name.
    pub(super) fn field_at(&self, offset: usize) -> u32 {
        if offset <= self.title_len {
            0
        } else if offset <= self.rest_end {
            1
        } else {
            2
        }
    }

    /// Parses a line that lacks its line feed.
    pub(super) fn parse(line: &[u8]) -> Option<Line<'_>> {
        let (text, [kind, digits @ ..]) = line.split_last_chunk::<{ DIGITS + 1 }>()?;
        let mut tabs = memchr::memchr_iter(b'\t', text);
        Some(Line {
            title_len: tabs.next()?,
            rest_end: tabs.next()?,
            kind: *[Kind::Document, Kind::Redirect, Kind::Asset]
                .get(usize::from(kind.checked_sub(KIND_MARK)?))?,
            row: digits
                .iter()
                .fold(0, |row, digit| row << 4 | usize::from(digit & 15)),
            text,
        })
    }
}
