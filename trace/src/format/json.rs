//! One JSON object a line: Caddy, Traefik, and nginx with any of the usual key names; counts by path; and
//! the lines of another log as Docker or the journal wrap them.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::roles::{self, Rank, Role};
use super::{Format, SELF_DESCRIBING, free};
use crate::record::{Fields, Text};

/// Objects that may hold the request's fields. Others, such as `headers`, hold look-alikes.
const NESTS: [&[u8]; 7] = [
    b"request",
    b"response",
    b"httpRequest",
    b"http",
    b"req",
    b"res",
    b"url",
];

/// Keys under which a line of another log may stand.
const WRAPPERS: [&str; 6] = ["log", "MESSAGE", "message", "msg", "textPayload", "line"];

type Found<'a> = [Option<(Rank, Text<'a>)>; Role::COUNT];

pub(super) fn parse(line: &[u8]) -> Option<(Format, Fields<'_>)> {
    // Syslog and container runtimes put words of their own first.
    let start = line.starts_with(b"{").then_some(0).or_else(|| {
        memchr::memmem::find(line.strip_suffix(b"}")?, b" {\"").map(|space| space + 1)
    })?;
    let line = &line[start..];
    let mut found = match find(line) {
        Some(found) => found,
        None => find(&repair(line))?
            .map(|slot| slot.map(|(rank, text)| (rank, text.into_owned().into()))),
    };
    // Without both, this is some other event of the server's.
    let has = |role: Role| found[role as usize].is_some();
    if !(has(Role::Target) && (has(Role::Status) || has(Role::Weight))) {
        return by_values(
            line,
            found[Role::Weight as usize].take().map(|(_, count)| count),
        );
    }
    // A server's own count of requests on a connection is no weight.
    if has(Role::Status) && (has(Role::Visitor) || has(Role::Size)) {
        found[Role::Weight as usize] = None;
    }
    let fields = roles::fields(|role| found[role as usize].take().map(|(_, text)| text));
    Some((Format::Json, fields))
}

/// For an object whose keys say too little: a wrapped line, or one address with its count.
fn by_values<'a>(line: &[u8], count: Option<Text<'a>>) -> Option<(Format, Fields<'a>)> {
    let object: serde_json::Map<_, _> =
        serde_json::from_slice(line.strip_suffix(b",").unwrap_or(line)).ok()?;
    let unwrapped = WRAPPERS
        .iter()
        .filter_map(|key| object.get(*key)?.as_str())
        .find_map(|inner| {
            let (format, fields) = SELF_DESCRIBING
                .iter()
                .chain([&(free::parse as super::Parser)])
                .find_map(|parse| parse(inner.trim().as_bytes()))?;
            Some((format, fields.into_owned()))
        });
    unwrapped.or_else(|| {
        let texts = object
            .values()
            .filter_map(|value| value.get(0).unwrap_or(value).as_str());
        let [target] = texts
            .filter(|text| roles::is_url(text.as_bytes()))
            .collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let only_number = || {
            object
                .values()
                .find_map(|value| value.as_u64())
                .filter(|_| object.len() == 2)
        };
        let count = count.or_else(|| Some(only_number()?.to_string().into_bytes().into()))?;
        Some((
            Format::Json,
            Fields {
                target: target.as_bytes().to_vec().into(),
                count: Some(count),
                ..Fields::default()
            },
        ))
    })
}

fn find(line: &[u8]) -> Option<Found<'_>> {
    let mut found = Found::default();
    // The comma is there when the lines are the elements of an array.
    let line = str::from_utf8(line.strip_suffix(b",").unwrap_or(line)).ok()?;
    let mut parser = serde_json::Deserializer::from_str(line);
    let root = Value {
        found: &mut found,
        role: None,
        is_nest: true,
    };
    root.deserialize(&mut parser).ok()?;
    parser.end().ok()?;
    Some(found)
}

/// nginx writes bytes raw or as `\xE9`, and neither is JSON. As `%E9` they name the same file.
fn repair(line: &[u8]) -> Vec<u8> {
    let mut text = String::with_capacity(line.len());
    for chunk in line.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    let between_backslashes: Vec<_> = text.split(r"\\").map(|s| s.replace(r"\x", "%")).collect();
    between_backslashes.join(r"\\").into_bytes()
}

/// Reads one value into `found`, building nothing for the many keys that do not matter.
struct Value<'f, 'a> {
    found: &'f mut Found<'a>,
    role: Option<(Role, Rank)>,
    is_nest: bool,
}

impl<'a> Value<'_, 'a> {
    fn keep<E>(self, text: Text<'a>) -> Result<(), E> {
        if let Some((role, rank)) = self.role {
            let slot = &mut self.found[role as usize];
            if !text.is_empty() && slot.as_ref().is_none_or(|(best, _)| rank < *best) {
                *slot = Some((rank, text));
            }
        }
        Ok(())
    }
}

impl<'a> DeserializeSeed<'a> for Value<'_, 'a> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'a>>(self, parser: D) -> Result<(), D::Error> {
        if self.role.is_some() || self.is_nest {
            parser.deserialize_any(self)
        } else {
            parser.deserialize_ignored_any(IgnoredAny).map(drop)
        }
    }
}

#[derive(serde::Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Visitor<'a> for Value<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        if !self.is_nest {
            return IgnoredAny.visit_map(map).map(drop);
        }
        while let Some(Key(key)) = map.next_key()? {
            map.next_value_seed(Value {
                found: self.found,
                role: roles::role_of(key.as_bytes()),
                is_nest: NESTS.contains(&key.as_bytes()),
            })?;
        }
        Ok(())
    }

    fn visit_seq<S: SeqAccess<'a>>(self, items: S) -> Result<(), S::Error> {
        IgnoredAny.visit_seq(items).map(drop)
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<(), E> {
        self.keep(text.as_bytes().into())
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.keep(text.as_bytes().to_vec().into())
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.keep(number.to_string().into_bytes().into())
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.keep(number.to_string().into_bytes().into())
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        self.keep(number.to_string().into_bytes().into())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }
}
