//! Why a file could not be read at all.

use crate::source::SkippedLine;

/// A file that could not be read. The message names it and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{file}: {problem}")]
pub struct Error {
    pub(crate) file: String,
    pub(crate) problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("this is {kind}; {remedy}")]
    Packed {
        kind: &'static str,
        remedy: &'static str,
    },
    #[error("not an access log or a path,weight table that can be read; see {0}")]
    NotALog(SkippedLine),
    #[error("its one line looks like a table's header, and it has no rows")]
    NoRows,
    #[error(
        "line {line}: `{text}` could have a decimal mark or a thousands separator; \
         give --decimal-mark point or comma"
    )]
    AmbiguousWeight { line: u64, text: String },
    #[error(
        "it has several figures for each path, and is sorted by none; give --count-column with one of {0}"
    )]
    AmbiguousCount(String),
    #[error("it has no such column as --count-column names, but {0}")]
    NoSuchColumn(String),
    #[error("this is a path,weight table, which holds no requests; give an access log")]
    TableForLog,
    #[error("its requests have no times; give a log with a time column")]
    NoTimes,
    #[error("it brings the {what} to over {limit}; read a shorter stretch of the logs")]
    TooMany { what: &'static str, limit: usize },
}
