//! One rule of a `_redirects` file, as Netlify defines them.

use std::cmp::Reverse;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};
use serde::{Deserialize, Serialize};

use super::Address;
use crate::path::url_path;

/// The longest location that a rule may give, in bytes.
const MAX_TARGET_LEN: usize = 8192;
const SPLAT: &[u8] = b"splat";

/// Sends some addresses elsewhere, or answers them with another file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    /// A decoded path without its first slash. A segment may be a `:placeholder`, and a `*` at the
    /// end takes the rest as `:splat`.
    pub from: Vec<u8>,
    /// Parameters that the query must have, each with its value or a `:placeholder`.
    pub query: Vec<(String, String)>,
    /// A path or a URL, in which the placeholders are filled in.
    pub to: String,
    /// 200 rewrites, 3xx moves, and 4xx shows `to` as the error's page.
    pub status: u16,
}

impl Rule {
    /// Where it sends `address`, whose path is taken to be `name`, if it applies.
    ///
    /// Nothing that is filled in can change the host.
    pub fn target(&self, name: &[u8], address: &Address) -> Option<String> {
        let mut values = self.match_path(name)?;
        for (wanted, value) in &self.query {
            let pairs = address.query.as_ref()?.split(|&byte| byte == b'&');
            let given = pairs
                .filter_map(|pair| pair.strip_prefix(wanted.as_bytes())?.strip_prefix(b"="))
                .next()?;
            let given: Vec<u8> = percent_decode(given).collect();
            match value.as_bytes() {
                [b':', name @ ..] => values.push((name, escaped(&given))),
                value if value == given => {}
                _ => return None,
            }
        }
        let host_start = ["http://", "https://"]
            .iter()
            .find(|&scheme| self.to.starts_with(scheme))
            .map(|scheme| scheme.len());
        let host_end = host_start.map(|start| {
            self.to[start..]
                .find('/')
                .map_or(self.to.len(), |len| start + len)
        });
        let (origin, pattern) = self.to.split_at(host_end.unwrap_or(0));
        let mut pieces = pattern.split(':');
        let mut rest = String::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            if rest.len() > MAX_TARGET_LEN {
                return None;
            }
            match placeholder_at(piece, &values) {
                Some((value, after)) => rest.extend([value, after]),
                None => rest.extend([":", piece]),
            }
        }
        let slash = if rest.is_empty() && !origin.is_empty() {
            ""
        } else {
            "/"
        };
        let mut target = format!(
            "{origin}{slash}{}",
            rest.trim_start_matches(['/', '\\', '\t'])
        );
        if self.query.is_empty() && !target.contains('?') {
            target.insert_str(
                target.find('#').unwrap_or(target.len()),
                &address.query_text(),
            );
        }
        Some(target)
    }

    /// Renames each placeholder whose name has more than ASCII letters, digits and `_`, such as
    /// `:user-id`. The rule means the same, and older receivers fill in only such plain names.
    pub fn simplify_placeholders(&mut self) {
        let mut segments: Vec<Vec<u8>> = self
            .from
            .split(|&byte| byte == b'/')
            .map(Vec::from)
            .collect();
        // A last segment that ends in `*` is the splat's prefix, even if it starts with a colon.
        let whole_segments = segments.len() - usize::from(self.from.ends_with(b"*"));
        let query_values = self.query.iter().map(|(_, value)| value.as_bytes());
        let patterns = segments[..whole_segments]
            .iter()
            .map(Vec::as_slice)
            .chain(query_values);
        let names: Vec<Vec<u8>> = patterns
            .filter_map(|pattern| pattern.strip_prefix(b":").map(Vec::from))
            .collect();

        // The new names are `p0`, `p1` and so on, less any that the rule holds already.
        let mut unused_names = (0..).map(|number| format!("p{number}")).filter(|name| {
            !self.to.contains(&format!(":{name}"))
                && !names.iter().any(|old| old == name.as_bytes())
        });
        let mut renamings: Vec<(&[u8], String)> = Vec::new();
        for name in &names {
            if name.iter().all(is_word_byte) {
                renamings.push((name, format!(":{}", String::from_utf8_lossy(name))));
            } else if let Some(new_name) = unused_names.next() {
                renamings.push((name, format!(":{new_name}")));
            }
        }
        let renamed = |pattern: &[u8]| {
            let name = pattern.strip_prefix(b":")?;
            let (_, new) = renamings.iter().find(|(old, _)| *old == name)?;
            Some(new.clone())
        };

        for segment in &mut segments[..whole_segments] {
            if let Some(new) = renamed(segment) {
                *segment = new.into();
            }
        }
        self.from = segments.join(&b'/');
        for (_, value) in &mut self.query {
            if let Some(new) = renamed(value.as_bytes()) {
                *value = new;
            }
        }
        let mut pieces = self.to.split(':');
        let mut to = String::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            match placeholder_at(piece, &renamings) {
                Some((new, after)) => to.extend([new, after]),
                None => to.extend([":", piece]),
            }
        }
        self.to = to;
    }

    /// Each placeholder's name and escaped value. A slash at the end makes no difference.
    fn match_path(&self, mut name: &[u8]) -> Option<Vec<(&[u8], String)>> {
        let (mut values, mut patterns) =
            (Vec::new(), self.from.split(|&byte| byte == b'/').peekable());
        while let Some(pattern) = patterns.next() {
            if let Some(start) = pattern
                .strip_suffix(b"*")
                .filter(|_| patterns.peek().is_none())
            {
                values.push((SPLAT, url_path(name.strip_prefix(start)?).split_off(1)));
                return Some(values);
            }
            let len = name
                .iter()
                .position(|&byte| byte == b'/')
                .unwrap_or(name.len());
            match pattern {
                [b':', placeholder @ ..] if len > 0 => {
                    values.push((placeholder, url_path(&name[..len]).split_off(1)))
                }
                _ if pattern == &name[..len] => {}
                _ => return None,
            }
            name = name.get(len + 1..).unwrap_or_default();
        }
        name.is_empty().then_some(values)
    }
}

/// The value of the placeholder whose name starts `text`, and the text after that name.
///
/// A name counts only if no letter, digit or `_` follows it. The longest name wins, so `:user-id` is
/// not `:user` and `-id` where both are defined. Of equal names, the first wins.
fn placeholder_at<'a>(text: &'a str, values: &'a [(&[u8], String)]) -> Option<(&'a str, &'a str)> {
    let (name, value) = values
        .iter()
        .filter(|(name, _)| {
            let after = text.as_bytes().strip_prefix(*name);
            after.is_some_and(|after| !after.first().is_some_and(is_word_byte))
        })
        .min_by_key(|(name, _)| Reverse(name.len()))?;
    Some((value, text.get(name.len()..)?))
}

fn is_word_byte(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

fn escaped(value: &[u8]) -> String {
    const RESERVED: &percent_encoding::AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    percent_encode(value, RESERVED).to_string()
}
