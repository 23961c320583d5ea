//! What a browser is shown in place of a long wait.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use askama::Template;
use bdisk_daemon::http::{Response, set_header};
use bdisk_daemon::runtime::lock;
use bdisk_protocol::SitePath;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};

use super::notices::{page, shown};
use crate::client::{Client, OpenRequest};
use crate::receiver::WaitEstimate;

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
}

/// When each file that is being counted down to was first and last asked for.
#[derive(Default)]
pub(super) struct Countdowns(Mutex<HashMap<SitePath, (Instant, Instant)>>);

impl Countdowns {
    /// Holds a navigation briefly. Gives the countdown page, unless the request can be answered.
    pub(super) async fn hold(
        &self,
        request: &Parts,
        path: &SitePath,
        open: &OpenRequest,
        client: &Client,
    ) -> Option<Response> {
        let (started, query) = (Instant::now(), request.uri.query().unwrap_or_default());
        let with_embeds = !query.split('&').any(|pair| pair == SOONER);
        let (is_answered, estimate) = loop {
            let (is_answered, estimate) = open.estimate(with_embeds);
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
        let countdown = Countdown {
            file: shown(path),
            waited: self.renew(path, started).elapsed().as_secs(),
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

    /// When the countdown to this file began, if there was one.
    pub(super) fn finish(&self, path: &SitePath) -> Option<Instant> {
        let (first, last) = lock(&self.0).remove(path)?;
        (last.elapsed() < FORGOTTEN_AFTER).then_some(first)
    }

    fn renew(&self, path: &SitePath, now: Instant) -> Instant {
        let first = self.finish(path).unwrap_or(now);
        let mut countdowns = lock(&self.0);
        countdowns.retain(|_, (_, last)| last.elapsed() < FORGOTTEN_AFTER);
        if countdowns.len() < MOST_COUNTDOWNS {
            countdowns.insert(path.clone(), (first, now));
        }
        first
    }
}
