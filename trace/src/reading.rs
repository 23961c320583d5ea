//! The flags that settle what a file leaves open.

use clap::{Args, ValueEnum};

use crate::number::Mark;

/// How to read logs and tables that could mean two things. Files that cannot need none of it.
#[derive(Args, Clone, Debug, Default)]
pub struct Reading {
    /// In a table with several figures, the one that counts: a column's name or number
    #[arg(long, env = "BDSERVE_COUNT_COLUMN", value_name = "NAME|N")]
    pub(crate) count_column: Option<String>,

    /// What 01/02/2024 means, if no other date in the file shows it
    #[arg(long, env = "BDSERVE_DATE_ORDER", value_name = "ORDER")]
    pub(crate) date_order: Option<DateOrder>,

    /// What 1,250 and 1.250 mean, if no other number in the table shows it
    #[arg(long, env = "BDSERVE_DECIMAL_MARK", value_name = "MARK")]
    pub(crate) decimal_mark: Option<Mark>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub(crate) enum DateOrder {
    DayFirst,
    MonthFirst,
}
