//! The notice that counts down. All that it says is the receiver's state at the time of the request.

use askama::Template;
use bdisk_daemon::http::{Response, set_header};
use bdisk_daemon::units::show_size;
use bdisk_protocol::address::Address;
use bdisk_receiver::{Availability, WaitEstimate};
use hyper::{StatusCode, header};

use super::SOONER;
use super::running::Start;
use crate::gateway::cookie::Cookie;
use crate::gateway::fetch::Progress;
use crate::gateway::headers::{link_to_itself, target};
use crate::gateway::lookup::Lookup;
use crate::gateway::notices::{render, shown, wish_action};
use crate::gateway::prefix::Prefix;
use crate::gateway::purpose::Purpose;
use crate::shell::Client;

/// Without scripts, a countdown refreshes at least this often, so that it shows a lost signal or a missed airing soon.
const MAX_REFRESH_SECONDS: u64 = 5;
const REFRESH_SECONDS_WITHOUT_PROMISE: u64 = 2;

/// How the awaited file stands.
#[derive(Clone, Copy)]
enum State {
    NoSignal,
    /// The broadcast is heard, but the directory for what is on air has not come.
    NoDirectory,
    /// The file is expected in this many seconds.
    Coming(u64),
    /// The first piece of a large file is here, so its response can begin.
    Begun,
    Here,
}

#[derive(Template)]
#[template(path = "countdown.html")]
pub(super) struct Notice {
    state: State,
    purpose: Purpose,
    prefix: Prefix,
    cookie: Cookie,
    file: String,
    /// The file's own address. A refresh must name it, since Chromium would otherwise only scroll to any fragment.
    address: String,
    waited_seconds: u64,
    estimate: WaitEstimate,
    /// The query that shows the document without what it embeds, if it is here.
    sooner: Option<String>,
    /// The address of the document that the reader came from, if that is here.
    back: Option<String>,
    /// Whether the site's front document is here, and is not the awaited one.
    has_front: bool,
    /// Where to post, to have the file kept.
    wish: String,
}

impl Notice {
    /// The notice for a file that has yet to come, or that lacks its styles or scripts.
    pub(super) fn waiting(lookup: &Lookup<'_>, progress: &Progress, start: Start) -> Notice {
        let client = &lookup.site.client;
        let has_signal = client.with(|receiver| receiver.signal().is_heard());
        let state = match progress.estimate.remaining {
            _ if !has_signal => State::NoSignal,
            Some(remaining) => State::Coming(remaining.as_secs_f64().ceil().max(1.0) as u64),
            None => State::NoDirectory,
        };
        let mut notice = Notice::new(lookup, state, start);
        notice.estimate = progress.estimate;
        if progress.is_answered {
            notice.sooner = Some(match lookup.request.uri.query().unwrap_or_default() {
                "" => format!("?{SOONER}"),
                query => format!("?{query}&{SOONER}"),
            });
        }
        notice
    }

    /// The last notice, which stays on the screen if the browser saves the file.
    pub(super) fn arrived(lookup: &Lookup<'_>, is_whole: bool, start: Start) -> Notice {
        let state = if is_whole { State::Here } else { State::Begun };
        Notice::new(lookup, state, start)
    }

    fn new(lookup: &Lookup<'_>, state: State, start: Start) -> Notice {
        let request = lookup.request;
        let client = &lookup.site.client;
        Notice {
            state,
            purpose: lookup.purpose,
            prefix: Prefix::of(request),
            cookie: Cookie::of(request),
            file: shown(lookup.address.file()),
            address: link_to_itself(request),
            waited_seconds: start.first_asked.elapsed().as_secs(),
            estimate: WaitEstimate::default(),
            sooner: None,
            back: start
                .referrer
                .filter(|referrer| referrer != "/" && opens(client, referrer)),
            has_front: request.uri.path() != "/" && opens(client, "/"),
            wish: wish_action("get", target(request)),
        }
    }

    pub(super) fn into_response(self) -> Response {
        let mut response = if self.has_arrived() && self.purpose == Purpose::Poll {
            render(StatusCode::OK, &self)
        } else {
            let retry_after = match self.state {
                State::Coming(seconds) => seconds,
                State::NoSignal | State::NoDirectory => MAX_REFRESH_SECONDS,
                State::Begun | State::Here => 0,
            };
            let mut response = render(StatusCode::SERVICE_UNAVAILABLE, &self);
            set_header(&mut response, header::RETRY_AFTER, &retry_after.to_string());
            response
        };
        self.cookie.give(&self.prefix, &mut response);
        response
    }

    fn has_arrived(&self) -> bool {
        matches!(self.state, State::Begun | State::Here)
    }

    fn heading(&self) -> String {
        match self.state {
            State::NoSignal => "No signal".into(),
            State::NoDirectory => "Still waiting for the directory".into(),
            State::Coming(seconds @ ..120) => format!("Coming in {seconds} s"),
            State::Coming(seconds @ ..7200) => {
                format!("Coming in {} min {} s", seconds / 60, seconds % 60)
            }
            State::Coming(seconds) => {
                format!("Coming in {} h {} min", seconds / 3600, seconds % 3600 / 60)
            }
            State::Begun => "It has begun to arrive".into(),
            State::Here => "It is here".into(),
        }
    }

    fn refresh_seconds(&self) -> u64 {
        match self.state {
            // The last refresh comes a little early and is held, so the file shows as it arrives.
            State::Coming(seconds) => (seconds - 1).clamp(1, MAX_REFRESH_SECONDS),
            State::NoSignal | State::NoDirectory => REFRESH_SECONDS_WITHOUT_PROMISE,
            State::Begun | State::Here => 0,
        }
    }

    fn size(&self) -> Option<String> {
        self.estimate.size.map(show_size)
    }
}

/// Whether a link to `target` would open without a wait.
fn opens(client: &Client, target: &str) -> bool {
    Address::parse(target.as_bytes()).is_ok_and(|address| {
        let availability = client.with(|receiver| receiver.availability(&address));
        matches!(availability, Availability::Here | Availability::Unsaved)
    })
}
