//! Conditional and range requests (RFC 9110, sections 13 and 14).

use std::time::SystemTime;

use hyper::header::{self, HeaderName};
use hyper::{HeaderMap, StatusCode};

use bdisk_receiver::{ByteRange, Extent};

/// What tells one version of a file from another.
#[derive(Clone)]
pub(super) struct Validators {
    /// The entity tag, with its quotes.
    pub(super) tag: String,
    pub(super) modified: Option<SystemTime>,
}

impl Validators {
    /// The status that answers the request instead of the file, if any.
    pub(super) fn verdict(&self, headers: &HeaderMap) -> Option<StatusCode> {
        let changed_since = |name| Some(self.modified? > date(headers, name)?);
        let failed = if headers.contains_key(header::IF_MATCH) {
            !items(headers, header::IF_MATCH).any(|item| item == "*" || item == self.tag)
        } else {
            changed_since(header::IF_UNMODIFIED_SINCE) == Some(true)
        };
        let unchanged = if headers.contains_key(header::IF_NONE_MATCH) {
            lists(headers, header::IF_NONE_MATCH, &self.tag)
        } else {
            changed_since(header::IF_MODIFIED_SINCE) == Some(false)
        };
        if failed {
            Some(StatusCode::PRECONDITION_FAILED)
        } else if unchanged {
            Some(StatusCode::NOT_MODIFIED)
        } else {
            None
        }
    }

    /// Whether the response holds the whole file.
    pub(super) fn need_whole(&self, headers: &HeaderMap) -> bool {
        self.verdict(headers).is_none() && self.range(headers).is_none()
    }

    /// The range to send, unless `If-Range` names another version.
    pub(super) fn range(&self, headers: &HeaderMap) -> Option<ByteRange> {
        let range = range(headers)?;
        let Some(known) = headers.get(header::IF_RANGE) else {
            return Some(range);
        };
        let is_same_date =
            self.modified.is_some() && date(headers, header::IF_RANGE) == self.modified;
        if *known == self.tag || is_same_date {
            Some(range)
        } else {
            None
        }
    }
}

/// The least of a file that may answer a GET, judged before the file is here. `tag` gives the file's
/// entity tag, if the directory tells it. If an `If-Range` then turns out to name another version,
/// the caller must ask again for the whole file.
pub(super) fn extent_needed(headers: &HeaderMap, tag: impl FnOnce() -> Option<String>) -> Extent {
    let has_any = |names: [HeaderName; 3]| names.iter().any(|name| headers.contains_key(name));
    // Working out the tag takes the receiver's lock, so it is done only for a request that names one.
    let known = if has_any([header::IF_MATCH, header::IF_NONE_MATCH, header::IF_RANGE]) {
        tag().map(|tag| Validators {
            tag,
            modified: None,
        })
    } else {
        None
    };
    let has_date = [
        header::IF_MODIFIED_SINCE,
        header::IF_UNMODIFIED_SINCE,
        header::IF_RANGE,
    ]
    .into_iter()
    .any(|name| date(headers, name).is_some());
    match (known, range(headers)) {
        (Some(known), _) if known.verdict(headers).is_some() => Extent::Head,
        (_, Some(range)) if has_date => Extent::DatedBytes(range),
        (Some(known), _) => known.range(headers).map_or(Extent::Whole, Extent::Bytes),
        (None, range) => range.map_or(Extent::Whole, Extent::Bytes),
    }
}

/// Whether the reader takes this content coding. A reader that names no codings takes any.
pub(super) fn accepts(headers: &HeaderMap, coding: &str) -> bool {
    let is_taken = |item: &str| {
        let (name, weight) = item.split_once(';').unwrap_or((item, ""));
        let is_refused = weight
            .trim()
            .strip_prefix("q=")
            .is_some_and(|weight| weight.parse() == Ok(0.0));
        name.trim().eq_ignore_ascii_case(coding) && !is_refused
    };
    !headers.contains_key(header::ACCEPT_ENCODING)
        || items(headers, header::ACCEPT_ENCODING).any(is_taken)
}

/// Whether a header's list holds `tag`, weak or strong, or `*`.
fn lists(headers: &HeaderMap, name: HeaderName, tag: &str) -> bool {
    items(headers, name).any(|item| item == "*" || item.strip_prefix("W/").unwrap_or(item) == tag)
}

/// The range that a request asks for. Several ranges, or a malformed one, count as none.
fn range(headers: &HeaderMap) -> Option<ByteRange> {
    let (unit, range) = headers.get(header::RANGE)?.to_str().ok()?.split_once('=')?;
    if !unit.eq_ignore_ascii_case("bytes") {
        return None;
    }
    let (first, last) = range.trim().split_once('-')?;
    match (first, last) {
        ("", count) => Some(ByteRange::Last(number(count)?)),
        (first, "") => Some(ByteRange::Between(number(first)?, u64::MAX)),
        _ => number(first)
            .zip(number(last))
            .filter(|(first, last)| first <= last)
            .map(|(first, last)| ByteRange::Between(first, last)),
    }
}

/// An offset in a range. One that is too large to hold lies past the end of any file.
fn number(text: &str) -> Option<u64> {
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some(text.parse().unwrap_or(u64::MAX))
}

/// The items of a comma-separated header, over all of its lines.
fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let values = headers
        .get_all(name)
        .into_iter()
        .filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}
