//! CSV and TSV: logs and `path,weight` tables, with a header or without.

use super::columns::Columns;
use super::roles::Role;
use super::sample::Sample;
use super::{Format, cells, roles, values};
use crate::error::Problem;
use crate::number;
use crate::reading::Reading;
use crate::record::{Fields, Text};

/// The comma comes last, since it also turns up inside numbers.
pub(crate) const DELIMITERS: [u8; 4] = [b'\t', b';', b'|', b','];

pub(crate) struct Delimited {
    pub(crate) delimiter: u8,
    columns: Columns,
    pub(crate) has_header: bool,
    /// What was assumed.
    pub(crate) remark: Option<String>,
}

pub(super) fn is_number(cell: &[u8]) -> bool {
    [number::Mark::Point, number::Mark::Comma]
        .into_iter()
        .any(|mark| number::decimal(cell, mark).is_some())
}

impl Delimited {
    /// Whether the line names the path and at least one more column, in words that we know.
    pub(crate) fn is_known_header(line: &[u8]) -> bool {
        DELIMITERS
            .into_iter()
            .any(|delimiter| cells::split(line, delimiter).is_some_and(|names| Self::knows(&names)))
    }

    fn knows(names: &[Text<'_>]) -> bool {
        let columns = Columns::named(names);
        let others = [
            Role::Weight,
            Role::Status,
            Role::Time,
            Role::Date,
            Role::Size,
        ];
        // Punctuation is ignored in names, so the row `/page,/time` would pass too.
        columns
            .index(Role::Target)
            .is_some_and(|i| names[i][0] != b'/')
            && others.into_iter().any(|role| columns.has(role))
    }

    /// Whether the line could head a table that is split as this one.
    pub(crate) fn could_be_header(&self, line: &[u8]) -> bool {
        cells::split(line, self.delimiter).is_some_and(|names| Self::could_name(&names))
    }

    fn could_name(names: &[Text<'_>]) -> bool {
        names.iter().filter(|name| !name.is_empty()).count() > 1
            && !names
                .iter()
                .any(|name| roles::is_url(name) || is_number(name))
    }

    /// The layout of the table that starts with `line`, as its header or as its first row.
    pub(crate) fn find(
        line: &[u8],
        below: &[Vec<u8>],
        reading: &Reading,
    ) -> Result<Option<Self>, Problem> {
        for has_header in [true, false] {
            // A space parts only tables, such as those of `uniq -c`.
            for delimiter in DELIMITERS.into_iter().chain([b' ']) {
                let Some(mut first) = cells::split(line, delimiter).filter(|cells| cells.len() > 1)
                else {
                    continue;
                };
                if delimiter == b' '
                    && roles::is_url(&first[1])
                    && !first[2..].iter().any(|cell| is_number(cell))
                {
                    // The rest is more of the path.
                    first.truncate(2);
                }
                let is_known = has_header && delimiter != b' ' && Self::knows(&first);
                let rows: Vec<_> = below
                    .iter()
                    .filter_map(|line| cells::split(line, delimiter))
                    .filter(|row| row.len() == first.len())
                    .collect();
                let is_regular = 2 * rows.len() >= below.len();
                let (mut columns, sample, is_sure) = if has_header {
                    // Of two lines of words, such as a title and a header, or a header and units, that with known names counts.
                    let has_names =
                        |row: &[Text<'_>]| row.iter().any(|name| roles::role_of(name).is_some());
                    let skipped = usize::from(
                        has_names(&first)
                            && rows
                                .first()
                                .is_some_and(|row| Self::could_name(row) && !has_names(row)),
                    );
                    let is_own =
                        is_regular && rows.get(skipped).is_some_and(|row| !Self::could_name(row));
                    if !(is_known || (is_own && Self::could_name(&first))) {
                        continue;
                    }
                    (
                        Columns::named(&first),
                        Sample {
                            names: &first,
                            rows,
                        },
                        is_known,
                    )
                } else {
                    let guess = Columns::guess_log(&first)
                        .filter(|_| delimiter != b' ')
                        .or_else(|| Columns::guess_table(&first));
                    let is_sure = guess.is_some()
                        && (delimiter != b' ' || first.iter().any(|cell| roles::is_url(cell)));
                    if !(is_sure || (is_regular && first.iter().any(|cell| roles::is_url(cell)))) {
                        continue;
                    }
                    let columns = guess.unwrap_or_else(|| Columns::unassigned(first.len()));
                    (
                        columns,
                        Sample {
                            names: &[],
                            rows: [vec![first.clone()], rows].concat(),
                        },
                        is_sure,
                    )
                };
                if has_header || !is_sure {
                    sample.complete(&mut columns);
                }
                if !columns.has(Role::Target) {
                    continue;
                }
                let remark = sample.find_count(&mut columns, reading.count_column.as_deref())?;
                let is_log =
                    delimiter != b' ' && (columns.has(Role::Time) || columns.has(Role::Date));
                if is_sure || is_log || columns.has(Role::Weight) {
                    let guess = format!("the columns were taken as {}", columns.describe());
                    let guess = if has_header {
                        (!is_known).then_some(guess)
                    } else {
                        Some(format!("no header, so {guess}"))
                    };
                    return Ok(Some(Self {
                        delimiter,
                        columns,
                        has_header,
                        remark: remark.or(guess),
                    }));
                }
            }
        }
        Ok(None)
    }

    /// Its delimiter, and whether its weights are counts.
    pub(crate) fn numbers(&self) -> (u8, bool) {
        (self.delimiter, self.columns.has_counts)
    }

    pub(crate) fn format(&self) -> Format {
        match self.delimiter {
            _ if self.columns.has(Role::Weight) => Format::Weights,
            b'\t' => Format::Tsv,
            _ => Format::Csv,
        }
    }

    /// The error is the reason to skip the line.
    pub(crate) fn parse<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, &'static str> {
        let columns = &self.columns;
        let target = columns.index(Role::Target).ok_or("no path column")?;
        let mut row = cells::split(line, self.delimiter).ok_or("a quote is not closed")?;
        while row.len() > columns.count() && row.pop_if(|cell| cell.is_empty()).is_some() {}
        // A line break is no part of an address: browsers drop it too.
        if let Some(address) = row.get_mut(target)
            && address.contains(&b'\n')
        {
            address.to_mut().retain(|&byte| byte != b'\n');
        }
        let surplus = row.len().saturating_sub(columns.count());

        if columns.has(Role::Weight) {
            // `/a,1,5` may be `/a` with 1.5 or `/a,1` with 5.
            if surplus > 0 && self.delimiter != b' ' {
                return Err("too many columns; quote a cell that holds the delimiter");
            } else if surplus > 0 {
                let path = row[target..=target + surplus].join(&b' ');
                row.splice(target..=target + surplus, [path.into()]);
            }
            let mut fields = columns.fields(row).ok_or("too few columns")?;
            if columns.has_hosts {
                fields.target = values::after_host(&fields.target)
                    .ok_or("no path")?
                    .to_vec()
                    .into();
            }
            let is_path = roles::is_url(&fields.target) || values::is_file_name(&fields.target);
            return if is_path || !(columns.has_only_urls || fields.target.starts_with(b"(")) {
                Ok(fields)
            } else {
                Err("no path")
            };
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
        Ok(fields)
    }
}
