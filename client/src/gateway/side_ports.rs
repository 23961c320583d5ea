//! Further ports, on which awaited files leave a browser's six connections to the main port free.
//!
//! A firewall or a tunnel may not pass the further ports, so a document first has the browser fetch a probe from one,
//! and only browsers that have done so are sent there.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bdisk_daemon::http::{Listener, Response, is_proxied, response, set_header, text_response};
use bdisk_daemon::runtime::lock;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, Uri, header};

use super::headers::{authority, header_text, target};

/// How many side ports are opened.
pub(crate) const COUNT: usize = 4;
/// Side ports start here, above those that Linux hands out by itself.
const FIRST_PORT: u16 = 61_000;
const PROBE: &str = "/.bdisk/probe";
/// A browser is asked again after this time, and is believed for twice as long.
const PROBE_INTERVAL: Duration = Duration::from_secs(1800);
const MAX_BROWSERS: usize = 4096;
const MAX_HOST_LEN: usize = 255;
/// The headers of a file's response that browsers would otherwise hide from scripts on the main port.
const EXPOSED: &str =
    "Accept-Ranges, Content-Encoding, Content-Range, ETag, Server-Timing, X-Cache";

/// Opens the side ports of the `main` one. The site works with fewer, or with none.
///
/// Their numbers follow from the main port's, so a video that is playing from one finds it again after a restart.
pub(crate) fn bind(main: SocketAddr, allowed_hosts: &[String]) -> Vec<Listener> {
    let bind = |port| Listener::bind(SocketAddr::new(main.ip(), port), "--listen", allowed_hosts);
    let first = FIRST_PORT + main.port() % 1000 * COUNT as u16;
    (first..first + COUNT as u16)
        .filter_map(|port| bind(port).or_else(|_| bind(0)).ok())
        .map(Listener::taking_preflights)
        .collect()
}

/// Tells one browser from another, as far as reaching the side ports goes.
#[derive(PartialEq, Eq, Hash)]
struct Browser {
    address: IpAddr,
    /// The browser's name for this host.
    host: String,
}

impl Browser {
    fn of(request: &Parts) -> Option<Browser> {
        let authority = authority(request)?;
        if authority.host().len() > MAX_HOST_LEN {
            return None;
        }
        Some(Browser {
            address: request.extensions.get::<SocketAddr>()?.ip(),
            host: authority.host().into(),
        })
    }
}

/// The side ports, and which browsers are known to reach them.
pub(crate) struct SidePorts {
    /// The port of `--listen`.
    main: u16,
    ports: Vec<u16>,
    /// Counts up, so that the ports are used in turn.
    next: AtomicUsize,
    /// When each browser last fetched the probe.
    reached: Mutex<HashMap<Browser, Instant>>,
}

impl SidePorts {
    pub(crate) fn new(main: u16, ports: Vec<u16>) -> SidePorts {
        SidePorts {
            main,
            ports,
            next: 0.into(),
            reached: Mutex::default(),
        }
    }

    /// Answers a request to a side port that is not for a file: the probe, or a browser's question whether a script
    /// may send headers of its own.
    pub(super) fn answer_without_file(&self, request: &Parts) -> Option<Response> {
        if request.method == Method::OPTIONS {
            let mut response = response("");
            let asked = header_text(request, header::ACCESS_CONTROL_REQUEST_HEADERS);
            set_header(&mut response, header::ACCESS_CONTROL_ALLOW_HEADERS, asked);
            return Some(response);
        }
        if request.uri.path() != PROBE {
            return None;
        }
        let browser = Browser::of(request)?;
        let mut reached = lock(&self.reached);
        if reached.len() >= MAX_BROWSERS {
            reached.retain(|_, time| time.elapsed() < PROBE_INTERVAL);
        }
        if reached.len() < MAX_BROWSERS {
            reached.insert(browser, Instant::now());
        }
        let mut response = text_response(
            StatusCode::OK,
            r#"<svg xmlns="http://www.w3.org/2000/svg"/>"#,
        );
        set_header(&mut response, header::CONTENT_TYPE, "image/svg+xml");
        Some(response)
    }

    /// The `Link` header for a document, if its browser should fetch the probe.
    pub(super) fn invitation(&self, request: &Parts) -> Option<String> {
        let origin = self.next_origin(request)?;
        if self.has_reached(request, PROBE_INTERVAL) {
            return None;
        }
        Some(format!(
            "<{origin}{PROBE}>; rel=preload; as=image; fetchpriority=high"
        ))
    }

    /// The request's address on a side port, if its browser is known to reach them.
    pub(super) fn location(&self, request: &Parts) -> Option<String> {
        if !self.has_reached(request, 2 * PROBE_INTERVAL) {
            return None;
        }
        Some(format!("{}{}", self.next_origin(request)?, target(request)))
    }

    /// Lets the site's own documents, and no others, read what a side port sends.
    pub(super) fn allow_own_origin(&self, request: &Parts, response: &mut Response) {
        let origin = request
            .headers
            .get(header::ORIGIN)
            .and_then(|origin| origin.to_str().ok());
        let is_own = |origin: &&str| {
            let (Ok(origin), Some(here)) = (origin.parse::<Uri>(), authority(request)) else {
                return false;
            };
            origin.host() == Some(here.host()) && origin.port_u16().unwrap_or(80) == self.main
        };
        if let Some(origin) = origin.filter(is_own) {
            set_header(response, header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            set_header(response, header::ACCESS_CONTROL_ALLOW_CREDENTIALS, "true");
            set_header(response, header::ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED);
        }
    }

    /// The origin of the next side port in turn, if the request came straight to the main port.
    fn next_origin(&self, request: &Parts) -> Option<String> {
        if is_proxied(request) {
            return None;
        }
        let here = authority(request).filter(|here| here.port_u16().unwrap_or(80) == self.main)?;
        let turn = self
            .next
            .fetch_add(1, Ordering::Relaxed)
            .checked_rem(self.ports.len())?;
        Some(format!("http://{}:{}", here.host(), self.ports[turn]))
    }

    /// Whether the browser has fetched the probe `within` this time.
    fn has_reached(&self, request: &Parts, within: Duration) -> bool {
        let time =
            Browser::of(request).and_then(|browser| lock(&self.reached).get(&browser).copied());
        time.is_some_and(|time| time.elapsed() < within)
    }
}
