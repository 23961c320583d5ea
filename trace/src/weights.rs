//! The numbers of a `path,weight` table.
//!
//! `1,250` alone could be either of two numbers, so both readings are kept until the table's
//! other rows, or its delimiter, show which mark it uses.

use crate::error::Problem;
use crate::names::Names;
use crate::number::{self, Mark};
use crate::record::{Sink, Text, path_of};
use crate::source::{Source, printable};

/// Keeps any sum of weights finite.
const LARGEST_WEIGHT: f64 = 1e100;

/// A weight if the decimal mark is a point, and if it is a comma.
#[derive(Clone, Copy)]
pub(crate) struct Readings([Option<f64>; 2]);

impl Readings {
    /// The error is the reason to skip the line.
    pub(crate) fn of(text: &[u8]) -> Result<Self, &'static str> {
        let read = |mark| number::decimal(text, mark).filter(|&value| value <= LARGEST_WEIGHT);
        match [read(Mark::Point), read(Mark::Comma)] {
            [None, None] => Err("the weight is not a number from 0 to 1e100"),
            readings => Ok(Self(readings)),
        }
    }
}

/// A figure that has its line to itself, so that no other settles its mark.
pub(crate) fn lone_count(text: &[u8]) -> Result<f64, &'static str> {
    let Readings([point, comma]) = Readings::of(text)?;
    Ok(point.or(comma).unwrap_or_default())
}

/// The path in a table's row. The error is the reason to skip the line.
pub(crate) fn row_path(cell: Text<'_>) -> Result<Text<'_>, &'static str> {
    let totals: [&[u8]; 4] = [b"total", b"totals", b"grand total", b"sum"];
    if totals.iter().any(|word| cell.eq_ignore_ascii_case(word)) {
        return Err("a total; for a file of that name, put / before it");
    }
    path_of(cell).ok_or("no path")
}

#[derive(Default)]
pub(crate) struct Table {
    sums: Names<[f64; 2]>,
    /// For each mark, whether some row can be read with it alone.
    mark_seen: [bool; 2],
    first_ambiguous: Option<(u64, Vec<u8>)>,
}

impl Table {
    pub(crate) fn add(
        &mut self,
        line: u64,
        path: &[u8],
        text: &[u8],
        Readings([point, comma]): Readings,
    ) -> Result<(), Problem> {
        match (point, comma) {
            (Some(_), None) => self.mark_seen[Mark::Point as usize] = true,
            (None, Some(_)) => self.mark_seen[Mark::Comma as usize] = true,
            _ if point == comma => {}
            _ => _ = (self.first_ambiguous).get_or_insert_with(|| (line, text.to_vec())),
        }
        let (_, sums) = self.sums.entry(path)?;
        sums[Mark::Point as usize] += point.or(comma).unwrap_or_default();
        sums[Mark::Comma as usize] += comma.or(point).unwrap_or_default();
        Ok(())
    }

    pub(crate) fn finish(
        self,
        (delimiter, is_count): (u8, bool),
        given: Option<Mark>,
        source: &mut Source,
        sink: &mut dyn Sink,
    ) -> Result<(), Problem> {
        let mark = given.map_or_else(|| self.mark(delimiter, is_count), Ok)?;
        let mut not_utf8 = self.sums.iter().filter(|(p, _)| str::from_utf8(p).is_err());
        if let Some((path, _)) = not_utf8.next() {
            source.notes.push(format!(
                "`{}` and {} more paths are not UTF-8 and may match no file; save the table as UTF-8",
                printable(path),
                not_utf8.count()
            ));
        }
        (self.sums.iter()).try_for_each(|(path, sums)| sink.weight(path, sums[mark as usize]))
    }

    fn mark(&self, delimiter: u8, is_count: bool) -> Result<Mark, Problem> {
        let Some((line, text)) = &self.first_ambiguous else {
            return Ok(Mark::Point);
        };
        // Counts have no decimals. Spreadsheets write semicolons just where the comma is the decimal mark.
        match (self.mark_seen, delimiter, text.contains(&b',')) {
            ([false, false], _, has_comma) if is_count => {
                Ok(if has_comma { Mark::Point } else { Mark::Comma })
            }
            ([true, false], ..) => Ok(Mark::Point),
            ([false, true], ..) | ([false, false], b';', true) => Ok(Mark::Comma),
            ([false, false], _, false) if delimiter != b';' => Ok(Mark::Point),
            _ => Err(Problem::AmbiguousWeight {
                line: *line,
                text: printable(text),
            }),
        }
    }
}
