//! Which column holds what: from a header's names, or else from the look of a row.

use std::mem::take;

use super::roles::{self, Role};
use crate::clock::{self, Clock};
use crate::number::{self, Mark};
use crate::record::{Fields, Text};

const METHODS: [&[u8]; 8] = [
    b"GET", b"HEAD", b"POST", b"PUT", b"DELETE", b"OPTIONS", b"PATCH", b"CONNECT",
];
/// Only these mark a column as the status, since any small size has three digits too.
const USUAL_STATUSES: [u64; 14] = [
    200, 204, 206, 301, 302, 304, 307, 308, 400, 401, 403, 404, 500, 503,
];

pub(crate) struct Columns {
    index_of: [Option<usize>; Role::COUNT],
    count: usize,
}

impl Columns {
    fn unassigned(count: usize) -> Self {
        Self {
            index_of: [None; Role::COUNT],
            count,
        }
    }

    pub(super) fn named(names: &[Text<'_>]) -> Self {
        let mut roles: Vec<_> = (names.iter().enumerate())
            .filter_map(|(index, name)| Some((roles::role_of(name)?, index)))
            .collect();
        roles.sort_by_key(|&((_, rank), index)| (rank, index));
        let mut columns = Self::unassigned(names.len());
        for ((role, _), index) in roles {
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
        columns.assign(Role::Method, 0..row.len(), |i| METHODS.contains(&&*row[i]));
        columns.guess_time(row)?;
        let after_target_first = (target..row.len()).chain((0..target).rev());
        let status = columns.assign(Role::Status, after_target_first, |i| {
            number::whole(&row[i]).is_some_and(|code| USUAL_STATUSES.contains(&code))
        })?;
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
        let is_time = |date: &[u8], time: &[u8]| {
            Clock::default().read(date, time).is_some() || clock::is_ambiguous_date(date)
        };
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
    fn assign(
        &mut self,
        role: Role,
        mut candidates: impl Iterator<Item = usize>,
        fits: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let index = candidates.find(|&i| !self.index_of.contains(&Some(i)) && fits(i))?;
        self.index_of[role as usize] = Some(index);
        Some(index)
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
            is_whole &= cell.is_some() || role == Role::Size;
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

fn is_file_name(text: &[u8]) -> bool {
    let extension = text.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
    extension.len() < text.len()
        && extension.first().is_some_and(u8::is_ascii_alphabetic)
        && extension.iter().all(u8::is_ascii_alphanumeric)
}
