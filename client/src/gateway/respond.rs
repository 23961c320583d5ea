//! Turning the receiver's reply into a response.

use bdisk_daemon::http::{Response, response, set_header, text_response};
use bdisk_protocol::address::Resolved;
use hyper::header::{self, HeaderName};
use hyper::{Method, StatusCode};

use super::body::Body;
use super::fetch::Fetch;
use super::file::SiteFile;
use super::head::{Coding, Head, Selection};
use super::inflated::Fault;
use super::lookup::Lookup;
use super::notices::redirect;
use super::purpose::Purpose;
use crate::shell::Reply;
use bdisk_receiver::{Answer, Extent};

const X_CACHE: HeaderName = HeaderName::from_static("x-cache");
const NO_ROOM: &str = "There is no room to receive this file: the disk is full, or --spool-size is too small for the files being fetched.";

/// What came of one attempt to answer a request.
pub(super) enum Attempt {
    /// The file, or the reason why it cannot be sent.
    Response(Response),
    /// The address leads to no file, but to this.
    NoFile(Resolved),
    /// A page was damaged, or more of the file is needed: the receiver must be asked for this extent.
    AskAgain(Extent),
}

/// Answers a request from the receiver's `reply` to `fetch`, which asked for `extent` of the file.
pub(super) async fn respond(
    lookup: &Lookup<'_>,
    fetch: Fetch,
    reply: Reply,
    extent: Extent,
) -> Attempt {
    let x_cache = match reply.answer {
        Answer::Stale(_) => "STALE",
        _ if fetch.timing().is_hit => "HIT",
        _ => "MISS",
    };
    let opened = match (reply.answer, reply.resolved) {
        (Answer::Ready(located) | Answer::Stale(located), Resolved::File(path)) => {
            SiteFile::open(lookup.site, fetch, path, located, extent).await
        }
        (Answer::NoRoom, _) => {
            return Attempt::Response(text_response(StatusCode::INSUFFICIENT_STORAGE, NO_ROOM));
        }
        (_, resolved) => return Attempt::NoFile(resolved),
    };
    let mut file = match opened {
        Ok(file) => file,
        Err(fault) => return after_fault(fault, extent),
    };
    let mut response = if let Some(redirect) = archived_redirect(&mut file) {
        redirect
    } else if extent != Extent::Whole && needs_every_piece(lookup, &file) {
        return Attempt::AskAgain(Extent::Whole);
    } else {
        match send(lookup, file).await {
            Ok(response) => response,
            Err(fault) => return after_fault(fault, extent),
        }
    };
    set_header(&mut response, X_CACHE, x_cache);
    Attempt::Response(response)
}

/// What to do when `extent` of a file cannot be read.
fn after_fault(fault: Fault, extent: Extent) -> Attempt {
    match fault {
        Fault::Lost => Attempt::AskAgain(extent),
        Fault::NotInPage => Attempt::NoFile(Resolved::Absent(404, None)),
        _ => Attempt::Response(text_response(StatusCode::INTERNAL_SERVER_ERROR, fault)),
    }
}

/// The response for a file that only stands for one of an archive's redirects.
fn archived_redirect(file: &mut SiteFile) -> Option<Response> {
    let location = bdisk_protocol::redirect::location(&file.media_type, file.start())?;
    // The redirect's target is in the same page, and is about to be asked for.
    file.fetch.postpone();
    file.fetch.count_now();
    Some(redirect(StatusCode::FOUND, &location))
}

/// Whether the response holds all of a large file. That may show only once its first piece is here,
/// as when an `If-Range` names another version.
fn needs_every_piece(lookup: &Lookup<'_>, file: &SiteFile) -> bool {
    if lookup.request.method != Method::GET || !file.is_in_pieces() {
        return false;
    }
    let headers = &lookup.request.headers;
    match Coding::of(headers, file) {
        Coding::AsStored => file.validators.need_whole(headers),
        // An inflated file is sent whole whatever the range, and its pieces may be read twice.
        Coding::Inflated => file.validators.verdict(headers).is_none(),
    }
}

/// The response for an open file, with as much of its body as the request gets.
async fn send(lookup: &Lookup<'_>, mut file: SiteFile) -> Result<Response, Fault> {
    let request = lookup.request;
    let mut head = Head::new(&request.headers, &file, lookup.role);
    if lookup.purpose == Purpose::Navigation && file.media_type.contains("html") {
        let site = lookup.site;
        site.documents
            .on_shown(request, &file.validators.tag, file.start());
        if let Some(link) = site.side_ports.invitation(request) {
            head.add(header::LINK, link);
        }
    }
    let mut response = match head.selection.bytes() {
        Some(bytes) if request.method == Method::GET && !bytes.is_empty() => {
            Body::new(file, bytes, head.coding).into_response().await?
        }
        _ => {
            file.fetch.count_now();
            match head.selection {
                Selection::PastTheEnd => {
                    text_response(head.status, format!("The file has {} bytes.", file.size))
                }
                _ => response(""),
            }
        }
    };
    head.write_to(&mut response);
    Ok(response)
}
