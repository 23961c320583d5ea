//! Asking the receiver for a file, and asking again if its pages turn out damaged or too few.

use std::time::Duration;

use bdisk_daemon::http::{Response, text_response};
use bdisk_protocol::address::{Address, Resolved};
use hyper::{Method, StatusCode};

use super::conditions;
use super::fetch::Fetch;
use super::file::tag_of_pieces;
use super::headers::referrer;
use super::inflated::Fault;
use super::lookup::{Lookup, Role};
use super::purpose::Purpose;
use super::respond::{Attempt, respond};
use super::wait::{Waited, wait};
use bdisk_receiver::{Extent, Wanted};

/// How often the receiver is asked for one file before the request fails.
const MAX_ATTEMPTS: usize = 4;

/// How a lookup ended.
pub(super) enum Fetched {
    /// The wait ran to its end, which took this long over all attempts.
    Finished { found: Found, waited: Duration },
    /// The wait was given up, and the request gets this in place of the file: a countdown, say.
    Abandoned(Response),
}

/// What a finished wait has led to.
pub(super) enum Found {
    /// The file, or the reason why it cannot be sent.
    Response(Response),
    /// The address leads to no file, but to this.
    NoFile(Resolved),
}

/// Waits for the file of a lookup, and makes its response.
pub(super) async fn fetch(lookup: &Lookup<'_>) -> Fetched {
    let mut extent = extent_needed(lookup);
    let mut earlier = None;
    for _ in 0..MAX_ATTEMPTS {
        let mut wanted = wanted(lookup, extent);
        if earlier.is_some() {
            wanted = wanted.again();
        }
        let mut fetch = Fetch::new(&lookup.site.client, wanted);
        if let Some(earlier) = earlier {
            fetch.continue_from(earlier);
        }
        let reply = match wait(lookup, &mut fetch).await {
            Waited::Replied(reply) => reply,
            Waited::TimedOut => {
                return Fetched::Finished {
                    waited: fetch.timing().started.elapsed(),
                    found: Found::Response(lookup.site.time_out()),
                };
            }
            Waited::Instead(response) => {
                // The reader is likely to ask again, so what has come should stay.
                fetch.postpone();
                return Fetched::Abandoned(*response);
            }
        };
        if let Role::ErrorDocument(_) = lookup.role {
            // The request has been counted as an error already.
            fetch.leave_uncounted();
        }
        earlier = Some(fetch.timing());
        let waited = reply.at - fetch.timing().started;
        let found = match respond(lookup, fetch, reply, extent).await {
            Attempt::Response(response) => Found::Response(response),
            Attempt::NoFile(resolved) => Found::NoFile(resolved),
            Attempt::AskAgain(needed) => {
                extent = needed;
                continue;
            }
        };
        return Fetched::Finished { found, waited };
    }
    Fetched::Abandoned(text_response(
        StatusCode::INTERNAL_SERVER_ERROR,
        Fault::Lost,
    ))
}

/// What to ask the receiver for. During an update, it gives a document and its parts in one version.
fn wanted(lookup: &Lookup<'_>, extent: Extent) -> Wanted {
    let wanted = Wanted::new(lookup.address.clone(), extent);
    match lookup.purpose {
        Purpose::Navigation | Purpose::Poll => wanted.for_showing(),
        Purpose::Prefetch => wanted,
        Purpose::Part | Purpose::Program => {
            let document = referrer(lookup.request);
            wanted.part_of(document.and_then(|path| Address::parse_key(path.as_bytes()).ok()))
        }
    }
}

/// How much of the file to ask for, so that a request does not wait for pieces that it will not get.
fn extent_needed(lookup: &Lookup<'_>) -> Extent {
    if let Role::ErrorDocument(_) = lookup.role {
        return Extent::Whole;
    }
    if lookup.request.method == Method::HEAD {
        return Extent::Head;
    }
    conditions::extent_needed(&lookup.request.headers, || {
        let client = &lookup.site.client;
        let (_, file) = client.with(|receiver| receiver.directories().resolve(&lookup.address))?;
        let in_pieces = file.filter(|file| file.pages.len() > 1)?;
        Some(tag_of_pieces(&in_pieces))
    })
}
