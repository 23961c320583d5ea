//! The signs in a script of the chunks that it loads later. They are found by their look, without parsing the script.
//!
//! A bundler joins a chunk's address from parts as the script runs. So a sign is only a part of a name, and
//! counts for nothing unless the site has such a file.

use std::collections::BTreeSet;

use memchr::memmem;

use super::script::ends_in_comment;
use super::{HINT_MARK, Role};

const EXTENSIONS: [&str; 3] = [".js", ".mjs", ".css"];
const BUNDLER_SIGNS: [&str; 6] = [
    "import(",
    "webpack",
    "__vite",
    "parcelRequire",
    "TURBOPACK",
    "static/chunks/",
];
const QUOTES: &[u8] = b"\"'`";
const LONGEST_NAME: usize = 256;
const MAX_HINTS: usize = 2048;

pub(super) fn read(script: &[u8], links: &mut Vec<(String, Role)>) {
    let mut hints = BTreeSet::new();
    let mut add = |hint: &[u8]| {
        if hints.len() < MAX_HINTS && !hint.is_empty() {
            hints.insert(format!("{HINT_MARK}{}", String::from_utf8_lossy(hint)));
        }
    };
    let mut has_chunk_map = false;
    let joins_names = read_names(script, &mut add);
    let has = |sign: &str| memmem::find(script, sign.as_bytes()).is_some();
    if joins_names || has("webpackChunk") {
        has_chunk_map = read_maps(script, &mut add);
        read_requests(script, &mut add);
    }
    let role = if has_chunk_map || BUNDLER_SIGNS.into_iter().any(has) {
        Role::Hint
    } else {
        Role::Mention
    };
    links.extend(hints.into_iter().map(|hint| (hint, role)));
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-~@/[]()%+$".contains(&byte) || !byte.is_ascii()
}

/// Finds quoted names such as `"assets/About-3f9c.js"`, as in Vite's lists. Says whether the script
/// also has the mere end of a name, as in `id + ".chunk.js"`.
fn read_names(script: &[u8], add: &mut impl FnMut(&[u8])) -> bool {
    let mut joins_names = false;
    for extension in EXTENSIONS {
        for dot in memmem::find_iter(script, extension) {
            let end = dot + extension.len();
            // A string inside another has a backslash before its quote.
            let is_closed = |byte: &u8| QUOTES.contains(byte) || b"?\\".contains(byte);
            if !script.get(end).is_some_and(is_closed) {
                continue;
            }
            let backwards = script[..dot].iter().rev().take(LONGEST_NAME);
            let start = dot - backwards.take_while(|&&byte| is_in_name(byte)).count();
            let is_opened = |byte: &u8| QUOTES.contains(byte) || *byte == b'}';
            if !script[..start].last().is_some_and(is_opened) || ends_in_comment(&script[..start]) {
                continue;
            }
            let mut name = &script[start..end];
            if name.starts_with(b"//") {
                continue;
            }
            while let Some(rest) = ["/", "./", "../"]
                .iter()
                .find_map(|up| name.strip_prefix(up.as_bytes()))
            {
                name = rest;
            }
            if name.starts_with(b".") || name.starts_with(b"-") {
                joins_names = true;
            } else {
                add(name);
            }
        }
    }
    joins_names
}

/// Finds the values of webpack's maps from a chunk's id to its name or hash: `{12:"3f9c",87:"a01b"}[id]`. Says whether there are any.
fn read_maps(script: &[u8], add: &mut impl FnMut(&[u8])) -> bool {
    let mut has_any = false;
    for close in memchr::memchr_iter(b'}', script) {
        let after = &script[close + 1..];
        if !after.starts_with(b"[") && !after.starts_with(b")[") {
            continue;
        }
        let mut entries = &script[..close];
        while let Some((before, value)) = split_last_string(entries)
            && let Some(before) = before.trim_ascii_end().strip_suffix(b":")
        {
            add(value);
            has_any = true;
            let before = before.trim_ascii_end();
            entries = match split_last_string(before) {
                Some((before_key, _)) => before_key,
                None => {
                    let backwards = before.iter().rev().take(LONGEST_NAME);
                    &before
                        [..before.len() - backwards.take_while(|&&byte| is_in_name(byte)).count()]
                }
            };
            if !entries.trim_ascii_end().ends_with(b",") {
                break;
            }
        }
    }
    has_any
}

/// Splits off the quoted name at the end of `text`, past any comma and white space.
fn split_last_string(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = text.trim_ascii_end();
    let text = text.strip_suffix(b",").unwrap_or(text).trim_ascii_end();
    let (quote, rest) = text.split_last()?;
    let backwards = rest.iter().rev().take(LONGEST_NAME);
    let len = backwards.take_while(|&&byte| is_in_name(byte)).count();
    let (before, name) = rest.split_at(rest.len() - len);
    if QUOTES.contains(quote) {
        Some((before.strip_suffix(&[*quote])?, name))
    } else {
        None
    }
}

/// Finds the ids in webpack's requests for a chunk, `load.e(12)`. Without hashes, a chunk is named for its id.
fn read_requests(script: &[u8], add: &mut impl FnMut(&[u8])) {
    const CALL: &str = ".e(";
    for start in memmem::find_iter(script, CALL) {
        let rest = &script[start + CALL.len()..];
        let rest = &rest[..rest.len().min(LONGEST_NAME)];
        let Some(close) = memchr::memchr(b')', rest) else {
            continue;
        };
        let argument = rest[..close].trim_ascii();
        match split_last_string(argument) {
            Some((_, name)) => add(name),
            None if argument.iter().all(u8::is_ascii_digit) => add(argument),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn no_script_causes_a_panic(script in r#"(["'`{}\[(),: /]|\.js|\.e\(|a|7|é){0,30}"#) {
            read(script.as_bytes(), &mut Vec::new());
        }
    }
}
