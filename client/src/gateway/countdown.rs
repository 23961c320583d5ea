//! What a browser is shown in place of a long wait.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use askama::Template;
use bdisk_daemon::http::{Response, set_header};
use bdisk_daemon::runtime::lock;
use bdisk_daemon::units::show_size;
use bdisk_protocol::SitePath;
use bdisk_protocol::address::{Address, url_path};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, Uri, header};

use super::fetch::Fetch;
use super::notices::{page, shown};
use super::reader::wish_action;
use crate::client::Client;
use crate::receiver::{Availability, WaitEstimate};

/// A navigation is held this long at most.
const LONGEST_HOLD: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(20);
/// The page asks again this often, so that it shows a lost signal or a missed airing soon.
const LONGEST_REFRESH_SECONDS: u64 = 5;
/// In a query, asks for a document without waiting for what it embeds.
const SOONER: &str = "bdisk-now";
/// A countdown that has not been refreshed for this long is over.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(15);
const MOST_COUNTDOWNS: usize = 1024;

/// Whether a person is looking at the tab that waits.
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

#[derive(Template)]
#[template(path = "countdown.html")]
struct Countdown {
    file: String,
    has_signal: bool,
    seconds: Option<u64>,
    waited: u64,
    refresh: u64,
    estimate: WaitEstimate,
    /// The query that shows the document without what it embeds, once it is here.
    sooner: Option<String>,
    size: Option<String>,
    /// The addresses of the page that the reader came from, and of the front page, if they are here.
    back: Option<String>,
    front: Option<&'static str>,
    /// Where to post, to have the file kept.
    wish: String,
}

struct Running {
    first_asked: Instant,
    last_asked: Instant,
    due: Option<Instant>,
    /// The page that first led to it. A refresh names the countdown itself.
    referrer: Option<String>,
}

impl Running {
    fn is_shown(&self) -> bool {
        self.last_asked.elapsed() < FORGOTTEN_AFTER
    }
}

/// The files that are being counted down to.
#[derive(Default)]
pub(super) struct Countdowns(Mutex<HashMap<SitePath, Running>>);

impl Countdowns {
    /// Holds a navigation briefly. Gives the countdown page, unless the request can be answered.
    pub(super) async fn hold(
        &self,
        request: &Parts,
        path: &SitePath,
        fetch: &Fetch,
        client: &Client,
    ) -> Option<Response> {
        let (started, query) = (Instant::now(), request.uri.query().unwrap_or_default());
        let with_embeds = !query.split('&').any(|pair| pair == SOONER);
        if lock(&self.0).get(path).is_some_and(Running::is_shown) {
            fetch.hide();
        }
        let (is_answered, estimate) = loop {
            let (is_answered, estimate) = fetch.estimate(with_embeds);
            if is_answered && estimate.missing == 0 {
                return None;
            }
            if started.elapsed() + estimate.remaining.unwrap_or_default() >= LONGEST_HOLD {
                break (is_answered, estimate);
            }
            tokio::time::sleep(POLL).await;
        };
        let has_signal = client.with(|receiver| receiver.signal.is_heard());
        let seconds = estimate
            .remaining
            .filter(|_| has_signal)
            .map(|remaining| remaining.as_secs_f64().ceil().max(1.0) as u64);
        let (first_asked, referrer) = self.renew(path, started, estimate.remaining, request);
        let is_here = |target: &str| {
            Address::parse(target.as_bytes()).is_ok_and(|address| {
                client.with(|receiver| receiver.availability(&address) == Availability::Here)
            })
        };
        let countdown = Countdown {
            size: estimate.size.map(show_size),
            front: Some("/").filter(|front| request.uri.path() != "/" && is_here(front)),
            back: referrer.filter(|referrer| referrer != "/" && is_here(referrer)),
            file: shown(path),
            wish: wish_action(
                "get",
                request
                    .uri
                    .path_and_query()
                    .map_or("/", |target| target.as_str()),
            ),
            waited: first_asked.elapsed().as_secs(),
            // The last refresh comes a little early and is held, so the file shows as it arrives.
            refresh: seconds.map_or(1, |seconds| (seconds - 1).clamp(1, LONGEST_REFRESH_SECONDS)),
            sooner: is_answered.then(|| {
                format!(
                    "?{query}{}{SOONER}",
                    if query.is_empty() { "" } else { "&" }
                )
            }),
            has_signal,
            seconds,
            estimate,
        };
        let mut response = page(StatusCode::SERVICE_UNAVAILABLE, &countdown);
        set_header(
            &mut response,
            header::RETRY_AFTER,
            &seconds.unwrap_or(LONGEST_REFRESH_SECONDS).to_string(),
        );
        Some(response)
    }

    /// Each file, when it was first asked for, and how long it will take.
    pub(super) fn running(&self) -> Vec<(SitePath, Instant, Option<Duration>)> {
        let left = |due: Instant| due.saturating_duration_since(Instant::now());
        let countdowns = lock(&self.0);
        let shown = countdowns.iter().filter(|(_, running)| running.is_shown());
        shown
            .map(|(path, running)| (path.clone(), running.first_asked, running.due.map(left)))
            .collect()
    }

    /// When the countdown to this file began, if there was one.
    pub(super) fn finish(&self, path: &SitePath) -> Option<Instant> {
        self.take(path).map(|running| running.first_asked)
    }

    fn take(&self, path: &SitePath) -> Option<Running> {
        lock(&self.0).remove(path).filter(Running::is_shown)
    }

    /// Gives when the file was first asked for, and from which page.
    fn renew(
        &self,
        path: &SitePath,
        now: Instant,
        remaining: Option<Duration>,
        request: &Parts,
    ) -> (Instant, Option<String>) {
        let (first_asked, referrer) = self.take(path).map_or_else(
            || (now, referrer(request)),
            |running| (running.first_asked, running.referrer),
        );
        let mut countdowns = lock(&self.0);
        countdowns.retain(|_, running| running.is_shown());
        if countdowns.len() < MOST_COUNTDOWNS {
            countdowns.insert(
                path.clone(),
                Running {
                    first_asked,
                    last_asked: now,
                    due: remaining.and_then(|remaining| Instant::now().checked_add(remaining)),
                    referrer: referrer.clone(),
                },
            );
        }
        (first_asked, referrer)
    }
}

/// The path of another page of this site that led to the request.
fn referrer(request: &Parts) -> Option<String> {
    let from: Uri = request
        .headers
        .get(header::REFERER)?
        .as_bytes()
        .try_into()
        .ok()?;
    let is_other_page = request.headers.get(header::HOST)? == from.authority()?.as_str()
        && from.path() != request.uri.path();
    is_other_page.then_some(url_path(
        Address::parse(from.path().as_bytes()).ok()?.name(),
    ))
}
