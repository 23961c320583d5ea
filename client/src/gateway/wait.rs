//! Holding a request until its response can begin. Who asks decides how long that may take.

use std::time::Duration;

use bdisk_daemon::http::{Response, text_response};
use bdisk_protocol::address::url_path;
use hyper::StatusCode;

use super::countdown::Held;
use super::fetch::{Fetch, Timing};
use super::lookup::{Lookup, Role};
use super::notices::{self, redirect};
use super::purpose::{is_embedded, is_navigation, is_prefetch};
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
    if is_navigation(lookup.request) {
        return wait_as_navigation(lookup, fetch).await;
    }
    if fetch.timing().is_hit {
        return wait_for_reply(lookup, fetch).await;
    }
    if let Role::ErrorDocument(status) = lookup.role {
        return wait_for_error_document(lookup, fetch, status).await;
    }
    if is_prefetch(lookup.request) {
        // A browser that merely looks ahead must not tie up its few connections for that.
        let refusal = text_response(StatusCode::SERVICE_UNAVAILABLE, "It has not arrived yet.");
        return Waited::Instead(refusal.into());
    }
    let side_ports = &lookup.site.side_ports;
    let to_side_port = Box::pin(side_ports.redirect(lookup.request, lookup.address.file()));
    tokio::select! {
        biased;
        redirect = to_side_port => Waited::Instead(redirect.into()),
        waited = wait_for_reply(lookup, fetch) => waited,
    }
}

async fn wait_for_reply(lookup: &Lookup<'_>, fetch: &mut Fetch) -> Waited {
    match fetch.wait(lookup.site.max_wait).await {
        Some(reply) => Waited::Replied(reply),
        None => Waited::TimedOut,
    }
}

/// A person is shown a countdown rather than an empty tab.
async fn wait_as_navigation(lookup: &Lookup<'_>, fetch: &mut Fetch) -> Waited {
    let site = lookup.site;
    let path = lookup.address.file();
    let hold = site
        .countdowns
        .hold(lookup.request, path, fetch, &site.client);
    if let Held::CountingDown(notice) = Box::pin(hold).await {
        return Waited::Instead(notice.into());
    }
    if let Some(redirect) = redirect_to_base(lookup) {
        return Waited::Instead(redirect.into());
    }
    if let Some(first_asked) = site.countdowns.finish(path) {
        // This request is only a countdown's last refresh: the reader has waited since the first.
        fetch.continue_from(Timing {
            started: first_asked,
            is_hit: false,
        });
    }
    wait_for_reply(lookup, fetch).await
}

/// The status is known already, so the document that goes with it is not worth a long wait.
async fn wait_for_error_document(
    lookup: &Lookup<'_>,
    fetch: &mut Fetch,
    status: StatusCode,
) -> Waited {
    let patience = if is_embedded(lookup.request) {
        // Nobody sees the document that comes in place of a picture or a script.
        Duration::ZERO
    } else {
        MAX_ERROR_DOCUMENT_WAIT
    };
    let patience = patience.min(lookup.site.max_wait.unwrap_or(Duration::MAX));
    match fetch.wait(Some(patience)).await {
        Some(reply) => Waited::Replied(reply),
        None => Waited::Instead(notices::absent(status, lookup.request).into()),
    }
}

/// Leads from `/` to the site's sub-path, since scripts that route by the address expect it there.
fn redirect_to_base(lookup: &Lookup<'_>) -> Option<Response> {
    let uri = &lookup.request.uri;
    if uri.path() != "/" {
        return None;
    }
    let base = lookup.site.base();
    if base.is_empty() {
        return None;
    }
    let query = uri
        .query()
        .map_or(String::new(), |query| format!("?{query}"));
    let location = format!("/{}{query}", url_path(&base).trim_start_matches('/'));
    Some(redirect(StatusCode::FOUND, &location))
}
