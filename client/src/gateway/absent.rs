//! The response for an address that leads to no file: a redirect, a listing or an error.

use std::time::{Duration, Instant};

use bdisk_daemon::http::{Response, text_response};
use bdisk_protocol::SitePath;
use bdisk_protocol::address::Resolved;
use hyper::StatusCode;

use super::attempts::{self, Fetched, Found};
use super::lookup::{Lookup, Role};
use super::notices::{self, redirect};
use super::prefix::Prefix;

/// How often a request for the listing looks whether the directory is complete.
const LISTING_POLL: Duration = Duration::from_millis(100);

/// Answers a request whose address has `resolved` to something other than a file.
pub(super) async fn respond(lookup: &Lookup<'_>, resolved: Resolved) -> Response {
    match resolved {
        Resolved::Folder => redirect(StatusCode::MOVED_PERMANENTLY, &lookup.address.with_slash()),
        Resolved::Moved(code, location) => redirect(status(code), &location),
        Resolved::Absent(404, _) if is_front(lookup) => listing(lookup).await,
        Resolved::Absent(code, document) => {
            lookup.site.client.metrics.not_found.inc();
            match document {
                Some(document) => error_document(lookup, document, status(code)).await,
                None => notices::absent(status(code), lookup),
            }
        }
        _ => text_response(
            StatusCode::LOOP_DETECTED,
            "The site's _redirects lead round in a circle from here.",
        ),
    }
}

fn status(code: u16) -> StatusCode {
    StatusCode::from_u16(code).unwrap_or(StatusCode::NOT_FOUND)
}

/// Whether the address is the one at which the site opens.
fn is_front(lookup: &Lookup<'_>) -> bool {
    let name = lookup.address.name();
    name.is_empty() || name == lookup.site.base()
}

/// Sends the site's own `document` for the error of a `failed` lookup.
async fn error_document(failed: &Lookup<'_>, document: SitePath, status: StatusCode) -> Response {
    let lookup = Lookup {
        site: failed.site,
        request: failed.request,
        address: document.into(),
        purpose: failed.purpose,
        role: Role::ErrorDocument(status),
    };
    match attempts::fetch(&lookup).await {
        Fetched::Abandoned(response) => response,
        Fetched::Finished { found, .. } => match found {
            Found::Response(response) => response,
            Found::NoFile(_) => notices::absent(status, failed),
        },
    }
}

/// Lists the files of a site that has no front document. Their names come with the directory's last
/// shard, so this may have to wait.
async fn listing(lookup: &Lookup<'_>) -> Response {
    let site = lookup.site;
    let client = &site.client;
    let started = Instant::now();
    loop {
        if let Some(listing) = client.with(|receiver| notices::listing(receiver.directories())) {
            return listing.respond(Prefix::of(lookup.request));
        }
        if started.elapsed() >= client.patience(site.max_wait, &[]) {
            return site.time_out();
        }
        tokio::time::sleep(LISTING_POLL).await;
    }
}
