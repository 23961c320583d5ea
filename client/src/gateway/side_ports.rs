//! Further ports, on which pictures, fonts, sound and video wait.
//!
//! A browser opens only six connections to a port, and six held pictures would block every other
//! tab. A firewall or a tunnel may not pass the further ports, so a document first has the browser
//! fetch a probe from one, and only browsers that have done so are sent there.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bdisk_daemon::http::{Response, set_header, text_response};
use bdisk_daemon::runtime::lock;
use bdisk_protocol::SitePath;
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{StatusCode, Uri, header};

use super::purpose::is_embedded;

/// How many side ports are opened.
pub(crate) const COUNT: usize = 4;
const PROBE: &str = "/.bdisk/probe";
/// A browser is asked again after this time, and is believed for twice as long.
const PROBE_INTERVAL: Duration = Duration::from_secs(1800);
/// How long a picture waits for the browser's probe, since it may be asked for just before that.
const PROBE_PATIENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(25);
const MAX_BROWSERS: usize = 4096;
const MAX_HOST_LEN: usize = 255;
/// The extensions of files that may wait on a side port. SVG, scripts and styles may not, since
/// browsers treat them differently when they come from another port.
const MOVABLE: [&str; 24] = [
    "png", "jpg", "jpeg", "gif", "webp", "avif", "bmp", "ico", "mp4", "m4v", "mov", "webm", "mkv",
    "ogv", "mp3", "m4a", "ogg", "opus", "wav", "flac", "woff", "woff2", "ttf", "otf",
];
/// How much of a document is searched for a content security policy, which stands in its head.
const SEARCHED_LEN: usize = 8 << 10;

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
    /// Whether a document has been seen to restrict where its pictures may come from.
    has_policy: AtomicBool,
}

fn authority(request: &Parts) -> Option<Authority> {
    request
        .headers
        .get(header::HOST)?
        .as_bytes()
        .try_into()
        .ok()
}

impl SidePorts {
    pub(crate) fn new(main: u16, ports: Vec<u16>) -> SidePorts {
        SidePorts {
            main,
            ports,
            next: 0.into(),
            reached: Mutex::default(),
            has_policy: false.into(),
        }
    }

    /// Answers the probe, if that is what a side port is asked for.
    pub(super) fn probe(&self, request: &Parts) -> Option<Response> {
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

    /// The `Link` header for a document that begins with `start`, if the browser should probe.
    pub(super) fn invitation(&self, request: &Parts, start: &[u8]) -> Option<String> {
        let head = start[..start.len().min(SEARCHED_LEN)].to_ascii_lowercase();
        if String::from_utf8_lossy(&head).contains("content-security-policy") {
            self.has_policy.store(true, Ordering::Relaxed);
        }
        let origin = self.next_origin(request)?;
        if self.has_reached(request, PROBE_INTERVAL) {
            return None;
        }
        Some(format!(
            "<{origin}{PROBE}>; rel=preload; as=image; fetchpriority=high"
        ))
    }

    /// A redirect for a request that has to wait. It never comes if the request must stay here.
    pub(super) async fn redirect(&self, request: &Parts, file: &SitePath) -> Response {
        let extension = file
            .as_bytes()
            .rsplit(|&byte| byte == b'.')
            .next()
            .unwrap_or_default();
        let is_movable = MOVABLE
            .iter()
            .any(|known| known.as_bytes().eq_ignore_ascii_case(extension));
        let started = Instant::now();
        while is_movable && is_embedded(request) && started.elapsed() < PROBE_PATIENCE {
            match self.next_origin(request).zip(request.uri.path_and_query()) {
                Some((origin, target)) if self.has_reached(request, 2 * PROBE_INTERVAL) => {
                    let mut response =
                        text_response(StatusCode::TEMPORARY_REDIRECT, "It waits on another port.");
                    set_header(
                        &mut response,
                        header::LOCATION,
                        &format!("{origin}{target}"),
                    );
                    return response;
                }
                Some(_) => tokio::time::sleep(POLL).await,
                None => break,
            }
        }
        std::future::pending().await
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
        }
    }

    /// The origin of the next side port in turn, if the request came straight to the main port and
    /// no document has forbidden other origins.
    fn next_origin(&self, request: &Parts) -> Option<String> {
        let is_proxied = ["forwarded", "via", "x-forwarded-for"]
            .iter()
            .any(|&name| request.headers.contains_key(name));
        if is_proxied || self.has_policy.load(Ordering::Relaxed) {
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
