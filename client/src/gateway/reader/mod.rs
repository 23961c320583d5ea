//! The readers' pages under `/.bdisk/`: what is here, search, news, folders, and asking for a file.

mod home;
mod item;
mod lists;
mod phrases;

use std::sync::Arc;
use std::time::SystemTime;

use bdisk_daemon::http::{OWN_PAGES, Response, set_header, text_response};
use bdisk_protocol::address::{Address, Held, Names, Resolved};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use percent_encoding::percent_decode_str;
use url::form_urlencoded;

use super::Gateway;
use super::notices::{redirect, wish_action};
use crate::store::wishes::Wish;

/// Making few views at a time bounds their memory, and leaves a thread for inflating the site's pages.
pub(super) const MAX_VIEWS_AT_ONCE: usize = 1;
const ASKED: &str = "/.bdisk/asked";
/// No script runs there, and no other site may frame them to steal a click.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'; form-action 'self'; frame-ancestors 'none'";

pub(super) fn is_for_readers(request: &Parts) -> bool {
    let path = request.uri.path();
    path.starts_with(OWN_PAGES) || OWN_PAGES.strip_suffix('/') == Some(path)
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}

impl Gateway {
    pub(super) async fn answer_reader(self: Arc<Gateway>, request: Parts) -> Response {
        self.in_turn(move |gateway| gateway.reader_page(&request))
            .await
    }

    /// The folder that an address means, if it has no index and the catalogue can stand in.
    pub(super) fn listed_folder(&self, request: &Parts, address: &Address) -> Option<Vec<u8>> {
        request.uri.path().ends_with('/').then_some(())?;
        let folder = self.client.with(|receiver| {
            let directory = receiver.directories().complete()?;
            match receiver.directories().resolve(address)?.0 {
                Resolved::File(path) if directory.held(&path) == Ok(Held::Listing) => {
                    Some(path.as_bytes().strip_suffix(b"index.html")?.into())
                }
                Resolved::Absent(404, _) if address.name() == directory.base() => Some(Vec::new()),
                _ => None,
            }
        });
        folder.filter(|_| self.client.catalogue.is_complete())
    }

    pub(super) async fn list_folder(self: Arc<Gateway>, folder: Vec<u8>) -> Response {
        self.in_turn(move |gateway| lists::folder(gateway, &folder, None, folder.is_empty()))
            .await
    }

    async fn in_turn(
        self: Arc<Gateway>,
        make: impl FnOnce(&Gateway) -> Response + Send + 'static,
    ) -> Response {
        let turn = self.reader_turns.clone().acquire_owned().await;
        let made = tokio::task::spawn_blocking(move || {
            let (_turn, response) = (turn, make(&self));
            // A part may have turned out damaged.
            self.client.follow_catalogue();
            response
        });
        let mut response = made
            .await
            .unwrap_or_else(|error| text_response(StatusCode::INTERNAL_SERVER_ERROR, error));
        set_header(&mut response, header::CONTENT_SECURITY_POLICY, POLICY);
        set_header(&mut response, header::X_FRAME_OPTIONS, "DENY");
        response
    }

    fn reader_page(&self, request: &Parts) -> Response {
        let value = |name: &str| {
            let mut pairs =
                form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
            pairs
                .find(|(key, _)| key == name)
                .map(|(_, value)| value.into_owned())
        };
        let Some(route) = request.uri.path().strip_prefix(OWN_PAGES) else {
            return redirect(StatusCode::MOVED_PERMANENTLY, OWN_PAGES);
        };
        let (query, target) = (
            value("q").unwrap_or_default(),
            value("path").unwrap_or_default(),
        );
        let after_order = |done: Result<(), _>| match done {
            Ok(()) => redirect(StatusCode::SEE_OTHER, ASKED),
            Err(refusal) => lists::asked(self, Some(refusal)),
        };
        match (request.method == Method::POST, route) {
            (true, "get") => after_order(self.wishes.add(
                &self.client,
                Wish {
                    target,
                    asked: now(),
                },
            )),
            (true, "forget") => after_order(self.wishes.remove(&self.client, &target)),
            (true, _) | (_, "get" | "forget") => {
                let allowed = if request.method == Method::POST {
                    "GET, HEAD"
                } else {
                    "POST"
                };
                let mut response = text_response(
                    StatusCode::METHOD_NOT_ALLOWED,
                    format!("This address takes only {allowed}."),
                );
                set_header(&mut response, header::ALLOW, allowed);
                response
            }
            (_, "") => home::page(self),
            (_, "search") => lists::search(self, query),
            (_, "search.json") => lists::search_json(self, &query),
            (_, "new") => lists::news(self),
            (_, "asked") => lists::asked(self, None),
            _ => match route
                .strip_prefix("files/")
                .filter(|folder| folder.is_empty() || folder.ends_with('/'))
            {
                Some(folder) => {
                    let after =
                        value("after").map(|name| percent_decode_str(&name).collect::<Vec<_>>());
                    lists::folder(
                        self,
                        &percent_decode_str(folder).collect::<Vec<_>>(),
                        after.as_deref(),
                        false,
                    )
                }
                None => text_response(
                    StatusCode::NOT_FOUND,
                    format!("There is no such page; {OWN_PAGES} leads to all that there are."),
                ),
            },
        }
    }
}
