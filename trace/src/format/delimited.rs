//! CSV and TSV: logs and `path,weight` tables, with a header or without.

use super::columns::Columns;
use super::roles::Role;
use super::{Format, cells};
use crate::record::{Fields, Text};

/// The comma comes last, since it also turns up inside numbers.
const DELIMITERS: [u8; 4] = [b'\t', b';', b'|', b','];

pub(crate) struct Delimited {
    delimiter: u8,
    columns: Columns,
}

pub(crate) enum Row<'a> {
    Request(Fields<'a>),
    Weight { path: Text<'a>, weight: Text<'a> },
}

impl Delimited {
    /// A header names the path and at least one more column.
    pub(crate) fn from_header(line: &[u8]) -> Option<Self> {
        Self::find(line, |names| {
            let columns = Columns::named(names);
            let others = [
                Role::Weight,
                Role::Status,
                Role::Time,
                Role::Date,
                Role::Size,
            ];
            // Punctuation is ignored in names, so the row `/page,/time` would pass too.
            let is_header = columns
                .index(Role::Target)
                .is_some_and(|i| names[i][0] != b'/')
                && others.into_iter().any(|role| columns.has(role));
            is_header.then_some(columns)
        })
    }

    pub(crate) fn from_row(line: &[u8]) -> Option<Self> {
        Self::find(line, Columns::guess_log).or_else(|| Self::find(line, Columns::guess_table))
    }

    fn find(line: &[u8], columns_of: impl Fn(&[Text<'_>]) -> Option<Columns>) -> Option<Self> {
        DELIMITERS.into_iter().find_map(|delimiter| {
            let columns = columns_of(&cells::split(line, delimiter)?)?;
            Some(Self { delimiter, columns })
        })
    }

    pub(crate) fn delimiter(&self) -> u8 {
        self.delimiter
    }

    pub(crate) fn describe(&self) -> String {
        self.columns.describe()
    }

    pub(crate) fn format(&self) -> Format {
        match self.delimiter {
            _ if self.columns.has(Role::Weight) => Format::Weights,
            b'\t' => Format::Tsv,
            _ => Format::Csv,
        }
    }

    /// The error is the reason to skip the line.
    pub(crate) fn parse<'a>(&self, line: &'a [u8]) -> Result<Row<'a>, &'static str> {
        let columns = &self.columns;
        let target = columns.index(Role::Target).ok_or("no path column")?;
        let mut row = cells::split(line, self.delimiter).ok_or("a quote is not closed")?;
        while row.len() > columns.count() && row.pop_if(|cell| cell.is_empty()).is_some() {}
        let surplus = row.len().saturating_sub(columns.count());

        if let Some(weight) = columns.index(Role::Weight) {
            // `/a,1,5` may be `/a` with 1.5 or `/a,1` with 5.
            if surplus > 0 {
                return Err("too many columns; quote a cell that holds the delimiter");
            }
            let mut cell = |index| row.get_mut(index).map(std::mem::take);
            let (path, weight) = cell(target).zip(cell(weight)).ok_or("too few columns")?;
            return Ok(Row::Weight { path, weight });
        }
        let marks_of_a_log = [Role::Status, Role::Time, Role::Date];
        if !marks_of_a_log.into_iter().any(|role| columns.has(role)) {
            return Err("the header names no weight, time or status column");
        }
        // With no free text after it, only the URL can have held the extra delimiters.
        if surplus > 0 && columns.all_known_from(target) {
            let url = row[target..=target + surplus].join(&self.delimiter);
            row.splice(target..=target + surplus, [url.into()]);
        }
        let fields = columns.fields(row).ok_or("too few columns")?;
        // A column's cell is no raw request line, so anything odd in it is damage.
        let is_method = |text: &[u8]| {
            !text.is_empty() && (text.iter()).all(|&b| b.is_ascii_alphabetic() || b == b'-')
        };
        if !fields.method.as_deref().is_none_or(is_method) {
            return Err("bad method");
        }
        let is_timed = columns.has(Role::Time) || columns.has(Role::Date);
        if is_timed && fields.time.is_empty() && fields.date.is_empty() {
            return Err("no time");
        }
        Ok(Row::Request(fields))
    }
}
