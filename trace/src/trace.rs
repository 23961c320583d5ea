//! The usable requests of some logs in time order, and ways to take part of them.

use std::cmp::Reverse;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use crate::error::{Error, Problem};
use crate::files;
use crate::format::common;
use crate::names::Names;
use crate::number::Micros;
use crate::reading::Reading;
use crate::record::{Record, Sink};
use crate::source::Source;
use crate::summary::Object;

const MAX_REQUESTS: usize = 50_000_000;

/// A path's number in its trace. They count up from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TargetId(u32);

/// A visitor's number in its trace. They count up from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VisitorId(u32);

impl TargetId {
    /// Its place in [`Trace::targets`].
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl VisitorId {
    /// A number below [`Trace::visitor_count`].
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One GET that was answered with 200 or 304.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// The time since the trace's first request.
    pub at: Duration,
    /// What was asked for.
    pub target: TargetId,
    /// Who asked.
    pub visitor: VisitorId,
    /// 200 or 304.
    pub status: u16,
    /// The size of this response, if logged.
    pub size: Option<u64>,
}

/// A half of the requests, by count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Half {
    /// The earlier requests.
    First,
    /// The later requests, with the middle one of an odd number.
    Second,
}

/// Requests in time order; those of one instant stay in the order logged.
///
/// The first request is always at time zero. Taking requests away changes no id, and
/// [`Trace::targets`] goes on describing the whole of the logs.
#[derive(Clone, Debug)]
pub struct Trace {
    requests: Vec<Request>,
    /// Time zero, counted from [`Micros::MIN`].
    origin: Duration,
    targets: Names<Object>,
    visitors: Names<()>,
    sources: Vec<Source>,
}

impl Trace {
    /// Reads logs, in any order; `-` is stdin.
    pub fn read(paths: &[PathBuf]) -> Result<Self, Error> {
        Self::read_as(paths, &Reading::default())
    }

    /// The same, with word of what the files leave open.
    pub fn read_as(paths: &[PathBuf], reading: &Reading) -> Result<Self, Error> {
        let mut loader = Loader::default();
        let sources = files::read_files(paths, reading, &mut loader)?;
        Ok(loader.finish(sources))
    }

    /// Reads the content of one file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut loader = Loader::default();
        let sources = files::read_bytes(bytes, &mut loader)?;
        Ok(loader.finish(sources))
    }

    /// The requests, earliest first.
    pub fn requests(&self) -> &[Request] {
        &self.requests
    }

    /// A path as logged, without its query.
    pub fn target(&self, id: TargetId) -> &[u8] {
        self.targets.get(id.0).0
    }

    /// Every path in the logs, in the order of their ids.
    pub fn targets(&self) -> impl ExactSizeIterator<Item = (&[u8], Object)> {
        self.targets.iter().map(|(path, &object)| (path, object))
    }

    /// A visitor's address or name as logged.
    pub fn visitor(&self, id: VisitorId) -> &[u8] {
        self.visitors.get(id.0).0
    }

    /// The number of visitors in the logs.
    pub fn visitor_count(&self) -> usize {
        self.visitors.iter().len()
    }

    /// What became of each file.
    pub fn sources(&self) -> &[Source] {
        &self.sources
    }

    /// Keeps the requests that are `wanted`.
    pub fn retain(&mut self, wanted: impl FnMut(&Request) -> bool) {
        self.requests.retain(wanted);
        self.start_at_zero();
    }

    /// Keeps one half of the requests.
    pub fn keep_half(&mut self, half: Half) {
        let middle = self.requests.len() / 2;
        match half {
            Half::First => self.requests.truncate(middle),
            Half::Second => drop(self.requests.drain(..middle)),
        }
        self.start_at_zero();
    }

    /// Keeps the requests of the visitor logged as `name`.
    pub fn keep_visitor(&mut self, name: &[u8]) {
        let wanted = self.visitors.number(name).map(VisitorId);
        self.retain(|request| Some(request.visitor) == wanted);
    }

    /// Keeps the `count` visitors with most requests; in a tie, those logged first.
    pub fn keep_busiest(&mut self, count: usize) {
        let mut requests = vec![0u64; self.visitor_count()];
        for request in &self.requests {
            requests[request.visitor.index()] += 1;
        }
        let mut ranking: Vec<usize> = (0..requests.len()).collect();
        ranking.sort_by_key(|&visitor| Reverse(requests[visitor]));
        let mut is_kept = vec![false; requests.len()];
        for &visitor in ranking.iter().take(count) {
            is_kept[visitor] = true;
        }
        self.retain(|request| is_kept[request.visitor.index()]);
    }

    /// Shortens every pause between two requests to at most `longest`.
    pub fn cap_gaps(&mut self, longest: Duration) {
        let (mut logged, mut capped) = (Duration::ZERO, Duration::ZERO);
        for request in &mut self.requests {
            capped += (request.at - logged).min(longest);
            logged = std::mem::replace(&mut request.at, capped);
        }
    }

    /// Writes the requests in the Common Log Format, which reads back as the same trace.
    pub fn write_log(&self, mut out: impl Write) -> io::Result<()> {
        for request in &self.requests {
            let since_min = (self.origin + request.at).as_micros() as u64;
            let record = Record {
                time: Micros::MIN.checked_add_unsigned(since_min),
                visitor: self.visitor(request.visitor).into(),
                path: Some(self.target(request.target).into()),
                status: request.status,
                size: request.size,
            };
            common::write(&record, &mut out)?;
        }
        out.flush()
    }

    fn start_at_zero(&mut self) {
        let start = self.requests.first().map_or(Duration::ZERO, |r| r.at);
        self.origin += start;
        for request in &mut self.requests {
            request.at -= start;
        }
    }
}

#[derive(Default)]
struct Loader {
    requests: Vec<Request>,
    targets: Names<Object>,
    visitors: Names<()>,
}

impl Loader {
    fn finish(mut self, sources: Vec<Source>) -> Trace {
        self.requests.sort_by_key(|request| request.at);
        let mut trace = Trace {
            requests: self.requests,
            origin: Duration::ZERO,
            targets: self.targets,
            visitors: self.visitors,
            sources,
        };
        trace.start_at_zero();
        trace
    }
}

impl Sink for Loader {
    fn request(&mut self, record: Record<'_>) -> Result<(), Problem> {
        let Some(path) = &record.path else {
            return Ok(());
        };
        if self.requests.len() == MAX_REQUESTS {
            return Err(Problem::TooMany {
                what: "requests",
                limit: MAX_REQUESTS,
            });
        }
        let time = record.time.ok_or(Problem::NoTimes)?;
        let (target, object) = self.targets.entry(path)?;
        object.count(&record);
        self.requests.push(Request {
            at: Duration::from_micros(time.abs_diff(Micros::MIN)),
            target: TargetId(target),
            visitor: VisitorId(self.visitors.entry(&record.visitor)?.0),
            status: record.status,
            size: record.size,
        });
        Ok(())
    }

    fn weight(&mut self, _: &[u8], _: f64) -> Result<(), Problem> {
        Err(Problem::TableForLog)
    }
}
