//! One JSON object a line: Caddy, Traefik, and nginx with any of the usual key names.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Format;
use super::roles::{self, Rank, Role};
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

type Found<'a> = [Option<(Rank, Text<'a>)>; Role::COUNT];

pub(super) fn parse(line: &[u8]) -> Option<(Format, Fields<'_>)> {
    if !line.starts_with(b"{") {
        return None;
    }
    let mut found = match find(line) {
        Some(found) => found,
        None => find(&repair(line))?
            .map(|slot| slot.map(|(rank, text)| (rank, text.into_owned().into()))),
    };
    // Without both, this is some other event of the server's.
    found[Role::Target as usize].as_ref()?;
    found[Role::Status as usize].as_ref()?;
    let fields = roles::fields(|role| found[role as usize].take().map(|(_, text)| text));
    Some((Format::Json, fields))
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
