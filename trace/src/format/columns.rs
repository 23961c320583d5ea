//! Which column holds what: from a header's names, or else from the look of a row.

use std::mem::take;

use super::roles::{self, Role};
use super::values::{is_file_name, is_method, is_status, is_time};
use crate::clock::{self, Clock};
use crate::number::{self, Mark};
use crate::record::{Fields, Text};

pub(crate) struct Columns {
    index_of: [Option<usize>; Role::COUNT],
    count: usize,
    /// Whether the weights are counts.
    pub(super) has_counts: bool,
    /// Whether the target was told by its look, so that a cell with another look is none.
    pub(super) has_only_urls: bool,
    /// Whether the targets start with a host, and no scheme.
    pub(super) has_hosts: bool,
}

impl Columns {
    pub(super) fn unassigned(count: usize) -> Self {
        Self {
            index_of: [None; Role::COUNT],
            count,
            has_counts: false,
            has_only_urls: false,
            has_hosts: false,
        }
    }

    pub(super) fn named(names: &[Text<'_>]) -> Self {
        let mut roles: Vec<_> = (names.iter().enumerate())
            .filter_map(|(index, name)| Some((roles::role_of(name)?, index)))
            .collect();
        roles.sort_by_key(|&((_, rank), index)| (rank, index));
        let mut columns = Self::unassigned(names.len());
        for ((role, rank), index) in roles {
            columns.has_counts |=
                role == Role::Weight && !columns.has(role) && roles::is_count(rank);
            columns.index_of[role as usize].get_or_insert(index);
        }
        columns
    }

    /// A row of a log must show a path, a time and a status.
    pub(super) fn guess_log(row: &[Text<'_>]) -> Option<Self> {
        let mut columns = Self::unassigned(row.len());
        let target = columns.assign(Role::Target, 0..row.len(), |i| {
            roles::is_url(&row[i]) || roles::is_request_line(&row[i])
        })?;
        columns.assign(Role::Method, 0..row.len(), |i| is_method(&row[i]));
        columns.guess_time(row)?;
        let after_target_first = (target..row.len()).chain((0..target).rev());
        let status = columns.assign(Role::Status, after_target_first, |i| is_status(&row[i]))?;
        let beside_status = (status + 1..row.len()).take(1).chain(target..status);
        columns.assign(Role::Size, beside_status, |i| {
            matches!(&*row[i], b"" | b"-") || number::whole(&row[i]).is_some()
        });
        columns.assign(Role::Visitor, 0..target, |i| {
            !matches!(&*row[i], b"" | b"-")
        });
        Some(columns)
    }

    fn guess_time(&mut self, row: &[Text<'_>]) -> Option<usize> {
        let date = self.assign(Role::Date, 0..row.len() - 1, |i| {
            clock::is_time_of_day(&row[i + 1]) && is_time(&row[i], &row[i + 1])
        });
        if let Some(date) = date {
            return self.assign(Role::Time, date + 1..=date + 1, |_| true);
        }
        // A visitor's number may pass for a Unix time, so a written date goes first.
        self.assign(Role::Time, 0..row.len(), |i| {
            row[i].contains(&b':') && is_time(&row[i], b"")
        })
        .or_else(|| self.assign(Role::Time, 0..row.len(), |i| is_time(&row[i], b"")))
    }

    /// A row of a table must be a path and a number, and nothing else.
    pub(super) fn guess_table(row: &[Text<'_>]) -> Option<Self> {
        (row.iter().filter(|cell| !cell.is_empty()).count() == 2).then_some(())?;
        let mut columns = Self::unassigned(row.len());
        columns.assign(Role::Weight, 0..row.len(), |i| {
            let is_number = |mark| number::decimal(&row[i], mark).is_some();
            let is_time = Clock::default().read(b"", &row[i]).is_some();
            (is_number(Mark::Point) || is_number(Mark::Comma)) && !is_time
        })?;
        columns.assign(Role::Target, 0..row.len(), |i| {
            roles::is_url(&row[i]) || is_file_name(&row[i])
        })?;
        Some(columns)
    }

    /// Gives `role` to the first free column among `candidates` that `fits`.
    pub(super) fn assign(
        &mut self,
        role: Role,
        mut candidates: impl Iterator<Item = usize>,
        fits: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let index = candidates.find(|&i| self.is_free(i) && fits(i))?;
        self.index_of[role as usize] = Some(index);
        Some(index)
    }

    pub(super) fn unassign(&mut self, role: Role) {
        self.index_of[role as usize] = None;
    }

    pub(super) fn count_by(&mut self, index: usize, has_counts: bool) {
        (self.index_of[Role::Weight as usize], self.has_counts) = (Some(index), has_counts);
    }

    pub(super) fn is_free(&self, index: usize) -> bool {
        !self.index_of.contains(&Some(index))
    }

    pub(super) fn index(&self, role: Role) -> Option<usize> {
        self.index_of[role as usize]
    }

    pub(super) fn has(&self, role: Role) -> bool {
        self.index(role).is_some()
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// Whether every column from `first` on has a role.
    pub(super) fn all_known_from(&self, first: usize) -> bool {
        (first..self.count).all(|index| self.index_of.contains(&Some(index)))
    }

    /// `None` if the row ends before a column that matters. A size may be left off.
    pub(super) fn fields<'a>(&self, mut row: Vec<Text<'a>>) -> Option<Fields<'a>> {
        let mut is_whole = true;
        let fields = roles::fields(|role| {
            let cell = row.get_mut(self.index(role)?);
            is_whole &= cell.is_some()
                || role == Role::Size
                || (self.has(Role::Weight) && !matches!(role, Role::Weight | Role::Target));
            cell.map(take)
        });
        is_whole.then_some(fields)
    }

    /// The roles in column order, such as `time, -, path, status`.
    pub(super) fn describe(&self) -> String {
        use Role::*;
        let mut names = vec!["-"; self.count];
        for role in [Visitor, Date, Time, Method, Target, Status, Size, Weight] {
            if let Some(index) = self.index(role) {
                names[index] = role.name();
            }
        }
        while names.pop_if(|name| *name == "-").is_some() {}
        names.join(", ")
    }
}
