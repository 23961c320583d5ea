//! What a request's headers say of who has made it, and from where.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::LazyLock;

use hyper::Uri;
use hyper::header::{self, AsHeaderName};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;

use super::prefix::Prefix;

/// A header's first value, or nothing if it is absent or is no text.
pub(super) fn header_text(request: &Parts, name: impl AsHeaderName) -> &str {
    let value = request.headers.get(name);
    value
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default()
}

/// The path and query of a request.
pub(super) fn target(request: &Parts) -> &str {
    request
        .uri
        .path_and_query()
        .map_or("/", |target| target.as_str())
}

/// The request's own target, spelt so that a browser cannot take it for another host's address.
pub(super) fn link_to_itself(request: &Parts) -> String {
    let target = target(request);
    if target.starts_with("//") || target.starts_with("/\\") {
        // A browser drops the dot, and so asks for the same target again.
        format!("/.{target}")
    } else {
        target.into()
    }
}

/// The host and port under which the asker knows this receiver.
pub(super) fn authority(request: &Parts) -> Option<Authority> {
    header_text(request, header::HOST).parse().ok()
}

/// Whether a browser has made the request. Every browser's name for itself begins alike.
pub(super) fn is_browser(request: &Parts) -> bool {
    header_text(request, header::USER_AGENT).starts_with("Mozilla/")
}

/// Whether the asker has a copy of the file, and asks whether that is still good.
pub(super) fn is_revalidation(request: &Parts) -> bool {
    request.headers.contains_key(header::IF_NONE_MATCH)
        || request.headers.contains_key(header::IF_MODIFIED_SINCE)
}

/// Has a request that we have redirected get its file whole. Chromium drops its copy at a redirect but goes on
/// asking about it, and is then left with a broken picture if the answer is "not modified".
pub(super) fn drop_revalidation(request: &mut Parts) {
    request.headers.remove(header::IF_NONE_MATCH);
    request.headers.remove(header::IF_MODIFIED_SINCE);
}

/// The path, without any proxy's prefix, of the document or style sheet that has led to the request.
///
/// A link from another site gives `None`, and so does a request to a side port, to which browsers send no path.
/// Behind a proxy the host cannot be compared, so the prefix must do.
pub(super) fn referrer(request: &Parts) -> Option<String> {
    let from: Uri = request
        .headers
        .get(header::REFERER)?
        .to_str()
        .ok()?
        .parse()
        .ok()?;
    let is_this_host = *from.authority()? == authority(request)?;
    if !is_this_host && !bdisk_daemon::http::is_proxied(request) {
        return None;
    }
    Prefix::of(request)
        .strip_from(from.path())
        .map(String::from)
}

/// Tells one browser's requests to one port from all others, as far as that is possible with no cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct BrowserId(u64);

impl BrowserId {
    pub(super) fn of(request: &Parts) -> BrowserId {
        let peer = request.extensions.get::<SocketAddr>().map(SocketAddr::ip);
        let traits = [
            "host",
            "user-agent",
            "x-forwarded-for",
            "x-real-ip",
            "forwarded",
        ];
        BrowserId(fingerprint((
            peer,
            traits.map(|name| header_text(request, name)),
        )))
    }
}

/// A short stand-in for text from a request, so that tables of such text take little memory.
pub(super) fn fingerprint(value: impl std::hash::Hash) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(value)
}

/// A GET request with these headers.
#[cfg(test)]
pub(super) fn request_with(target: &str, headers: &[(&str, &str)]) -> Parts {
    let mut request = hyper::Request::get(target);
    for &(name, value) in headers {
        request = request.header(name, value);
    }
    request.body(()).unwrap().into_parts().0
}
