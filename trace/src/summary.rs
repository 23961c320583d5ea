//! What a log holds, in memory that follows its distinct paths.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;

use jiff::Timestamp;

use crate::error::{Error, Problem};
use crate::files;
use crate::names::Names;
use crate::number::Micros;
use crate::reading::Reading;
use crate::record::{Record, Sink};
use crate::source::Source;

/// Visitors are not counted beyond this, or memory would grow with a busy log's lines.
const MAX_VISITORS: usize = 200_000;

/// What is known of one path.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Object {
    /// Usable requests for it.
    pub requests: u64,
    /// Those of them that were answered with 200.
    pub full_responses: u64,
    /// The largest size logged with status 200, since transfers get cut short.
    pub size: Option<u64>,
    /// The sum of its rows in `path,weight` tables.
    pub weight: f64,
}

impl Object {
    pub(crate) fn count(&mut self, record: &Record<'_>) {
        self.requests += 1;
        if record.status == 200 {
            self.full_responses += 1;
            self.size = self.size.max(record.size);
        }
    }
}

/// Totals over some logs, and their objects.
#[derive(Debug, Default)]
pub struct Summary {
    requests: u64,
    logged_bytes: u64,
    span: Option<(Micros, Micros)>,
    visitor_hashes: HashSet<u64>,
    objects: Names<Object>,
    sources: Vec<Source>,
}

impl Summary {
    /// Reads logs and `path,weight` tables; `-` is stdin.
    pub fn read(paths: &[PathBuf]) -> Result<Self, Error> {
        Self::read_as(paths, &Reading::default())
    }

    /// The same, with word of what the files leave open.
    pub fn read_as(paths: &[PathBuf], reading: &Reading) -> Result<Self, Error> {
        let mut summary = Self::default();
        summary.sources = files::read_files(paths, reading, &mut summary)?;
        Ok(summary)
    }

    /// Reads the content of one file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut summary = Self::default();
        summary.sources = files::read_bytes(bytes, &mut summary)?;
        Ok(summary)
    }

    /// Requests of any method and status.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// Requests that are a GET, answered with 200 or 304.
    pub fn usable(&self) -> u64 {
        self.objects().map(|(_, object)| object.requests).sum()
    }

    /// The sum of the sizes of all responses.
    pub fn logged_bytes(&self) -> u64 {
        self.logged_bytes
    }

    /// The earliest and the latest time, if times were logged.
    pub fn span(&self) -> Option<(Timestamp, Timestamp)> {
        let (first, last) = self.span?;
        let timestamp = |micros| Timestamp::from_microsecond(micros).ok();
        timestamp(first).zip(timestamp(last))
    }

    /// Distinct visitors, unless there were over 200,000.
    pub fn visitors(&self) -> Option<usize> {
        Some(self.visitor_hashes.len()).filter(|&count| count <= MAX_VISITORS)
    }

    /// The paths of usable requests and of table rows, in order of first appearance.
    pub fn objects(&self) -> impl ExactSizeIterator<Item = (&[u8], Object)> {
        self.objects.iter().map(|(path, &object)| (path, object))
    }

    /// What became of each file.
    pub fn sources(&self) -> &[Source] {
        &self.sources
    }
}

impl Sink for Summary {
    fn request(&mut self, record: Record<'_>) -> Result<(), Problem> {
        self.requests += 1;
        self.logged_bytes = self.logged_bytes.saturating_add(record.size.unwrap_or(0));
        if let Some(time) = record.time {
            let (first, last) = self.span.unwrap_or((time, time));
            self.span = Some((first.min(time), last.max(time)));
        }
        if !record.visitor.is_empty() && self.visitors().is_some() {
            let hasher = BuildHasherDefault::<DefaultHasher>::default();
            self.visitor_hashes.insert(hasher.hash_one(&record.visitor));
        }
        if let Some(path) = &record.path {
            self.objects.entry(path)?.1.count(&record);
        }
        Ok(())
    }

    fn weight(&mut self, path: &[u8], weight: f64) -> Result<(), Problem> {
        self.objects.entry(path)?.1.weight += weight;
        Ok(())
    }
}
