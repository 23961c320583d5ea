//! The `Content-Type` of a file: by its name, else by its first bytes, else by how it is linked.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use bdisk_daemon::runtime::lock;
use bdisk_protocol::SitePath;
use bdisk_protocol::page::ENCODING_PARAMETER;
use serde::{Deserialize, Serialize};

pub(super) const HTML: &str = "text/html";
pub(super) const XHTML: &str = "application/xhtml+xml";
pub(super) const CSS: &str = "text/css";
pub(super) const SCRIPT: &str = "text/javascript";
pub(super) const SVG: &str = "image/svg+xml";
const UNKNOWN: &str = "application/octet-stream";
pub(super) const SNIFFED_LEN: usize = 1024;

/// A file of such a name in a mirror holds what the program answered, which could be anything.
const PROGRAMS: [&str; 14] = [
    "php", "php3", "php4", "php5", "phtml", "asp", "aspx", "ashx", "jsp", "cfm", "cgi", "pl", "do",
    "action",
];
const HTML_STARTS: [&str; 17] = [
    "!doctype html",
    "html",
    "head",
    "body",
    "title",
    "meta",
    "link",
    "script",
    "style",
    "iframe",
    "h1",
    "div",
    "font",
    "table",
    "a",
    "br",
    "p",
];

/// The value of `Content-Type`. Files of one type share its text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub(crate) struct MediaType(Arc<String>);

impl MediaType {
    pub(crate) fn new(text: &str) -> MediaType {
        const MAX_SHARED: usize = 1024;
        static SHARED: Mutex<BTreeSet<MediaType>> = Mutex::new(BTreeSet::new());
        let mut shared = lock(&SHARED);
        shared.get(text).cloned().unwrap_or_else(|| {
            let new = MediaType(Arc::new(text.into()));
            if shared.len() < MAX_SHARED {
                shared.insert(new.clone());
            }
            new
        })
    }

    /// The one of the types with links that it stands for, whatever its parameters.
    pub(super) fn linking(&self) -> Option<&'static str> {
        match self.split(';').next()?.trim() {
            "application/javascript" => Some(SCRIPT),
            own => [HTML, XHTML, CSS, SCRIPT]
                .into_iter()
                .find(|known| known.eq_ignore_ascii_case(own)),
        }
    }
}

impl std::ops::Deref for MediaType {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl std::borrow::Borrow<str> for MediaType {
    fn borrow(&self) -> &str {
        self
    }
}

impl From<String> for MediaType {
    fn from(text: String) -> MediaType {
        MediaType::new(&text)
    }
}

impl From<MediaType> for String {
    fn from(media_type: MediaType) -> String {
        media_type.to_string()
    }
}

/// What a file's first bytes show. The server stores it, so new kinds go at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Sniffed {
    #[default]
    Nothing,
    Html,
    Png,
    Jpeg,
    Gif,
    Gzip,
}

pub(super) fn sniff(start: &[u8]) -> Sniffed {
    match start {
        [0x89, b'P', b'N', b'G', ..] => return Sniffed::Png,
        [0xff, 0xd8, 0xff, ..] => return Sniffed::Jpeg,
        [b'G', b'I', b'F', b'8', ..] => return Sniffed::Gif,
        [0x1f, 0x8b, ..] => return Sniffed::Gzip,
        _ => {}
    }
    let text = encoding_rs::UTF_8.decode(start).0.to_ascii_lowercase();
    let mut rest = text.trim_start();
    while let Some((_, after)) = [("<!--", "-->"), ("<?xml", "?>")]
        .iter()
        .find_map(|(open, close)| rest.strip_prefix(open)?.split_once(close))
    {
        rest = after.trim_start();
    }
    let starts_tag = |name: &&str| {
        rest.strip_prefix('<')
            .and_then(|rest| rest.strip_prefix(name))
            .is_some_and(|rest| rest.starts_with([' ', '>', '\t', '\r', '\n']))
    };
    if HTML_STARTS.iter().any(starts_tag) {
        Sniffed::Html
    } else {
        Sniffed::Nothing
    }
}

fn extension(name: &str) -> String {
    name.rsplit('/')
        .next()
        .and_then(|name| name.rsplit_once('.'))
        .map_or(String::new(), |(_, end)| end.to_ascii_lowercase())
}

fn by_extension(extension: &str) -> Option<&'static str> {
    // For these, the crate's table has no type, or one that browsers and players do not know.
    match extension {
        "js" | "mjs" | "cjs" => Some(SCRIPT),
        "woff" => Some("font/woff"),
        "woff2" => Some("font/woff2"),
        "otf" => Some("font/otf"),
        "m4a" | "m4b" | "m4p" | "m4r" | "f4a" | "f4b" => Some("audio/mp4"),
        "m4v" | "f4v" => Some("video/mp4"),
        "m4s" => Some("video/iso.segment"),
        "ts" | "mts" | "m2t" | "m2ts" => Some("video/mp2t"),
        "m3u8" => Some("application/vnd.apple.mpegurl"),
        "mid" | "midi" => Some("audio/midi"),
        "amr" => Some("audio/amr"),
        "ttml" | "dfxp" => Some("application/ttml+xml"),
        "pjp" | "pjpeg" => Some("image/jpeg"),
        "cur" => Some("image/x-icon"),
        other => mime_guess::from_ext(other).first_raw(),
    }
}

/// The type, and whether it is settled. If not, the way in which the file is linked may say more.
pub(super) fn of(path: &SitePath, sniffed: Sniffed) -> (&'static str, bool) {
    let name = String::from_utf8_lossy(path.as_bytes());
    // `wget --mirror` keeps the query in the name, and may add `.html` or `.css` after that.
    let (last, first) = (
        extension(&name),
        extension(name.split('?').next().unwrap_or_default()),
    );
    let is_static =
        |extension: &str| by_extension(extension).filter(|_| !PROGRAMS.contains(&extension));
    let named = match &*last {
        "html" | "css" => is_static(&last),
        _ if name.contains('?') => is_static(&first),
        _ => is_static(&last),
    };
    match (named, sniffed) {
        (Some(named), _) if !is_top_level_domain(&last, sniffed) => (named, true),
        (_, Sniffed::Html) => (HTML, true),
        (_, Sniffed::Png) => ("image/png", true),
        (_, Sniffed::Jpeg) => ("image/jpeg", true),
        (_, Sniffed::Gif) => ("image/gif", true),
        _ => (by_extension(&last).unwrap_or(UNKNOWN), false),
    }
}

/// A wiki's page may be called `Example.com`.
fn is_top_level_domain(extension: &str, sniffed: Sniffed) -> bool {
    sniffed == Sniffed::Html && ["com", "org"].contains(&extension)
}

/// Whether it is an `.svgz`, which a browser shows only if it is told of the gzip.
pub(super) fn is_packed_picture(path: &SitePath, sniffed: Sniffed) -> bool {
    sniffed == Sniffed::Gzip && of(path, sniffed).0 == SVG
}

/// For `game.js.gz` and the like: the name and the type of what is inside, and its encoding.
pub(super) fn inside(
    path: &SitePath,
    sniffed: Sniffed,
) -> Option<(&[u8], Option<&'static str>, &'static str)> {
    let gzipped = path
        .as_bytes()
        .strip_suffix(b".gz")
        .filter(|_| sniffed == Sniffed::Gzip);
    let (name, encoding) = gzipped
        .zip(Some("gzip"))
        .or(path.as_bytes().strip_suffix(b".br").zip(Some("br")))?;
    let media_type = by_extension(&extension(&String::from_utf8_lossy(name)));
    Some((
        name,
        media_type.filter(|kind| [SCRIPT, CSS, "application/wasm"].contains(kind)),
        encoding,
    ))
}

pub(super) fn with_encoding(media_type: Option<&str>, encoding: &str) -> MediaType {
    format!(
        "{}{ENCODING_PARAMETER}{encoding}",
        media_type.unwrap_or(UNKNOWN)
    )
    .into()
}

/// The header overrides what a document says of itself, so it names UTF-8 only where that is true.
pub(super) fn with_charset(media_type: &str, is_utf8: bool) -> MediaType {
    if is_utf8 && media_type.starts_with("text/") {
        format!("{media_type}; charset=utf-8").into()
    } else {
        MediaType::new(media_type)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_decides_unless_it_is_a_programs_or_says_nothing() {
        for (name, start, expected) in [
            ("about", "\u{feff} <!-- saved --><!DOCTYPE html>", HTML),
            ("v1.2/Notes_1.0", "<html lang=en>", HTML),
            ("news.php?id=a.png", "<?xml version='1.0'?>\n<html>", HTML),
            ("site.css?ver=3.1", "", CSS),
            ("load.php?only=styles.css", "", CSS),
            ("What?.txt", "", "text/plain"),
            ("thumb.php?id=2", "GIF89a", "image/gif"),
            ("source.txt", "<html>", "text/plain"),
            ("LICENSE", "<paste> it", UNKNOWN),
        ] {
            assert_eq!(
                of(&SitePath::new(name).unwrap(), sniff(start.as_bytes())).0,
                expected,
                "{name}"
            );
        }
    }
}
