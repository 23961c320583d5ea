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
use hyper::{StatusCode, Uri, header};

use super::fetch::{Awaited, Fetch, Progress};
use super::notices::{render, shown, wish_action};
use super::purpose::target;
use crate::shell::Client;
use bdisk_receiver::{Availability, WaitEstimate};

/// A navigation that would wait longer than this gets a countdown.
const MAX_HOLD: Duration = Duration::from_secs(2);
/// How often a held navigation looks at its progress.
const POLL: Duration = Duration::from_millis(20);
/// A countdown refreshes at least this often, so that it shows a lost signal or a missed airing soon.
const MAX_REFRESH_SECONDS: u64 = 5;
/// In a query, asks for a document without waiting for what it embeds.
const SOONER: &str = "bdisk-now";
/// A countdown that has not been refreshed for this long is over.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(15);
/// Further countdowns are shown, but not remembered from one refresh to the next.
const MAX_COUNTDOWNS: usize = 1024;

/// How the brief hold of a navigation ended.
pub(super) enum Held {
    /// All that the navigation waits for is here.
    Ready,
    /// The wait will be long, so the browser gets this countdown.
    CountingDown(Response),
}

/// A countdown that a browser is showing, for the status.
pub(super) struct Shown {
    pub(super) path: SitePath,
    pub(super) first_asked: Instant,
    pub(super) remaining: Option<Duration>,
}

/// The notice that counts down.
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
    /// The address of the document that the reader came from, if that is here.
    back: Option<String>,
    /// The address of the site's front document, if that is here.
    front: Option<&'static str>,
    /// Where to post, to have the file kept.
    wish: String,
}

impl Countdown {
    fn new(
        request: &Parts,
        path: &SitePath,
        progress: Progress,
        start: Start,
        client: &Client,
    ) -> Countdown {
        let estimate = progress.estimate;
        let has_signal = client.with(|receiver| receiver.signal().is_heard());
        let seconds = match estimate.remaining {
            Some(remaining) if has_signal => Some(remaining.as_secs_f64().ceil().max(1.0) as u64),
            _ => None,
        };
        let front = if request.uri.path() != "/" && is_here(client, "/") {
            Some("/")
        } else {
            None
        };
        let sooner = if progress.is_answered {
            Some(query_for_file_only(request))
        } else {
            None
        };
        Countdown {
            file: shown(path),
            has_signal,
            seconds,
            waited: start.first_asked.elapsed().as_secs(),
            // The last refresh comes a little early and is held, so the file shows as it arrives.
            refresh: seconds.map_or(1, |seconds| (seconds - 1).clamp(1, MAX_REFRESH_SECONDS)),
            size: estimate.size.map(show_size),
            estimate,
            sooner,
            back: start
                .referrer
                .filter(|referrer| referrer != "/" && is_here(client, referrer)),
            front,
            wish: wish_action("get", target(request)),
        }
    }

    fn into_response(self) -> Response {
        let mut response = render(StatusCode::SERVICE_UNAVAILABLE, &self);
        let retry_after = self.seconds.unwrap_or(MAX_REFRESH_SECONDS);
        set_header(&mut response, header::RETRY_AFTER, &retry_after.to_string());
        response
    }
}

/// How a countdown began. Its refreshes cannot tell, since their referrer is the countdown itself.
#[derive(Clone)]
struct Start {
    first_asked: Instant,
    /// The address of the document that led to the file.
    referrer: Option<String>,
}

/// What is remembered of a countdown between its refreshes.
struct Running {
    start: Start,
    last_asked: Instant,
    /// When the file is expected.
    due: Option<Instant>,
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
    /// Holds a navigation to `path` briefly, and starts or renews its countdown if that is not enough.
    pub(super) async fn hold(
        &self,
        request: &Parts,
        path: &SitePath,
        fetch: &Fetch,
        client: &Client,
    ) -> Held {
        let asked = Instant::now();
        if lock(&self.0).get(path).is_some_and(Running::is_shown) {
            // The status lists the countdown, and must not list its refresh as well.
            fetch.hide();
        }
        let awaited = awaited(request);
        loop {
            let progress = fetch.progress(awaited);
            if progress.is_answered && progress.estimate.missing == 0 {
                return Held::Ready;
            }
            let remaining = progress.estimate.remaining;
            if asked.elapsed() + remaining.unwrap_or_default() >= MAX_HOLD {
                let start = self.renew(request, path, asked, remaining);
                let countdown = Countdown::new(request, path, progress, start, client);
                return Held::CountingDown(countdown.into_response());
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// The countdowns that browsers still refresh.
    pub(super) fn shown(&self) -> Vec<Shown> {
        let now = Instant::now();
        lock(&self.0)
            .iter()
            .filter(|(_, running)| running.is_shown())
            .map(|(path, running)| Shown {
                path: path.clone(),
                first_asked: running.start.first_asked,
                remaining: running.due.map(|due| due.saturating_duration_since(now)),
            })
            .collect()
    }

    /// Ends the countdown to a file, if there was one, and says when it began.
    pub(super) fn finish(&self, path: &SitePath) -> Option<Instant> {
        self.take(path).map(|running| running.start.first_asked)
    }

    fn take(&self, path: &SitePath) -> Option<Running> {
        lock(&self.0).remove(path).filter(Running::is_shown)
    }

    /// Notes that `path` was `asked` for and will take `remaining`, and says how its countdown began.
    fn renew(
        &self,
        request: &Parts,
        path: &SitePath,
        asked: Instant,
        remaining: Option<Duration>,
    ) -> Start {
        let start = match self.take(path) {
            Some(running) => running.start,
            None => Start {
                first_asked: asked,
                referrer: referrer(request),
            },
        };
        let mut countdowns = lock(&self.0);
        countdowns.retain(|_, running| running.is_shown());
        if countdowns.len() < MAX_COUNTDOWNS {
            let running = Running {
                start: start.clone(),
                last_asked: asked,
                due: remaining.and_then(|remaining| Instant::now().checked_add(remaining)),
            };
            countdowns.insert(path.clone(), running);
        }
        start
    }
}

/// What a navigation waits for, which its query may narrow.
fn awaited(request: &Parts) -> Awaited {
    let query = request.uri.query().unwrap_or_default();
    if query.split('&').any(|pair| pair == SOONER) {
        Awaited::FileOnly
    } else {
        Awaited::WithEmbeds
    }
}

/// The request's own query, extended so that it waits for nothing that the document embeds.
fn query_for_file_only(request: &Parts) -> String {
    match request.uri.query().unwrap_or_default() {
        "" => format!("?{SOONER}"),
        query => format!("?{query}&{SOONER}"),
    }
}

/// Whether a link to `target` would open without a wait.
fn is_here(client: &Client, target: &str) -> bool {
    Address::parse(target.as_bytes()).is_ok_and(|address| {
        client.with(|receiver| {
            matches!(
                receiver.availability(&address),
                Availability::Here | Availability::Unsaved
            )
        })
    })
}

/// The path of another document of this site that led to the request.
fn referrer(request: &Parts) -> Option<String> {
    let from = Uri::try_from(request.headers.get(header::REFERER)?.as_bytes()).ok()?;
    let is_this_site = request.headers.get(header::HOST)? == from.authority()?.as_str();
    if !is_this_site || from.path() == request.uri.path() {
        return None;
    }
    let address = Address::parse(from.path().as_bytes()).ok()?;
    Some(url_path(address.name()))
}
