//! The readers' views under `/.bdisk/`: what is here, search, news, folders, and asking for a file.

mod asked;
mod home;
mod item;
mod lists;
mod phrases;
mod view;
mod visit;

use std::sync::Arc;

use bdisk_daemon::http::{OWN_PAGES, Response, set_header, text_response};
use bdisk_protocol::address::{Address, Held, Names, Resolved};
use bdisk_receiver::Availability;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;
use url::form_urlencoded;

use super::lookup::Site;
use super::notices::redirect;
use crate::shell::Refusal;
use crate::store::wishes::Wish;
use visit::Visit;

/// Making few views at a time bounds their memory, and leaves a thread for inflating the site's pages.
const MAX_VIEWS_AT_ONCE: usize = 1;
const ASKED: &str = "/.bdisk/asked";
/// No script runs in a view, and no other site may frame one to steal a click.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'; form-action 'self'; frame-ancestors 'none'";

/// Whether a request is for one of the views, and not for the site.
pub(super) fn is_for_readers(request: &Parts) -> bool {
    let path = request.uri.path();
    path.starts_with(OWN_PAGES) || OWN_PAGES.strip_suffix('/') == Some(path)
}

/// Makes the views, one at a time.
pub(super) struct Views {
    site: Arc<Site>,
    turns: Arc<Semaphore>,
}

impl Views {
    pub(super) fn new(site: Arc<Site>) -> Views {
        Views {
            site,
            turns: Semaphore::new(MAX_VIEWS_AT_ONCE).into(),
        }
    }

    pub(super) async fn answer(&self, request: &Parts) -> Response {
        self.in_turn(request, route).await
    }

    /// The folder that an address means, if it has no index and the catalogue can stand in.
    pub(super) fn listed_folder(&self, request: &Parts, address: &Address) -> Option<Vec<u8>> {
        if !request.uri.path().ends_with('/') {
            return None;
        }
        let folder = self.site.client.with(|receiver| {
            let directory = receiver.directories().complete()?;
            match receiver.directories().resolve(address)?.0 {
                Resolved::File(path) if directory.held(&path) == Ok(Held::Listing) => {
                    Some(path.as_bytes().strip_suffix(b"index.html")?.into())
                }
                Resolved::Absent(404, _) if address.name() == directory.base() => Some(Vec::new()),
                _ => None,
            }
        })?;
        if self.site.client.catalogue.is_complete() {
            Some(folder)
        } else {
            None
        }
    }

    /// Lists a folder of the site at the folder's own address.
    pub(super) async fn list_folder(&self, request: &Parts, folder: Vec<u8>) -> Response {
        self.in_turn(request, move |visit, _| {
            if folder.is_empty() {
                lists::front(visit)
            } else {
                lists::folder(visit, &folder, None)
            }
        })
        .await
    }

    /// Makes a view on a thread that may block on the disk, once a turn is free.
    async fn in_turn(
        &self,
        request: &Parts,
        make: impl FnOnce(&Visit, &Parts) -> Response + Send + 'static,
    ) -> Response {
        // A view calls a file "here" only if a power cut would not take it.
        self.site.client.sync_for_reader().await;
        let turn = self.turns.clone().acquire_owned().await;
        let site = self.site.clone();
        let request = request.clone();
        let made = tokio::task::spawn_blocking(move || {
            // The turn lasts until the work is done, even if the reader leaves before.
            let _turn = turn;
            let visit = Visit::new(site, &request);
            let response = make(&visit, &request);
            // A part of the catalogue may have turned out damaged, and must then be received again.
            visit.client().follow_catalogue();
            response
        });
        let mut response = made
            .await
            .unwrap_or_else(|error| text_response(StatusCode::INTERNAL_SERVER_ERROR, error));
        set_header(&mut response, header::CONTENT_SECURITY_POLICY, POLICY);
        set_header(&mut response, header::X_FRAME_OPTIONS, "DENY");
        response
    }
}

fn route(visit: &Visit, request: &Parts) -> Response {
    let Some(route) = request.uri.path().strip_prefix(OWN_PAGES) else {
        return redirect(StatusCode::MOVED_PERMANENTLY, OWN_PAGES);
    };
    let value = |name| query_value(request, name).unwrap_or_default();
    match (&request.method, route) {
        (&Method::POST, "get") => {
            let wish = Wish {
                target: own_target(visit, value("path")),
                asked: phrases::now(),
                reader: visit.reader().cloned(),
                gave_way: None,
            };
            after_change(visit, visit.client().add_wish(wish))
        }
        (&Method::POST, "forget") => {
            let reader = if value("list") == "shared" {
                None
            } else {
                visit.reader()
            };
            let target = own_target(visit, value("path"));
            after_change(visit, visit.client().remove_wish(&target, reader))
        }
        (&Method::POST, _) => wrong_method("GET, HEAD"),
        (_, "get" | "forget") => wrong_method("POST"),
        (_, "") => home::view(visit),
        (_, "search") => lists::search(visit, value("q")),
        (_, "search.json") => lists::search_json(visit, &value("q")),
        (_, "new") => lists::news(visit),
        (_, "asked") => asked::view(visit, None),
        _ => match route.strip_prefix("files/") {
            Some(folder) if folder.is_empty() || folder.ends_with('/') => {
                let after = query_value(request, "after").map(|name| decoded(&name));
                lists::folder(visit, &decoded(folder), after.as_deref())
            }
            Some(_) => with_slash(request),
            None if route == "files" => with_slash(request),
            None => text_response(
                StatusCode::NOT_FOUND,
                format!(
                    "There is no such page; {}{OWN_PAGES} leads to all that there are.",
                    visit.prefix
                ),
            ),
        },
    }
}

/// Leads to a folder's view from its address without the last slash.
fn with_slash(request: &Parts) -> Response {
    redirect(
        StatusCode::MOVED_PERMANENTLY,
        &format!("{}/", request.uri.path()),
    )
}

/// Our buttons name a target without a proxy's prefix, but a program may pass on a search's `url`, which has it.
fn own_target(visit: &Visit, target: String) -> String {
    let is_absent = Address::parse_key(target.as_bytes()).is_ok_and(|address| {
        visit
            .client()
            .with(|receiver| receiver.availability(&address))
            == Availability::Absent
    });
    match visit.prefix.strip_from(&target) {
        Some(own) if is_absent && !visit.wished.contains(&target) => own.into(),
        _ => target,
    }
}

/// Leads to the list of wishes after a change to it, or shows the list with why that was refused.
fn after_change(visit: &Visit, outcome: Result<(), Refusal>) -> Response {
    match outcome {
        Ok(()) => redirect(StatusCode::SEE_OTHER, ASKED),
        Err(refusal) => asked::view(visit, Some(refusal)),
    }
}

/// The first value of `name` in a request's query.
fn query_value(request: &Parts, name: &str) -> Option<String> {
    let query = request.uri.query().unwrap_or_default();
    form_urlencoded::parse(query.as_bytes())
        .find(|(key, _)| key == name)
        .map(|(_, value)| value.into_owned())
}

fn decoded(escaped: &str) -> Vec<u8> {
    percent_decode_str(escaped).collect()
}

fn wrong_method(allowed: &str) -> Response {
    let mut response = text_response(
        StatusCode::METHOD_NOT_ALLOWED,
        format!("This address takes only {allowed}."),
    );
    set_header(&mut response, header::ALLOW, allowed);
    response
}
