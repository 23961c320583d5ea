//! The path below which a proxy shows this receiver, as its `X-Forwarded-Prefix` header names it.
//!
//! The proxy takes the prefix off each request, so the receiver must put it before every address that it gives out.

use std::fmt;

use bdisk_daemon::http::{Response, set_header};
use hyper::header;
use hyper::http::request::Parts;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

const MAX_LEN: usize = 512;
/// What is escaped besides all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ');
/// These would end the path in an address, a cookie or an attribute, or make a list of it.
const FORBIDDEN: &[u8] = b"\\?#;,\"'<>`\t";

/// Either empty, or a path such as `/library` with no slash at its end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Prefix(String);

impl Prefix {
    /// A header that names anything but a plain path is ignored, since it could lead readers to another host.
    pub(super) fn of(request: &Parts) -> Prefix {
        let value = request.headers.get("x-forwarded-prefix");
        value
            .and_then(|value| Prefix::parse(value.as_bytes()))
            .unwrap_or_default()
    }

    fn parse(value: &[u8]) -> Option<Prefix> {
        if value.len() > MAX_LEN || value.iter().any(|byte| FORBIDDEN.contains(byte)) {
            return None;
        }
        let path = value.strip_suffix(b"/").unwrap_or(value);
        for segment in path.strip_prefix(b"/")?.split(|&byte| byte == b'/') {
            let decoded: Vec<u8> = percent_decode(segment).collect();
            if matches!(&decoded[..], b"" | b"." | b"..") {
                return None;
            }
        }
        Some(Prefix(percent_encode(path, ESCAPED).to_string()))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    /// The receiver's own path for one that a browser sees, if that is below the prefix.
    pub(super) fn strip_from<'a>(&self, path: &'a str) -> Option<&'a str> {
        path.strip_prefix(&self.0)
            .filter(|rest| rest.starts_with('/'))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

/// Keeps a redirect within the site below the prefix of its `request`.
pub(super) fn keep_redirect_below(request: &Parts, response: &mut Response) {
    let Some(location) = response.headers().get(header::LOCATION) else {
        return;
    };
    let location = location.as_bytes();
    if location.starts_with(b"/") && !location.starts_with(b"//") {
        let location = format!(
            "{}{}",
            Prefix::of(request),
            String::from_utf8_lossy(location)
        );
        set_header(response, header::LOCATION, &location);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_path_is_a_prefix() {
        let parse = |value: &str| Prefix::parse(value.as_bytes()).map(|prefix| prefix.0);
        assert_eq!(parse("/library/").as_deref(), Some("/library"));
        assert_eq!(parse("/a b/\u{e9}").as_deref(), Some("/a%20b/%C3%A9"));
        for refused in [
            "",
            "/",
            "library",
            "//other.example",
            "/\\other.example",
            "/\t/other.example",
            "http://other.example/a",
            "/a/../b",
            "/a/%2e%2E",
            "/a?b",
            "/a#b",
            "/a\"b",
            "/a, /b",
            "/a;b",
        ] {
            assert_eq!(parse(refused), None, "{refused}");
        }
    }
}
