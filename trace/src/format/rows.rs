//! Joins the lines of a row in which a quoted cell holds line breaks.
//!
//! A CSV reader would let one stray quote swallow the lines after it. Here lines are joined only
//! if the quote closes soon, and at the end of a cell. Otherwise the quote spoils its own line.

use super::cells;
use super::delimited::is_number;
use super::roles::is_url;
use super::values::is_file_name;
use crate::lines::LONGEST_LINE;
use crate::record::position;

/// The most lines that a row may take after its first.
pub(crate) const MAX_FURTHER_LINES: usize = 100;

/// A row of several lines.
pub(crate) struct Joined {
    /// The lines, with a line feed between each two.
    pub(crate) text: Vec<u8>,
    /// How many lines after the first belong to the row.
    pub(crate) further_lines: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    BetweenCells,
    InQuotes,
}

/// Whether the line ends inside a quoted cell, with any of the `delimiters`.
pub(crate) fn ends_in_quotes(line: &[u8], delimiters: &[u8]) -> bool {
    position(line, b'"').is_some()
        && delimiters.iter().any(|&delimiter| {
            place_after(line, Place::BetweenCells, delimiter) == Some(Place::InQuotes)
        })
}

/// The row that starts with the line `first`, if it goes on in the lines `below`.
pub(crate) fn join(first: &[u8], below: &[&[u8]], delimiters: &[u8]) -> Option<Joined> {
    if first.starts_with(b"#") {
        return None;
    }
    delimiters
        .iter()
        .find_map(|&delimiter| join_with(first, below, delimiter))
}

/// One entry for each row in `lines`.
pub(crate) fn join_all(mut lines: &[&[u8]], delimiters: &[u8]) -> Vec<Vec<u8>> {
    let mut rows = Vec::new();
    while let Some((first, below)) = lines.split_first() {
        if let Some(joined) = join(first, below, delimiters) {
            lines = &below[joined.further_lines..];
            rows.push(joined.text);
        } else {
            lines = below;
            rows.push(first.to_vec());
        }
    }
    rows
}

fn join_with(first: &[u8], below: &[&[u8]], delimiter: u8) -> Option<Joined> {
    if place_after(first, Place::BetweenCells, delimiter)? != Place::InQuotes {
        return None;
    }
    let mut text = first.to_vec();
    for (further_lines, line) in (1..=MAX_FURTHER_LINES).zip(below) {
        if (text.len() + line.len()) as u64 >= LONGEST_LINE {
            return None;
        }
        text.push(b'\n');
        text.extend_from_slice(line);
        if place_after(line, Place::InQuotes, delimiter)? == Place::InQuotes {
            continue;
        }
        // Two stray quotes may happen to pair up. Each of their lines is then a row by itself.
        let first_path = path_column(first, delimiter);
        let is_stray_pair = first_path.is_some() && first_path == path_column(line, delimiter);
        if is_stray_pair || cells::split(&text, delimiter)?.len() < 2 {
            return None;
        }
        return Some(Joined {
            text,
            further_lines,
        });
    }
    None
}

/// Where a line that starts at `start` ends. `None` if the quote that was open at its start closes
/// in the middle of a cell, as happens when a stray quote meets the opening quote of a later cell.
fn place_after(line: &[u8], start: Place, delimiter: u8) -> Option<Place> {
    let mut rest = line;
    if start == Place::InQuotes {
        let Some(after) = after_closing_quote(rest) else {
            return Some(Place::InQuotes);
        };
        rest = without_leading_spaces(after);
        if rest.first().is_some_and(|&byte| byte != delimiter) {
            return None;
        }
    }
    loop {
        if let Some(inside) = without_leading_spaces(rest).strip_prefix(b"\"") {
            let Some(after) = after_closing_quote(inside) else {
                return Some(Place::InQuotes);
            };
            rest = after;
        }
        let Some(cell_end) = position(rest, delimiter) else {
            return Some(Place::BetweenCells);
        };
        rest = &rest[cell_end + 1..];
    }
}

fn after_closing_quote(mut inside: &[u8]) -> Option<&[u8]> {
    loop {
        let after = &inside[position(inside, b'"')? + 1..];
        match after.strip_prefix(b"\"") {
            Some(after_escaped_quote) => inside = after_escaped_quote,
            None => return Some(after),
        }
    }
}

fn without_leading_spaces(mut text: &[u8]) -> &[u8] {
    while let [b' ', rest @ ..] = text {
        text = rest;
    }
    text
}

/// The column of the path, if the line shows a path and a number once its quotes are ignored.
fn path_column(line: &[u8], delimiter: u8) -> Option<usize> {
    let unquoted: Vec<u8> = line.iter().copied().filter(|&byte| byte != b'"').collect();
    let cells = cells::split(&unquoted, delimiter)?;
    if !cells.iter().any(|cell| is_number(cell)) {
        return None;
    }
    cells
        .iter()
        .position(|cell| is_url(cell) || is_file_name(cell))
}
