//! The pages that a document may fetch later: for lazy pictures, other screens, sound and video.
//!
//! They travel as runs of page numbers, because a video's pages mostly follow one another.

use serde::{Deserialize, Serialize};

use crate::limits::{MAX_DEFERRED_PAGES, MAX_DEFERRED_RUNS, MAX_PAGES};
use crate::object::{decode, encode};
use crate::{BadObject, PageNo};

/// Pages with consecutive numbers, from `start` up to but not including `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Run {
    start: u32,
    end: u32,
}

/// The pages of one document's deferred files.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DeferredPages(Box<[Run]>);

impl DeferredPages {
    /// Takes pages in any order. Beyond the format's limits, the highest numbers are left out.
    pub fn new(mut pages: Vec<PageNo>) -> DeferredPages {
        pages.retain(|page| page.index() < MAX_PAGES);
        pages.sort_unstable();
        pages.dedup();
        pages.truncate(MAX_DEFERRED_PAGES);
        let runs = pages.chunk_by(|a, b| a.0 + 1 == b.0).map(|run| Run {
            start: run[0].0,
            end: run[0].0 + run.len() as u32,
        });
        DeferredPages(runs.take(MAX_DEFERRED_RUNS).collect())
    }

    /// Whether there is no page.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn run_count(&self) -> usize {
        self.0.len()
    }
}

/// The deferred pages of a shard as they are aired.
#[derive(Default, Serialize, Deserialize)]
struct Columns {
    /// One for each key of the shard.
    run_counts: Vec<u32>,
    /// For each run, the distance from the end of the file's run before it, or from 0.
    gaps: Vec<u32>,
    lengths: Vec<u32>,
}

/// The deferred pages of the files in one shard.
#[derive(Debug, Default)]
pub(super) struct DeferredTable {
    /// Rising. Only the files that have deferred pages are here, since most files have none.
    rows: Vec<Row>,
    runs: Vec<Run>,
}

#[derive(Clone, Copy, Debug)]
struct Row {
    /// The file's index in its shard.
    row: u32,
    /// Where the file's runs end in [`DeferredTable::runs`].
    runs_end: u32,
}

impl DeferredTable {
    /// Rows must be added in rising order.
    pub(super) fn push(&mut self, row: usize, pages: &DeferredPages) {
        self.runs.extend(&pages.0);
        self.end_row(row);
    }

    fn end_row(&mut self, row: usize) {
        let runs_end = self.runs.len() as u32;
        if runs_end > self.rows.last().map_or(0, |last| last.runs_end) {
            self.rows.push(Row {
                row: row as u32,
                runs_end,
            });
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    fn runs_of(&self, row: usize) -> &[Run] {
        let Ok(index) = self.rows.binary_search_by_key(&(row as u32), |it| it.row) else {
            return &[];
        };
        let start = match index {
            0 => 0,
            _ => self.rows[index - 1].runs_end,
        };
        &self.runs[start as usize..self.rows[index].runs_end as usize]
    }

    /// The deferred pages of the file in `row`, rising.
    pub(super) fn pages(&self, row: usize) -> Vec<PageNo> {
        let runs = self.runs_of(row).iter();
        runs.flat_map(|run| run.start..run.end)
            .map(PageNo)
            .collect()
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.rows[..]) + size_of_val(&self.runs[..])
    }

    pub(super) fn encode(&self, key_count: usize) -> Vec<u8> {
        let mut columns = Columns::default();
        for row in 0..key_count {
            let runs = self.runs_of(row);
            columns.run_counts.push(runs.len() as u32);
            let mut last_end = 0;
            for run in runs {
                columns.gaps.push(run.start - last_end);
                columns.lengths.push(run.end - run.start);
                last_end = run.end;
            }
        }
        encode(&columns)
    }

    pub(super) fn decode(bytes: &[u8], key_count: usize) -> Result<DeferredTable, BadObject> {
        let columns: Columns = decode(bytes)?;
        let run_count: u64 = columns.run_counts.iter().copied().map(u64::from).sum();
        if columns.run_counts.len() != key_count
            || columns.gaps.len() as u64 != run_count
            || columns.lengths.len() as u64 != run_count
        {
            return Err(BadObject::Malformed(
                "the columns of deferred pages disagree",
            ));
        }
        let mut table = DeferredTable::default();
        let mut runs = columns.gaps.into_iter().zip(columns.lengths);
        for (row, count) in columns.run_counts.into_iter().enumerate() {
            if count as usize > MAX_DEFERRED_RUNS {
                return Err(BadObject::OverLimit("runs of deferred pages"));
            }
            let mut last_end = 0u32;
            let mut page_count = 0u32;
            for (gap, length) in runs.by_ref().take(count as usize) {
                let start = last_end.saturating_add(gap);
                let end = start.saturating_add(length);
                page_count = page_count.saturating_add(length);
                if end as usize > MAX_PAGES || page_count as usize > MAX_DEFERRED_PAGES {
                    return Err(BadObject::OverLimit("deferred pages"));
                }
                table.runs.push(Run { start, end });
                last_end = end;
            }
            table.end_row(row);
        }
        Ok(table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(run_counts: &[u32], gaps: &[u32], lengths: &[u32]) -> Result<usize, BadObject> {
        let table = DeferredTable::decode(&encode(&(run_counts, gaps, lengths)), 1)?;
        Ok(table.pages(0).len())
    }

    #[test]
    fn columns_that_disagree_or_exceed_a_limit_are_refused() {
        let most = MAX_DEFERRED_PAGES as u32;
        assert_eq!(decoded(&[1], &[5], &[most]), Ok(MAX_DEFERRED_PAGES));
        let ones = [1; MAX_DEFERRED_RUNS + 1];
        for refused in [
            decoded(&[], &[], &[]),
            decoded(&[2], &[5], &[1]),
            decoded(&[1], &[5], &[]),
            decoded(&[2], &[5, 5], &[most, 1]),
            decoded(&[1], &[MAX_PAGES as u32], &[1]),
            decoded(&[2], &[1, u32::MAX], &[1, u32::MAX]),
            decoded(&[ones.len() as u32], &ones, &ones),
        ] {
            assert!(refused.is_err());
        }
    }
}
