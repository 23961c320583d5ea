//! File names for an archive's keys, which may be any text: `a//b`, `..`, or `AC` beside `AC/DC`.
//!
//! A segment that a [`SitePath`] or a file system cannot hold gets a `%` in front. So every receiver
//! can store the file, and one that knows the spelling finds it under its key.

use super::url_path;
use crate::path::INDEX;
use crate::{BadTarget, SitePath};

const MARK: u8 = b'%';
/// After the mark: a part of a long segment, its last part, and a file that is also a folder.
const PART: &[u8] = b"%-";
const LAST_PART: &[u8] = b"%+";
const BESIDE_FOLDER: &[u8] = b"%=";
/// File systems take 255 bytes.
const LONGEST_SEGMENT: usize = 250;
/// Receivers keep such names for themselves.
const RESERVED: &[u8] = b".bdisk";

fn segments(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    name.split(|&byte| byte == b'/')
}

fn needs_mark(segment: &[u8]) -> bool {
    let is_reserved =
        (segment.get(..RESERVED.len())).is_some_and(|start| start.eq_ignore_ascii_case(RESERVED));
    matches!(segment, b"" | b"." | b".." | [MARK, ..]) || is_reserved
}

/// Whether the key is its own file name.
pub fn is_plain(key: &[u8]) -> bool {
    segments(key).all(|segment| !needs_mark(segment) && segment.len() <= LONGEST_SEGMENT)
}

/// The file name for a key.
pub fn spell(key: &[u8]) -> Result<SitePath, BadTarget> {
    let mut name = Vec::with_capacity(key.len() + 2);
    for mut segment in segments(key) {
        let mut mark: &[u8] = if needs_mark(segment) { &[MARK] } else { &[] };
        while segment.len() > LONGEST_SEGMENT {
            let starts_character = |&end: &usize| segment[end] & 0xc0 != 0x80;
            let end = (LONGEST_SEGMENT - 3..=LONGEST_SEGMENT).rfind(starts_character);
            let part;
            (part, segment) = segment.split_at(end.unwrap_or(LONGEST_SEGMENT));
            name.extend([PART, part, b"/"].concat());
            mark = LAST_PART;
        }
        name.extend([mark, segment, b"/"].concat());
    }
    name.pop();
    SitePath::new(name)
}

/// Another name for a file whose own is needed for a folder.
pub fn beside_folder(path: &SitePath) -> Result<SitePath, BadTarget> {
    let name = path.as_bytes();
    let start = name.len() - segments(name).last().unwrap_or_default().len();
    SitePath::new([&name[..start], BESIDE_FOLDER, &name[start..]].concat())
}

/// The key that [`spell`] and [`beside_folder`] have made a name of.
pub fn unspell(path: &SitePath) -> Vec<u8> {
    let mut key = Vec::with_capacity(path.as_bytes().len() + 1);
    for segment in segments(path.as_bytes()) {
        let segment = segment.strip_prefix(BESIDE_FOLDER).unwrap_or(segment);
        if let Some(part) = segment.strip_prefix(PART) {
            key.extend(part);
            continue;
        }
        let unmarked = (segment.strip_prefix(LAST_PART)).or(segment.strip_prefix(&[MARK]));
        key.extend(unmarked.unwrap_or(segment));
        key.push(b'/');
    }
    key.pop();
    key
}

/// The path of a key's URL, written so that a browser leaves it as it is.
pub fn key_url(key: &[u8]) -> String {
    let url = url_path(key);
    if key.starts_with(b"/") || segments(key).any(|segment| matches!(segment, b"." | b"..")) {
        format!("/{}", url[1..].replace('/', "%2F").replace('.', "%2E"))
    } else {
        url
    }
}

/// The name that a request for this file tries first.
pub(crate) fn tried_before(path: &SitePath) -> Option<SitePath> {
    let key = unspell(path);
    let folder = (key.strip_suffix(INDEX)).filter(|rest| rest.is_empty() || rest.ends_with(b"/"));
    spell(folder.unwrap_or(&key))
        .ok()
        .filter(|other| other != path)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::address::Address;

    proptest! {
        #[test]
        fn any_key_has_a_name_that_a_disk_takes_and_that_gives_the_key_back(
            key in r"([/.%=+\-a?]|\.bdisk|é{120,300}){0,8}",
        ) {
            let name = spell(key.as_bytes());
            prop_assume!(name != Err(BadTarget::TooLong));
            let name = name.unwrap();
            prop_assert_eq!(is_plain(key.as_bytes()), name.as_bytes() == key.as_bytes());
            for name in [beside_folder(&name).unwrap(), name.clone()] {
                prop_assert_eq!(unspell(&name), key.as_bytes());
                prop_assert!(segments(name.as_bytes()).all(|segment| segment.len() <= 255));
                prop_assert!(str::from_utf8(name.as_bytes()).is_ok());
            }
            let address = Address::parse_key(key_url(key.as_bytes()).as_bytes()).unwrap();
            prop_assert_eq!(address.spelt(), &name);
        }
    }
}
