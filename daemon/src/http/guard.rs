//! Refusing requests by their method, their host or the page that made them.

use std::net::IpAddr;

use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode, Uri, Version, header};

use super::{OWN_PAGES, READER_COOKIE, Response, cookie, is_proxied, set_header, text_response};

pub(super) struct Guard {
    pub(super) loopback: bool,
    pub(super) allowed_hosts: Vec<String>,
    pub(super) takes_preflights: bool,
}

impl Guard {
    pub(super) fn refusal(&self, request: &Parts) -> Option<Response> {
        let mut hosts = request.headers.get_all(header::HOST).iter();
        let host = hosts.next().map(|host| parse_host(host.as_bytes()));
        let is_valid = host
            .as_ref()
            .map_or(request.version == Version::HTTP_10, Option::is_some);
        if !is_valid || hosts.next().is_some() {
            let advice = "A request needs exactly one valid Host header.";
            return Some(text_response(StatusCode::BAD_REQUEST, advice));
        }
        // A target that names a host overrides the header (RFC 9112, section 3.2.2).
        let host = request.uri.authority().cloned().or(host.flatten());
        let is_order = request.method == Method::POST && request.uri.path().starts_with(OWN_PAGES);
        // Against DNS rebinding.
        let is_refused =
            |host| !self.allows(host) && (self.loopback || (is_order && !is_private(host)));
        if host.as_ref().is_some_and(is_refused) {
            let advice = if self.loopback {
                "This host name is not served here. Use localhost or an IP address, or allow the name with --allow-host."
            } else {
                "The buttons do not work under this host name. Use the receiver's IP address, or have whoever runs it allow the name with --allow-host."
            };
            return Some(text_response(StatusCode::MISDIRECTED_REQUEST, advice));
        }
        if is_order {
            let advice = "Only this receiver's own pages may ask for that.";
            return is_from_elsewhere(request, host)
                .then(|| text_response(StatusCode::FORBIDDEN, advice));
        }
        let is_preflight = self.takes_preflights && request.method == Method::OPTIONS;
        if !matches!(request.method, Method::GET | Method::HEAD) && !is_preflight {
            let mut response = text_response(
                StatusCode::METHOD_NOT_ALLOWED,
                "Only GET and HEAD are served here.",
            );
            set_header(&mut response, header::ALLOW, "GET, HEAD");
            return Some(response);
        }
        None
    }

    fn allows(&self, authority: &Authority) -> bool {
        let name = authority.host().trim_end_matches('.').to_ascii_lowercase();
        name == "localhost"
            || name.ends_with(".localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || self
                .allowed_hosts
                .iter()
                .any(|allowed| allowed.eq_ignore_ascii_case(&name))
    }
}

/// Whether no stranger can own the name.
fn is_private(host: &Authority) -> bool {
    let name = host.host().trim_end_matches('.').to_ascii_lowercase();
    !name.contains('.')
        || [".local", ".lan", ".home", ".home.arpa", ".internal"]
            .iter()
            .any(|end| name.ends_with(end))
}

/// A browser names the page that made a request in one of three headers. A program names none.
fn is_from_elsewhere(request: &Parts, host: Option<Authority>) -> bool {
    let headers = &request.headers;
    if let Some(site) = headers.get("sec-fetch-site") {
        return site != "same-origin" && site != "none";
    }
    // A proxy may have replaced the host, which then cannot be compared. But only our own pages get the cookie sent.
    if is_proxied(request) && cookie(request, READER_COOKIE).is_some() {
        return false;
    }
    let page = headers.get(header::ORIGIN).or(headers.get(header::REFERER));
    page.is_some_and(|page| {
        !Uri::try_from(page.as_bytes())
            .is_ok_and(|page| page.scheme().is_some() && page.authority() == host.as_ref())
    })
}

fn parse_host(host: &[u8]) -> Option<Authority> {
    Authority::try_from(host)
        .ok()
        .filter(|_| !host.contains(&b'@'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_local_names_addresses_and_allowed_names_pass() {
        let guard = Guard {
            loopback: true,
            allowed_hosts: vec!["Ship.example".into()],
            takes_preflights: false,
        };
        let allows =
            |host: &str| parse_host(host.as_bytes()).is_some_and(|host| guard.allows(&host));
        for host in [
            "localhost:80",
            "a.LOCALHOST",
            "10.0.0.1:8080",
            "[::1]:1",
            "ship.example:8080",
        ] {
            assert!(allows(host), "{host}");
        }
        for host in [
            "other.example",
            "localhost.other.example",
            "127.0.0.1.example",
            "",
            "a b",
        ] {
            assert!(!allows(host), "{host}");
        }
    }
}
