//! One request to one client, and the check of its answer.

use std::net::TcpStream;
use std::str::FromStr;
use std::time::{Duration, Instant};

use anyhow::Context;
use reqwest::header::HeaderMap;
use reqwest::{StatusCode, Url, redirect};

use crate::traffic::waits::Outcome;

/// Shorter than a server keeps an idle connection, so that none is reused just as it closes.
const KEEP_IDLE: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Where a client serves the site.
#[derive(Clone)]
pub(super) struct Target(Url);

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let scheme = if text.contains("://") { "" } else { "http://" };
        let is_plain = |url: &Url| url.query().is_none() && url.fragment().is_none();
        match Url::parse(&format!("{scheme}{text}")) {
            Ok(url) if url.scheme() == "http" && is_plain(&url) => Ok(Self(url)),
            _ => Err("write a plain HTTP address, such as http://127.0.0.1:8080"),
        }
    }
}

/// A file to ask for.
pub(super) struct Expected {
    pub(super) url_path: String,
    /// Absent if the log never says.
    pub(super) length: Option<u64>,
}

/// A right answer. Its times are real.
pub(super) struct Answer {
    /// From sending the request to the last byte of the file.
    pub(super) wait: Duration,
    /// What the client itself says it waited.
    pub(super) claimed_wait: Option<Duration>,
    pub(super) outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Status,
    Length,
    Timeout,
    Connection,
}

pub(super) struct Failure {
    pub(super) fault: Fault,
    /// Names the URL and what was wrong.
    pub(super) detail: String,
}

pub(super) struct Gateway {
    base: String,
    http: reqwest::Client,
}

impl Gateway {
    /// Makes sure that the client listens, with no request that would touch its cache or metrics.
    pub(super) fn reach(Target(url): Target, timeout: Duration) -> anyhow::Result<Self> {
        let cannot_reach = || format!("cannot reach --target {url}; is bdclient running there?");
        let mut attempt = Err(std::io::ErrorKind::AddrNotAvailable.into());
        for address in url.socket_addrs(|| None).with_context(cannot_reach)? {
            attempt = attempt.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        }
        attempt.with_context(cannot_reach)?;
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .timeout(timeout)
            .pool_idle_timeout(KEEP_IDLE)
            .build()?;
        let base = url.as_str().trim_end_matches('/').to_owned();
        Ok(Self { base, http })
    }

    pub(super) async fn fetch(&self, file: &Expected) -> Result<Answer, Failure> {
        let url = format!("{}{}", self.base, file.url_path);
        let failure = |fault, what: String| Failure {
            fault,
            detail: format!("{url}: {what}"),
        };
        let broken = |error: reqwest::Error| {
            let fault = if error.is_timeout() {
                Fault::Timeout
            } else {
                Fault::Connection
            };
            failure(fault, anyhow::Error::new(error).root_cause().to_string())
        };

        let sent = Instant::now();
        let mut response = self.http.get(&url).send().await.map_err(broken)?;
        if response.status() != StatusCode::OK {
            return Err(failure(Fault::Status, response.status().to_string()));
        }
        let mut length = 0;
        while let Some(chunk) = response.chunk().await.map_err(broken)? {
            length += chunk.len() as u64;
        }
        if let Some(expected) = file.length.filter(|&expected| expected != length) {
            let what = format!("{length} bytes instead of {expected}");
            return Err(failure(Fault::Length, what));
        }
        let headers = response.headers();
        Ok(Answer {
            wait: sent.elapsed(),
            claimed_wait: claimed_wait(headers),
            outcome: match headers.get("x-cache").map(|value| value.as_bytes()) {
                Some(b"HIT" | b"STALE") => Outcome::Hit,
                _ => Outcome::Miss,
            },
        })
    }
}

fn claimed_wait(headers: &HeaderMap) -> Option<Duration> {
    let timing = headers.get("server-timing")?.to_str().ok()?;
    let millis: f64 = timing.strip_prefix("wait;dur=")?.parse().ok()?;
    // Thirty years bound any honest claim, and keep sums of them from overflowing.
    (0.0..1e12)
        .contains(&millis)
        .then(|| Duration::from_secs_f64(millis / 1e3))
}
