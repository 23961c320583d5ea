//! A log in a layout of its operator's own, read by what its words look like.
//!
//! It takes a request, a status and a time. S3, Envoy and most of nginx's `log_format`s are such.

use super::values::{address_in, is_method, is_status, is_target, is_time};
use super::{Format, roles};
use crate::clock;
use crate::number;
use crate::record::{Fields, position, split_request_line};

const MAX_WORDS: usize = 64;
/// A scheme and a host may stand between a method and its path.
const MAX_BEFORE_PATH: usize = 3;

/// What stands in quotes or brackets is one word, and of `key=value` only the value counts.
fn words(mut line: &[u8]) -> Vec<&[u8]> {
    let mut words = Vec::new();
    while !line.is_empty() && words.len() < MAX_WORDS {
        let key = line
            .iter()
            .take_while(|&&byte| byte.is_ascii_alphabetic() || byte == b'_')
            .count();
        line = line[key..].strip_prefix(b"=").unwrap_or(line);
        let closed = match line {
            [b'"', rest @ ..] => position(rest, b'"'),
            [b'[', rest @ ..] => position(rest, b']'),
            _ => None,
        };
        let len = line
            .iter()
            .position(|byte| b" \t|".contains(byte))
            .unwrap_or(line.len());
        let (word, rest) =
            closed.map_or(line.split_at(len), |len| (&line[1..=len], &line[len + 2..]));
        words.extend((!word.is_empty()).then_some(word));
        line = &rest[rest
            .iter()
            .take_while(|byte| b" \t|".contains(byte))
            .count()..];
    }
    words
}

/// The value in `[Length 512]`.
fn last_part(word: &[u8]) -> &[u8] {
    word.rsplit(|&byte| byte == b' ').next().unwrap_or(word)
}

pub(crate) fn parse(line: &[u8]) -> Option<(Format, Fields<'_>)> {
    let words = words(line);
    let at = words
        .iter()
        .position(|word| is_method(split_request_line(word).0))?;
    let (method, target, status_at) = if roles::is_request_line(words[at]) {
        let (method, target) = split_request_line(words[at]);
        (
            method,
            target,
            (at + 1..words.len())
                .take(3)
                .chain((0..at).rev().take(1))
                .find(|&i| is_status(words[i]))?,
        )
    } else {
        let path_at = (at + 1..words.len())
            .take(MAX_BEFORE_PATH)
            .find(|&i| is_target(words[i]))?;
        (
            words[at],
            words[path_at],
            (0..at)
                .chain(path_at..words.len())
                .find(|&i| is_status(words[i]))?,
        )
    };
    let with_date = words
        .windows(2)
        .find(|pair| clock::is_time_of_day(pair[1]) && is_time(pair[0], pair[1]));
    let whole = || {
        words
            .iter()
            .find(|word| word.contains(&b':') && is_time(word, b""))
    };
    let (date, time) = with_date.map(|pair| (pair[0], pair[1])).or_else(|| {
        Some((
            &b""[..],
            *whole().or(words.first().filter(|word| is_time(word, b"")))?,
        ))
    })?;
    // After a flag that is empty come two sizes, of which the file's is the larger.
    let size = match &words[status_at + 1..] {
        _ if status_at < at => words
            .iter()
            .find(|word| {
                roles::role_of(split_request_line(word).0)
                    .is_some_and(|(role, _)| role == roles::Role::Size)
            })
            .map(|word| last_part(word)),
        [b"-", first, second, ..] => [*first, *second]
            .into_iter()
            .max_by_key(|size| number::digits(size)),
        after => after.first().copied(),
    };
    let fields = Fields {
        visitor: words
            .iter()
            .find_map(|word| address_in(word).or_else(|| address_in(last_part(word))))
            .unwrap_or_default()
            .into(),
        date: date.into(),
        time: time.into(),
        method: Some(method.into()),
        target: target.into(),
        status: Some(words[status_at].into()),
        size: size
            .filter(|size| number::digits(size).is_some())
            .unwrap_or_default()
            .into(),
        count: None,
    };
    Some((Format::Free, fields))
}

/// `project title views 0`, as in Wikimedia's dumps of page views.
pub(super) fn parse_page_views(line: &[u8]) -> Option<(Format, Fields<'_>)> {
    let [project, title, views, b"0"] = super::words(line).take(5).collect::<Vec<_>>()[..] else {
        return None;
    };
    number::digits(views).filter(|_| {
        project
            .iter()
            .all(|byte| byte.is_ascii_lowercase() || b".-".contains(byte))
    })?;
    let escaped = title.iter().flat_map(|&byte| {
        if b"%?#".contains(&byte) {
            format!("%{byte:02X}").into_bytes()
        } else {
            vec![byte]
        }
    });
    Some((
        Format::Weights,
        Fields {
            target: escaped.collect::<Vec<_>>().into(),
            count: Some(views.into()),
            ..Fields::default()
        },
    ))
}
