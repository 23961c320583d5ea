//! Finding the columns that a header does not name, or names in words that we do not know, from the rows below it.

use super::columns::Columns;
use super::labels;
use super::roles::{self, Role};
use super::values::{
    address_in, after_host, is_file_name, is_method, is_status, is_target, is_time,
};
use crate::clock;
use crate::error::Problem;
use crate::number;
use crate::record::Text;
use crate::source::printable;

/// The first rows of a table, and its header if it has one.
pub(super) struct Sample<'a> {
    pub(super) names: &'a [Text<'a>],
    pub(super) rows: Vec<Vec<Text<'a>>>,
}

impl Sample<'_> {
    pub(super) fn cells(&self, column: usize) -> impl Iterator<Item = &[u8]> + Clone {
        self.rows
            .iter()
            .filter_map(move |row| Some(&**row.get(column)?))
            .filter(|cell| !matches!(*cell, b"" | b"-"))
    }

    /// A total or an "(other)" may stand among them.
    pub(super) fn mostly(&self, column: usize, fits: impl Fn(&[u8]) -> bool) -> bool {
        let fitting = self.cells(column).filter(|cell| fits(cell)).count();
        fitting > 0 && 3 * fitting >= 2 * self.cells(column).count()
    }

    fn all(&self, column: usize, fits: impl Fn(&[u8]) -> bool) -> bool {
        self.cells(column).next().is_some() && self.cells(column).all(fits)
    }

    /// Gives the roles that are still open to the columns that look like them.
    pub(super) fn complete(&self, columns: &mut Columns) {
        let every = 0..columns.count();
        // A column called `page` may hold titles, beside one that holds their addresses.
        if columns
            .index(Role::Target)
            .is_some_and(|named| !self.cells(named).any(is_target))
            && every.clone().any(|i| self.mostly(i, roles::is_url))
        {
            columns.unassign(Role::Target);
        }
        let mut find = |role, fits: &dyn Fn(usize) -> bool| {
            !columns.has(role) && columns.assign(role, every.clone(), fits).is_some()
        };
        let by_path = find(Role::Target, &|i| self.mostly(i, is_target));
        let first_cell = |i| self.cells(i).next().unwrap_or_default();
        let has_one_host = |i| {
            after_host(first_cell(i)).is_some_and(|path| {
                let host = &first_cell(i)[..first_cell(i).len() - path.len()];
                self.mostly(i, |cell| cell.starts_with(host))
            })
        };
        let by_host = find(Role::Target, &has_one_host);
        find(Role::Target, &|i| {
            self.mostly(i, |cell| is_file_name(cell) && !cell.contains(&b' '))
        });
        find(Role::Method, &|i| self.all(i, is_method));
        find(Role::Visitor, &|i| {
            self.all(i, |cell| address_in(cell).is_some())
        });
        find(Role::Time, &|i| {
            self.all(i, |cell| {
                cell.contains(&b':') && (clock::is_time_of_day(cell) || is_time(cell, b""))
            })
        });
        find(Role::Date, &|i| {
            self.all(i, |cell| {
                !cell.contains(&b':') && number::digits(cell).is_none() && is_time(cell, b"")
            })
        });
        (columns.has_only_urls, columns.has_hosts) = (by_path, by_host);
        if let Some(address) = labels::address_column(self, columns) {
            columns.unassign(Role::Target);
            columns.assign(Role::Target, address..=address, |_| true);
            columns.has_only_urls = true;
            columns.has_hosts = false;
        }
        let is_status_column = |i| {
            self.mostly(i, is_status)
                && self
                    .cells(i)
                    .any(|cell| matches!(number::whole(cell), Some(200 | 304)))
        };
        // In a table, a few small counts may look like statuses.
        if !columns.has(Role::Status) && (columns.has(Role::Time) || columns.has(Role::Method)) {
            columns.assign(Role::Status, every, is_status_column);
        }
    }

    /// Finds the count in a table, unless the rows are single requests. Gives a remark if there was a choice.
    pub(super) fn find_count(
        &self,
        columns: &mut Columns,
        wanted: Option<&str>,
    ) -> Result<Option<String>, Problem> {
        let name = |i: usize| {
            self.names
                .get(i)
                .map_or((i + 1).to_string(), |name| printable(name))
        };
        let is_log = [Role::Time, Role::Visitor, Role::Size]
            .into_iter()
            .any(|role| columns.has(role))
            || (columns.has(Role::Status) && columns.has(Role::Date));
        if is_log && !columns.has(Role::Weight) && wanted.is_none() {
            return Ok(None);
        }
        let list = |indices: &[usize]| {
            indices
                .iter()
                .map(|&i| format!("`{}`", name(i)))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let counts = |i| self.cells(i).filter_map(number::whole).collect::<Vec<_>>();
        let is_count = |&i: &usize| {
            let is_rank = self.rows.len() > 1
                && counts(i)
                    .into_iter()
                    .zip(1..)
                    .all(|(count, rank)| count == rank);
            let is_number = |cell: &[u8]| number::whole(cell).is_some() && !cell.ends_with(b"%");
            columns.is_free(i)
                && !is_rank
                && self.all(i, is_number)
                && !self.all(i, |cell| clock::is_bare_date(cell) || is_time(cell, b""))
        };
        let figures: Vec<usize> = (0..columns.count()).filter(is_count).collect();
        let given = wanted.and_then(|wanted| {
            (0..columns.count())
                .find(|&i| name(i).eq_ignore_ascii_case(wanted) || wanted.parse() == Ok(i + 1))
        });
        // An export is sorted by its main figure. Its last row may be a total.
        let is_sorted = |&&i: &&usize| {
            let counts = counts(i);
            counts.len() > 1
                && counts[..counts.len() - usize::from(counts.len() > 3)]
                    .is_sorted_by(|a, b| a >= b)
        };
        let chosen = match (given, &figures[..]) {
            (Some(given), _) => given,
            _ if is_log => return Ok(None),
            _ if wanted.is_some() => {
                return Err(Problem::NoSuchColumn(list(
                    &(0..columns.count()).collect::<Vec<_>>(),
                )));
            }
            _ if columns.has(Role::Weight) => return Ok(None),
            (_, []) => return Ok(None),
            (_, &[only]) => only,
            _ => *figures
                .iter()
                .find(is_sorted)
                .ok_or_else(|| Problem::AmbiguousCount(list(&figures)))?,
        };
        columns.count_by(
            chosen,
            self.all(chosen, |cell| number::whole(cell).is_some()),
        );
        Ok((given.is_none() && figures.len() > 1).then(|| {
            format!(
                "counting by {}, by which it is sorted; --count-column chooses another",
                list(&[chosen])
            )
        }))
    }
}
