//! The names of a site's files, and how a URL leads to one.

use std::fmt;
use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};
use serde::{Deserialize, Serialize};

pub(crate) const INDEX: &[u8] = b"index.html";
const ESCAPED_IN_URLS: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// A file's name below the site's root, such as `docs/index.html`.
///
/// It is bytes, as on disk. No segment is empty, `.` or `..`, so it cannot leave the root.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "Vec<u8>")]
pub struct SitePath(Arc<[u8]>);

impl Serialize for SitePath {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

/// Why a URL or a name cannot stand for a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadTarget {
    /// A `%` without two hex digits.
    #[error("the path has a bad % escape")]
    Escape,
    /// A zero byte.
    #[error("the path holds a zero byte")]
    ZeroByte,
    /// More `..` than folders.
    #[error("the path climbs above the root")]
    AboveRoot,
    /// An empty, `.` or `..` segment in a file's name.
    #[error("the path is not a plain relative name")]
    NotPlain,
    /// Longer than [`SitePath::MAX_LEN`].
    #[error("the path is longer than {} bytes", SitePath::MAX_LEN)]
    TooLong,
}

impl SitePath {
    /// The longest path, in bytes.
    pub const MAX_LEN: usize = 4096;

    /// Checks a name relative to the root.
    pub fn new(name: impl Into<Vec<u8>>) -> Result<SitePath, BadTarget> {
        let name = name.into();
        let odd = |segment: &[u8]| matches!(segment, b"" | b"." | b"..");
        if name.len() > SitePath::MAX_LEN {
            Err(BadTarget::TooLong)
        } else if name.contains(&0) {
            Err(BadTarget::ZeroByte)
        } else if name.split(|&byte| byte == b'/').any(odd) {
            Err(BadTarget::NotPlain)
        } else {
            Ok(SitePath(name.into()))
        }
    }

    /// The page that `/` serves.
    pub fn start_page() -> SitePath {
        SitePath(INDEX.into())
    }

    /// The file that a request's target names.
    ///
    /// Cuts off the query, decodes once, merges slashes and resolves dots. `/dir/` names
    /// `dir/index.html`; for `/dir`, see [`SitePath::folder_index`].
    pub fn from_target(target: &[u8]) -> Result<SitePath, BadTarget> {
        SitePath::from_decoded(&decoded_path(target)?).map(|(file, _)| file)
    }

    /// Also says whether the path names a folder.
    pub(crate) fn from_decoded(decoded: &[u8]) -> Result<(SitePath, bool), BadTarget> {
        let mut segments = Vec::new();
        let mut names_folder = true;
        for segment in decoded.split(|&byte| byte == b'/') {
            names_folder = matches!(segment, b"" | b"." | b"..");
            if segment == b".." {
                segments.pop().ok_or(BadTarget::AboveRoot)?;
            } else if !names_folder {
                segments.push(segment);
            }
        }
        if names_folder {
            segments.push(INDEX);
        }
        Ok((SitePath::new(segments.join(&b'/'))?, names_folder))
    }

    /// The file that a request is redirected to if this path turns out to be a folder.
    pub fn folder_index(&self) -> Option<SitePath> {
        SitePath::new([&self.0[..], INDEX].join(&b'/')).ok()
    }

    /// The path of the file's URL: escaped, with a leading slash.
    pub fn to_url_path(&self) -> String {
        url_path(&self.0)
    }

    /// The name as it is on disk.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The path of a request's target, decoded once.
pub(crate) fn decoded_path(target: &[u8]) -> Result<Vec<u8>, BadTarget> {
    let end = target.iter().position(|byte| matches!(byte, b'?' | b'#'));
    let raw = &target[..end.unwrap_or(target.len())];
    let escape_ok = |rest: &[u8]| rest.len() >= 2 && rest[..2].iter().all(u8::is_ascii_hexdigit);
    if !raw.split(|&byte| byte == b'%').skip(1).all(escape_ok) {
        return Err(BadTarget::Escape);
    }
    let decoded: Vec<u8> = percent_decode(raw).collect();
    if decoded.contains(&0) {
        return Err(BadTarget::ZeroByte);
    }
    Ok(decoded)
}

/// A decoded path as it stands in a URL: escaped, with a leading slash.
pub fn url_path(name: &[u8]) -> String {
    format!("/{}", percent_encode(name, ESCAPED_IN_URLS))
}

impl TryFrom<Vec<u8>> for SitePath {
    type Error = BadTarget;

    fn try_from(name: Vec<u8>) -> Result<SitePath, BadTarget> {
        SitePath::new(name)
    }
}

/// Control characters are escaped, so a name cannot break a log line.
impl fmt::Display for SitePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", String::from_utf8_lossy(&self.0).escape_debug())
    }
}

impl fmt::Debug for SitePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn file(target: &str) -> Result<String, BadTarget> {
        SitePath::from_target(target.as_bytes()).map(|path| path.to_string())
    }

    #[test]
    fn targets_are_decoded_once_and_normalised() {
        for (target, expected) in [
            ("/", "index.html"),
            ("/a//b/?q=/..", "a/b/index.html"),
            ("/a/./b/../c.html", "a/c.html"),
            ("/a/%2e%2e", "index.html"),
            ("/a%20b+c%2541", "a b+c%41"),
            ("a%2Fb", "a/b"),
        ] {
            assert_eq!(file(target).as_deref(), Ok(expected), "{target}");
        }
    }

    #[test]
    fn bad_targets_name_their_fault() {
        assert_eq!(file("/%zz"), Err(BadTarget::Escape));
        assert_eq!(file("/a%2"), Err(BadTarget::Escape));
        assert_eq!(file("/a%00/.."), Err(BadTarget::ZeroByte));
        assert_eq!(file("/a/../../b"), Err(BadTarget::AboveRoot));
        assert_eq!(file(&"a".repeat(5000)), Err(BadTarget::TooLong));
        for name in ["", "/etc/passwd", "a/../b", "a//b", "a/"] {
            assert_eq!(SitePath::new(name), Err(BadTarget::NotPlain), "{name}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_file_is_reached_by_its_url(name in prop::collection::vec(1u8.., 1..40)) {
            if let Ok(path) = SitePath::new(name) {
                prop_assert_eq!(SitePath::from_target(path.to_url_path().as_bytes()), Ok(path));
            }
        }
    }
}
