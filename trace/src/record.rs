//! One request: first as the pieces of text that a format cut out, then checked and typed.

use std::borrow::Cow;

use crate::clock::{self, Clock};
use crate::error::Problem;
use crate::number::{self, Micros};

pub(crate) type Text<'a> = Cow<'a, [u8]>;

/// A request as logged. `None` and empty text mean that the log does not say.
#[derive(Default)]
pub(crate) struct Fields<'a> {
    pub(crate) visitor: Text<'a>,
    pub(crate) date: Text<'a>,
    pub(crate) time: Text<'a>,
    pub(crate) method: Option<Text<'a>>,
    pub(crate) target: Text<'a>,
    pub(crate) status: Option<Text<'a>>,
    pub(crate) size: Text<'a>,
    /// Present if the line stands for so many requests, and not for one.
    pub(crate) count: Option<Text<'a>>,
}

pub(crate) struct Record<'a> {
    pub(crate) time: Option<Micros>,
    pub(crate) visitor: Text<'a>,
    /// Present if the request is usable: a GET, answered with 200 or 304.
    pub(crate) path: Option<Text<'a>>,
    /// Zero if none was logged.
    pub(crate) status: u16,
    pub(crate) size: Option<u64>,
}

/// Takes what the files hold.
pub(crate) trait Sink {
    fn request(&mut self, record: Record<'_>) -> Result<(), Problem>;
    fn weight(&mut self, path: &[u8], weight: f64) -> Result<(), Problem>;
}

impl<'a> Fields<'a> {
    /// Whether it is a GET, answered with 200 or 304.
    pub(crate) fn is_usable(&self) -> bool {
        self.method
            .as_ref()
            .is_none_or(|method| method.eq_ignore_ascii_case(b"GET"))
            && self
                .status
                .as_ref()
                .is_none_or(|status| matches!(number::whole(status), Some(200 | 304)))
    }

    pub(crate) fn into_owned(self) -> Fields<'static> {
        let own = |text: Text| Text::Owned(text.into_owned());
        Fields {
            visitor: own(self.visitor),
            date: own(self.date),
            time: own(self.time),
            method: self.method.map(own),
            target: own(self.target),
            status: self.status.map(own),
            size: own(self.size),
            count: self.count.map(own),
        }
    }

    /// The error is the reason to skip the line.
    pub(crate) fn check(self, clock: &mut Clock) -> Result<Record<'a>, &'static str> {
        let status = match self.status.as_deref() {
            None => 200,
            Some(b"-" | b"-1") => 0,
            Some(text) => number::whole(text)
                .filter(|status| matches!(status, 0 | 100..=999))
                .ok_or("bad status")? as u16,
        };
        let size = match &*self.size {
            b"" | b"-" | b"-1" => None,
            text => Some(number::whole(text).ok_or("bad size")?),
        };
        let time = match (&*self.date, &*self.time) {
            (b"", b"") => None,
            (date, time) => Some(clock.read(date, time).ok_or_else(|| {
                if clock::is_ambiguous_date(date) || clock::is_ambiguous_date(time) {
                    "day and month could be either way round; give --date-order day-first or month-first"
                } else {
                    "bad time"
                }
            })?),
        };
        let usable = self.is_usable();
        Ok(Record {
            time,
            visitor: self.visitor,
            path: usable.then(|| path_of(self.target)).flatten(),
            status,
            size,
        })
    }
}

/// Drops the scheme, the host and the query, and makes sure of a leading slash.
pub(crate) fn path_of(target: Text<'_>) -> Option<Text<'_>> {
    if matches!(&*target, b"" | b"-") {
        return None;
    }
    let end = position(&target, b'?').unwrap_or(target.len());
    let start = host_end(&target[..end]).unwrap_or(0);
    Some(match target {
        Cow::Borrowed(text) if text[start..end].starts_with(b"/") => text[start..end].into(),
        _ => {
            let path = &target[start..end];
            [b"/", path.strip_prefix(b"/").unwrap_or(path)]
                .concat()
                .into()
        }
    })
}

/// Where the path of an absolute URL starts.
pub(crate) fn host_end(url: &[u8]) -> Option<usize> {
    let scheme = url.iter().take_while(|b| b.is_ascii_alphabetic()).count();
    let host = url[scheme..].strip_prefix(b"://")?;
    Some(url.len() - host.len() + position(host, b'/').unwrap_or(host.len()))
}

pub(crate) fn position(text: &[u8], wanted: u8) -> Option<usize> {
    memchr::memchr(wanted, text)
}

/// Splits `GET /a b.html HTTP/1.0` into method and target. The protocol may be missing.
pub(crate) fn split_request_line(line: &[u8]) -> (&[u8], &[u8]) {
    let line = line.trim_ascii();
    let (method, rest) = line.split_at(position(line, b' ').unwrap_or(line.len()));
    let target = match rest.iter().rposition(|&byte| byte == b' ') {
        Some(space) if rest[space..].starts_with(b" HTTP/") => &rest[..space],
        _ => rest,
    };
    (method, target.trim_ascii())
}
