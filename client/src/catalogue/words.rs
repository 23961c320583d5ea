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
const KIND_MARK: u8 = 1;
const DIGIT_MARK: u8 = 0x10;
const DIGITS: usize = 4;

/// Without case, accents or punctuation.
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
        text.chars()
            .map(|letter| letter.to_ascii_lowercase())
            .for_each(&mut push);
    } else {
        let letters = text.nfkd().flat_map(char::to_lowercase);
        letters
            .filter(|&letter| !is_combining_mark(letter))
            .for_each(&mut push);
    }
    push(' ');
    folded
}

/// Those with the shortest start come first, as they do among equal hits.
pub(super) fn lines(rows: &[Row]) -> Vec<u8> {
    let line = |(index, row): (usize, &Row)| {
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
        let (start, rest) = (fold(start), fold(rest));
        let mut line = format!("{start}\t{}\t ", if rest == " " { "" } else { &rest });
        for word in fold(name).split_whitespace() {
            if !line.split(' ').any(|known| known == word) {
                line.extend([word, " "]);
            }
        }
        let digits = (0..DIGITS)
            .rev()
            .map(|place| DIGIT_MARK | (index >> (4 * place)) as u8 & 15);
        let end = [KIND_MARK + row.kind as u8]
            .into_iter()
            .chain(digits)
            .chain([b'\n']);
        (
            start.len(),
            line.into_bytes().into_iter().chain(end).collect::<Vec<_>>(),
        )
    };
    let mut lines: Vec<_> = rows.iter().enumerate().map(line).collect();
    lines.sort_by_key(|&(len, _)| len);
    lines.into_iter().flat_map(|(_, line)| line).collect()
}

pub(super) struct Line<'a> {
    pub(super) text: &'a [u8],
    /// Where the start of the title ends, and where its rest does.
    pub(super) ends: [usize; 2],
    pub(super) kind: Kind,
    pub(super) row: usize,
}

impl Line<'_> {
    /// `line` lacks its line feed.
    pub(super) fn parse(line: &[u8]) -> Option<Line<'_>> {
        let (text, [kind, digits @ ..]) = line.split_last_chunk::<{ DIGITS + 1 }>()?;
        let mut tabs = memchr::memchr_iter(b'\t', text);
        Some(Line {
            ends: [tabs.next()?, tabs.next()?],
            kind: *[Kind::Document, Kind::Redirect, Kind::Asset]
                .get(usize::from(kind.checked_sub(KIND_MARK)?))?,
            row: digits
                .iter()
                .fold(0, |row, digit| row << 4 | usize::from(digit & 15)),
            text,
        })
    }
}
