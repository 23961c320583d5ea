//! What a request is for, as far as its headers tell. That decides how long it may be held.

use hyper::Method;
use hyper::http::request::Parts;

/// The path and query of a request.
pub(super) fn target(request: &Parts) -> &str {
    request
        .uri
        .path_and_query()
        .map_or("/", |target| target.as_str())
}

/// Whether a person is looking at the tab that waits for this request.
pub(super) fn is_navigation(request: &Parts) -> bool {
    let value = |name| {
        request
            .headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    };
    let first_type = value("accept").split([',', ';']).next().unwrap_or_default();
    request.method == Method::GET
        && (value("sec-fetch-mode") == "navigate"
            || first_type.trim().eq_ignore_ascii_case("text/html"))
}

/// Whether a browser makes this request for a document that it is showing, as for a picture.
pub(super) fn is_embedded(request: &Parts) -> bool {
    let has = |name| request.headers.contains_key(name);
    (has("referer") || has("sec-fetch-dest")) && !is_navigation(request)
}

/// Whether a browser makes this request only in case its reader follows a link.
pub(super) fn is_prefetch(request: &Parts) -> bool {
    let headers = &request.headers;
    let purpose = headers.get("sec-purpose").or(headers.get("purpose"));
    purpose.is_some_and(|purpose| purpose.as_bytes().starts_with(b"prefetch"))
}
