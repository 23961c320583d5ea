//! The W3C extended format of IIS and CloudFront, whose `#Fields` may change at any line.

use super::cells;
use super::columns::Columns;
use super::roles::Role;
use crate::record::{Fields, Text};

pub(crate) struct W3c {
    columns: Columns,
}

impl W3c {
    /// Reads a `#Fields:` line.
    pub(crate) fn from_directive(line: &[u8]) -> Option<Self> {
        let names = super::words(directive(line, b"#Fields:")?);
        let columns = Columns::named(&names.map(Text::from).collect::<Vec<_>>());
        Some(Self { columns })
    }

    /// `day` stands in for a date column. The error is the reason to skip the line.
    pub(crate) fn parse<'a>(&self, line: &'a [u8], day: &[u8]) -> Result<Fields<'a>, &'static str> {
        if !self.columns.has(Role::Target) {
            return Err("#Fields names no URL");
        }
        let delimiter = if line.contains(&b'\t') { b'\t' } else { b' ' };
        let row = cells::split(line, delimiter).ok_or("a quote is not closed")?;
        let mut fields = (row.len() == self.columns.count())
            .then(|| self.columns.fields(row))
            .flatten()
            .ok_or("not the columns that #Fields names")?;
        if fields.date.is_empty() && !fields.time.is_empty() {
            fields.date = day.to_vec().into();
        }
        Ok(Fields {
            count: None,
            ..fields
        })
    }
}

/// The day in a `#Date:` line.
pub(crate) fn day_from_directive(line: &[u8]) -> Option<&[u8]> {
    super::words(directive(line, b"#Date:")?).next()
}

fn directive<'a>(line: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let (start, value) = line.split_at_checked(name.len())?;
    start.eq_ignore_ascii_case(name).then_some(value)
}
