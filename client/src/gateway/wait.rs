//! Holding a request until its response can begin. Who asks decides how long that may take.

use std::time::Duration;

use bdisk_daemon::http::{Response, text_response};
use bdisk_protocol::address::url_path;
use hyper::StatusCode;

use super::connections::Waiting;
use super::countdown::{self, Held};
use super::fetch::{Awaited, Fetch};
use super::headers::target;
use super::lookup::{Lookup, Role};
use super::make_way::{POLL, make_way};
use super::notices::{self, redirect};
use super::prefix::Prefix;
use super::purpose::Purpose;
use crate::shell::Reply;

/// How long a program waits for the site's error document, before it gets a line of text instead.
const MAX_ERROR_DOCUMENT_WAIT: Duration = Duration::from_secs(10);

/// How a wait ended.
pub(super) enum Waited {
    /// The receiver has answered.
    Replied(Reply),
    /// `--max-wait` ran out.
    TimedOut,
    /// The request gets this response in place of a long wait.
    Instead(Box<Response>),
}

/// Holds a request until the receiver answers, unless it is better served with something else.
pub(super) async fn wait(lookup: &Lookup<'_>, fetch: &mut Fetch) -> Waited {
    if let Role::ErrorDocument(status) = lookup.role {
        return Box::pin(wait_for_error_document(lookup, fetch, status)).await;
    }
    match lookup.purpose {
        Purpose::Navigation | Purpose::Poll => Box::pin(wait_as_navigation(lookup, fetch)).await,
        Purpose::Prefetch if !fetch.timing().is_hit => {
            // A browser that merely looks ahead must not tie up its few connections for that.
            let refusal = text_response(StatusCode::SERVICE_UNAVAILABLE, "It has not arrived yet.");
            Waited::Instead(refusal.into())
        }
        _ => wait_for_file(lookup, fetch).await,
    }
}

/// Holds a request for as long as its file takes, unless its browser needs the connection.
async fn wait_for_file(lookup: &Lookup<'_>, fetch: &mut Fetch) -> Waited {
    let connections = &lookup.site.connections;
    if fetch.is_complete() {
        connections.on_hit(lookup.request, lookup.purpose);
        return wait_for_reply(lookup, fetch, None).await;
    }
    let waiting = connections.begin_wait(lookup.request);
    if let Some(waiting) = &waiting {
        fetch.continue_wait_since(waiting.first_asked);
    }
    tokio::select! {
        biased;
        redirect = Box::pin(make_way(lookup, waiting.as_ref())) => Waited::Instead(redirect.into()),
        waited = wait_for_reply(lookup, fetch, waiting.as_ref()) => waited,
    }
}

async fn wait_for_reply(
    lookup: &Lookup<'_>,
    fetch: &mut Fetch,
    waiting: Option<&Waiting>,
) -> Waited {
    let Some(reply) = fetch.wait(lookup.site.max_wait).await else {
        return Waited::TimedOut;
    };
    // The response to a large file begins with its first piece, and then keeps the connection until the last has aired.
    while let Some(waiting) = waiting
        && !fetch.is_complete()
    {
        if let Some(streaming) = waiting.begin_stream() {
            fetch.hold_until_complete(streaming);
            break;
        }
        tokio::time::sleep(POLL).await;
    }
    Waited::Replied(reply)
}

/// A person is shown a countdown rather than an empty tab.
async fn wait_as_navigation(lookup: &Lookup<'_>, fetch: &mut Fetch) -> Waited {
    if let Held::Notice(notice) = countdown::hold(lookup, fetch).await {
        return Waited::Instead(notice.into());
    }
    if fetch.is_for_a_file()
        && let Some(redirect) = redirect_to_base(lookup)
    {
        return Waited::Instead(redirect.into());
    }
    if let Some(first_asked) = lookup.site.countdowns.finish(lookup) {
        // This request is only a countdown's last refresh: the reader has waited since the first.
        fetch.continue_wait_since(first_asked);
    }
    wait_for_file(lookup, fetch).await
}

/// The status is known already, so the document that goes with it is not worth a long wait.
async fn wait_for_error_document(
    lookup: &Lookup<'_>,
    fetch: &mut Fetch,
    status: StatusCode,
) -> Waited {
    let patience = match lookup.purpose {
        Purpose::Program => {
            MAX_ERROR_DOCUMENT_WAIT.min(lookup.site.max_wait.unwrap_or(Duration::MAX))
        }
        // A reader is better told at once, and nobody sees what comes in place of a picture or a script.
        _ => Duration::ZERO,
    };
    if lookup.purpose == Purpose::Navigation && !fetch.progress(Awaited::WithEmbeds).is_ready() {
        return Waited::Instead(notices::absent(status, lookup).into());
    }
    match fetch.wait(Some(patience)).await {
        Some(reply) => Waited::Replied(reply),
        None => Waited::Instead(notices::absent(status, lookup).into()),
    }
}

/// Leads below the sub-path that the site was built for, since scripts that route by the address expect it there.
fn redirect_to_base(lookup: &Lookup<'_>) -> Option<Response> {
    let base = lookup.site.base();
    if lookup.address.name().starts_with(&base) {
        return None;
    }
    let base = url_path(&base);
    let base = base.trim_matches('/');
    // A proxy may show the site at its sub-path already.
    if Prefix::of(lookup.request).as_str().strip_prefix('/') == Some(base) {
        return None;
    }
    let location = format!("/{base}{}", target(lookup.request));
    Some(redirect(StatusCode::FOUND, &location))
}
