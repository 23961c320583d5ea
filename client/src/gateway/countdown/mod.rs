//! What a browser is shown in place of a long wait.
//!
//! A navigation is held for a moment, and then gets a `notice` that counts down. The notice's script *polls* the same
//! address, and reloads once the file has come. Without scripts the notice reloads itself every few seconds.

mod notice;
mod running;

use std::time::{Duration, Instant};

use bdisk_daemon::http::{Response, text_response};
use hyper::StatusCode;
use mime_guess::mime;

use super::fetch::{Awaited, Fetch, Progress};
use super::headers::is_browser;
use super::lookup::Lookup;
use super::purpose::Purpose;
use notice::Notice;
pub(super) use running::Countdowns;
use running::Phase;

/// A navigation that would wait longer than this gets a countdown.
const MAX_HOLD: Duration = Duration::from_secs(2);
/// How often a held navigation looks at its progress.
const POLL: Duration = Duration::from_millis(20);
/// In a query, asks for a document without waiting for what it embeds.
const SOONER: &str = "bdisk-now";

/// How the brief hold of a navigation ended.
pub(super) enum Held {
    /// All that the navigation waits for is here.
    Ready,
    /// The browser gets this in place of the file.
    Notice(Response),
}

/// Holds a navigation or a poll briefly, and starts or renews its countdown if that is not enough.
pub(super) async fn hold(lookup: &Lookup<'_>, fetch: &mut Fetch) -> Held {
    let site = lookup.site;
    let asked = Instant::now();
    let phase = site.countdowns.phase(lookup);
    if phase.is_some() {
        // The status lists the countdown, and must not list its refresh as well.
        fetch.hide();
    }
    if !site.connections.may_stream(lookup.request) {
        fetch.forgo_streaming();
    }
    let awaited = awaited(lookup);
    let mut progress = fetch.progress(awaited);
    let is_worth_holding = match progress.estimate.remaining {
        Some(remaining) => remaining < MAX_HOLD,
        // The directory may be about to come, but a countdown must not tie up a connection at every refresh for that.
        None => phase.is_none(),
    };
    while is_worth_holding && !progress.is_ready() && asked.elapsed() < MAX_HOLD {
        tokio::time::sleep(POLL).await;
        progress = fetch.progress(awaited);
    }
    if !progress.is_ready() {
        let start =
            site.countdowns
                .renew(lookup, asked, Phase::Counting(progress.estimate.remaining));
        return Held::Notice(Notice::waiting(lookup, &progress, start).into_response());
    }
    on_ready(lookup, fetch, &progress, phase)
}

fn on_ready(lookup: &Lookup<'_>, fetch: &Fetch, progress: &Progress, phase: Option<Phase>) -> Held {
    let is_poll = lookup.purpose == Purpose::Poll;
    if progress.estimate.pages == 0 {
        // The address leads to a redirect or an error, which the reload will bring.
        return if is_poll {
            Held::Notice(text_response(StatusCode::OK, "Nothing is awaited."))
        } else {
            Held::Ready
        };
    }
    // A browser that saves the file leaves the last notice on the screen, so that must not be one which counts down.
    if is_poll || (matches!(phase, Some(Phase::Counting(_))) && may_be_saved(lookup)) {
        let start = lookup
            .site
            .countdowns
            .renew(lookup, Instant::now(), Phase::Arrived);
        return Held::Notice(Notice::arrived(lookup, fetch.is_complete(), start).into_response());
    }
    Held::Ready
}

fn may_be_saved(lookup: &Lookup<'_>) -> bool {
    let guess = lookup.guessed_type();
    is_browser(lookup.request) && guess.is_some_and(|guess| guess.subtype() != mime::HTML)
}

/// What a navigation waits for, which its query may narrow.
fn awaited(lookup: &Lookup<'_>) -> Awaited {
    let query = lookup.request.uri.query().unwrap_or_default();
    if query.split('&').any(|pair| pair == SOONER) {
        Awaited::FileOnly
    } else {
        Awaited::WithEmbeds
    }
}
