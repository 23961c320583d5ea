//! How often each path is wanted.

use std::path::PathBuf;

use crate::error::{Error, Problem};
use crate::files;
use crate::names::Names;
use crate::reading::Reading;
use crate::record::{Record, Sink};
use crate::source::Source;

/// Request counts from logs and weights from tables, kept apart since their scales differ.
///
/// A path is a target as logged: it starts with `/`, has no query, and is not percent-decoded.
/// Paths come in order of first appearance.
#[derive(Clone, Debug, Default)]
pub struct Popularity {
    requests: Names<u64>,
    weights: Names<f64>,
    sources: Vec<Source>,
}

impl Popularity {
    /// Reads logs and `path,weight` tables; `-` is stdin.
    pub fn read(paths: &[PathBuf]) -> Result<Self, Error> {
        Self::read_as(paths, &Reading::default())
    }

    /// The same, with word of what the files leave open.
    pub fn read_as(paths: &[PathBuf], reading: &Reading) -> Result<Self, Error> {
        let mut popularity = Self::default();
        popularity.sources = files::read_files(paths, reading, &mut popularity)?;
        Ok(popularity)
    }

    /// Reads the content of one file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut popularity = Self::default();
        popularity.sources = files::read_bytes(bytes, &mut popularity)?;
        Ok(popularity)
    }

    /// The number of usable requests (GET, answered with 200 or 304) for each path.
    pub fn requests(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.requests.iter().map(|(path, &count)| (path, count))
    }

    /// The sum of the table rows for each path: finite, and not negative.
    pub fn weights(&self) -> impl Iterator<Item = (&[u8], f64)> {
        self.weights.iter().map(|(path, &weight)| (path, weight))
    }

    /// What became of each file.
    pub fn sources(&self) -> &[Source] {
        &self.sources
    }
}

impl Sink for Popularity {
    fn request(&mut self, record: Record<'_>) -> Result<(), Problem> {
        if let Some(path) = record.path {
            *self.requests.entry(&path)?.1 += 1;
        }
        Ok(())
    }

    fn weight(&mut self, path: &[u8], weight: f64) -> Result<(), Problem> {
        *self.weights.entry(path)?.1 += weight;
        Ok(())
    }
}
