//! A table, as aligned text or as CSV.

use std::fmt;

pub(crate) struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

fn cells(row: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    row.into_iter().map(|cell| cell.to_string()).collect()
}

fn starts_with_number(cell: &str) -> bool {
    (cell.trim_start_matches(['-', '+'])).starts_with(|first: char| first.is_ascii_digit())
}

/// Keeps a spreadsheet from running a cell as a formula.
fn as_text(cell: &String) -> String {
    let is_number = cell.trim_end_matches('%').parse::<f64>().is_ok();
    if cell.starts_with(['=', '+', '-', '@', '\t', '\r']) && !is_number {
        format!("'{cell}")
    } else {
        cell.clone()
    }
}

impl Table {
    pub(crate) fn new(header: impl IntoIterator<Item = impl ToString>) -> Table {
        Table {
            header: cells(header),
            rows: Vec::new(),
        }
    }

    /// Adds a row. A short one is filled up with empty cells.
    pub(crate) fn push(&mut self, row: impl IntoIterator<Item = impl ToString>) {
        let mut row = cells(row);
        row.resize(self.header.len(), String::new());
        self.rows.push(row);
    }

    pub(crate) fn to_csv(&self) -> anyhow::Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        for row in self.lines() {
            writer.write_record(row.iter().map(as_text))?;
        }
        Ok(writer.into_inner()?)
    }

    fn lines(&self) -> impl Iterator<Item = &Vec<String>> {
        std::iter::once(&self.header).chain(&self.rows)
    }
}

/// Columns of numbers are aligned to the right. There is no final newline.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = vec![String::new(); self.rows.len() + 1];
        for column in 0..self.header.len() {
            let widths = self.lines().map(|row| row[column].chars().count());
            let width = widths.max().unwrap_or(0);
            let numeric = (self.rows.iter())
                .all(|row| row[column].is_empty() || starts_with_number(&row[column]));
            for (line, row) in lines.iter_mut().zip(self.lines()) {
                let cell = row[column].replace(char::is_control, " ");
                *line += &if numeric {
                    format!("{cell:>width$}  ")
                } else {
                    format!("{cell:<width$}  ")
                };
            }
        }
        let lines: Vec<_> = lines.iter().map(|line| line.trim_end()).collect();
        f.write_str(&lines.join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_aligned_and_csv_holds_no_formula() {
        let mut table = Table::new(["name", "wait"]);
        table.push(["=1+1,2", "-1.5"]);
        table.push(["lru", "7"]);
        assert_eq!(
            table.to_string(),
            "name    wait\n=1+1,2  -1.5\nlru        7"
        );
        let csv = table.to_csv().unwrap();
        assert_eq!(csv, b"name,wait\n\"'=1+1,2\",-1.5\nlru,7\n");
    }
}
