//! Serving the site over HTTP, holding each request until its file is there.
//!
//! A request for a file takes these steps, each of which has a module:
//!
//! ```text
//! serve -> attempts -> wait      holds the request, or gives a `countdown` instead, or has it `make_way`
//!   |         '------> respond   opens the `file`, and makes the response's `head` and `body`
//!   '----> absent                if the address leads to no file
//! ```
//!
//! Addresses under `/.bdisk/` go to `reader` instead. What a request gets depends on its `purpose`, which its `headers`
//! and the `documents` shown before it tell.

mod absent;
mod access_log;
mod attempts;
mod body;
mod brotli;
mod conditions;
mod connections;
mod cookie;
mod countdown;
mod documents;
mod fetch;
mod file;
mod head;
mod headers;
mod inflated;
mod lookup;
mod make_way;
mod notices;
mod prefix;
mod purpose;
mod reader;
mod respond;
mod serve;
pub(crate) mod side_ports;
mod wait;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bdisk_daemon::http::{Response, text_response};
use bdisk_protocol::BadTarget;
use bdisk_protocol::address::{Address, Names};
use hyper::StatusCode;
use hyper::http::request::Parts;

use crate::shell::Client;
pub(crate) use access_log::AccessLog;
use connections::Connections;
use countdown::Countdowns;
use documents::Documents;
pub(crate) use inflated::{Fault, Inflated};
pub(crate) use lookup::Site;
use purpose::Purpose;
use reader::Views;
use side_ports::SidePorts;

/// Answers the HTTP requests of the main port and the side ports.
pub(crate) struct Gateway {
    pub(crate) site: Arc<Site>,
    views: Views,
    access_log: Option<AccessLog>,
}

impl Gateway {
    pub(crate) fn new(
        client: Arc<Client>,
        max_wait: Option<Duration>,
        access_log: Option<AccessLog>,
        side_ports: SidePorts,
    ) -> Gateway {
        let site = Arc::new(Site {
            inflated: Arc::new(Inflated::new(&client)),
            client,
            countdowns: Countdowns::default(),
            documents: Documents::default(),
            connections: Connections::default(),
            side_ports,
            max_wait,
        });
        Gateway {
            views: Views::new(site.clone()),
            site,
            access_log,
        }
    }

    /// Answers a request to the main port.
    pub(crate) async fn answer(self: Arc<Gateway>, mut request: Parts) -> Response {
        if headers::is_revalidation(&request) && self.site.connections.is_back_from_turn(&request) {
            headers::drop_revalidation(&mut request);
        }
        let mut response = if reader::is_for_readers(&request) {
            // A view has no parts, so it counts as one itself.
            self.site.connections.on_hit(&request, Purpose::Part);
            Box::pin(self.views.answer(&request)).await
        } else {
            self.answer_from_site(&request).await
        };
        prefix::keep_redirect_below(&request, &mut response);
        response
    }

    async fn answer_from_site(&self, request: &Parts) -> Response {
        let received = SystemTime::now();
        let purpose = Purpose::of(request, &self.site.documents);
        let response = match self.parse(headers::target(request)) {
            Ok(address) => match self.views.listed_folder(request, &address) {
                Some(folder) => Box::pin(self.views.list_folder(request, folder)).await,
                None => serve::serve(&self.site, request, address, purpose).await,
            },
            Err(fault @ BadTarget::TooLong) => text_response(StatusCode::URI_TOO_LONG, fault),
            Err(fault) => text_response(StatusCode::BAD_REQUEST, fault),
        };
        // Polls would make a file look popular for having been slow.
        if let Some(log) = &self.access_log
            && purpose != Purpose::Poll
        {
            log.write(received, request, &response);
        }
        response
    }

    /// Parses a request's target. One that climbs above the root is refused, unless the site has an
    /// archive, whose keys may be spelt so.
    fn parse(&self, target: &str) -> Result<Address, BadTarget> {
        Address::parse(target.as_bytes()).or_else(|fault| {
            let has_keys = self.site.client.with(|receiver| {
                receiver
                    .directories()
                    .best()
                    .is_some_and(Names::has_spelt_names)
            });
            if has_keys {
                Address::parse_key(target.as_bytes())
            } else {
                Err(fault)
            }
        })
    }

    /// Answers a request to one of the side ports.
    pub(crate) async fn answer_on_side_port(self: Arc<Gateway>, mut request: Parts) -> Response {
        headers::drop_revalidation(&mut request);
        let side_ports = &self.site.side_ports;
        let mut response = match side_ports.answer_without_file(&request) {
            Some(response) => response,
            None => self.clone().answer(request.clone()).await,
        };
        side_ports.allow_own_origin(&request, &mut response);
        response
    }
}
