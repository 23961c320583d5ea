//! What a request is for. That decides how long it may be held, and what it may get in place of its file.

use hyper::http::request::Parts;
use hyper::{Method, header};

use super::documents::Documents;
use super::headers::{header_text, is_browser};

/// The header with which a countdown's script asks how its file stands.
const POLL_HEADER: &str = "bdisk-countdown";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A person is looking at the tab or frame that waits, and the browser will show whatever comes, an error too.
    Navigation,
    /// A countdown asks whether its file has come. It never gets the file itself.
    Poll,
    /// A browser asks only in case its reader follows a link.
    Prefetch,
    /// A browser wants the file and nothing else: for a document that it is showing, or to save it.
    Part,
    /// A program wants the file.
    Program,
}

impl Purpose {
    pub(super) fn of(request: &Parts, documents: &Documents) -> Purpose {
        let has = |name| request.headers.contains_key(name);
        if has(POLL_HEADER) {
            Purpose::Poll
        } else if looks_like_navigation(request) && !documents.is_no_navigation(request) {
            Purpose::Navigation
        } else if is_prefetch(request) {
            Purpose::Prefetch
        } else if has("referer") || has("sec-fetch-dest") || is_browser(request) {
            Purpose::Part
        } else {
            Purpose::Program
        }
    }
}

/// Whether the headers are those of a request whose answer is shown in a tab or a frame.
fn looks_like_navigation(request: &Parts) -> bool {
    let has = |name| request.headers.contains_key(name);
    // A range goes on with a download or a video.
    if request.method != Method::GET || has("range") {
        return false;
    }
    // Browsers say what a request is for, but only to localhost and over HTTPS.
    if has("sec-fetch-dest") {
        let destination = header_text(request, "sec-fetch-dest");
        return matches!(destination, "document" | "iframe" | "frame");
    }
    if has("sec-fetch-mode") {
        return header_text(request, "sec-fetch-mode") == "navigate";
    }
    // Elsewhere a browser marks its navigations, and nothing else, as ones that it would rather make over HTTPS.
    let is_made_by_a_page = header_text(request, "x-requested-with") == "XMLHttpRequest"
        || (is_browser(request) && has("referer") && !has("upgrade-insecure-requests"));
    wants_html_first(request) && !is_made_by_a_page
}

pub(super) fn wants_html_first(request: &Parts) -> bool {
    let mut types = header_text(request, header::ACCEPT).split([',', ';']);
    types
        .next()
        .is_some_and(|first| first.trim().eq_ignore_ascii_case("text/html"))
}

fn is_prefetch(request: &Parts) -> bool {
    let headers = &request.headers;
    let purpose = headers.get("sec-purpose").or(headers.get("purpose"));
    purpose.is_some_and(|purpose| purpose.as_bytes().starts_with(b"prefetch"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::headers::request_with;

    const BROWSER: (&str, &str) = ("user-agent", "Mozilla/5.0");
    const HTML: (&str, &str) = ("accept", "text/html,*/*;q=0.8");
    const REFERRER: (&str, &str) = ("referer", "http://host/");
    const UPGRADE: (&str, &str) = ("upgrade-insecure-requests", "1");
    const NAVIGATE: (&str, &str) = ("sec-fetch-mode", "navigate");

    #[test]
    fn downloads_and_scripts_do_not_look_like_navigations() {
        let looks = |headers: &[_]| looks_like_navigation(&request_with("/a", headers));
        assert!(looks(&[HTML]));
        assert!(looks(&[NAVIGATE]));
        assert!(looks(&[BROWSER, HTML, REFERRER, UPGRADE]));
        assert!(looks(&[BROWSER, NAVIGATE, ("sec-fetch-dest", "iframe")]));
        assert!(!looks(&[BROWSER, NAVIGATE, ("sec-fetch-dest", "empty")]));
        assert!(!looks(&[
            BROWSER,
            HTML,
            NAVIGATE,
            ("sec-fetch-dest", "object")
        ]));
        assert!(!looks(&[BROWSER, HTML, UPGRADE, ("range", "bytes=9-")]));
        assert!(!looks(&[BROWSER, HTML, REFERRER]));
        assert!(!looks(&[HTML, ("x-requested-with", "XMLHttpRequest")]));
    }
}
