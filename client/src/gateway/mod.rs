//! Serving the site over HTTP, holding each request until its file is there.
//!
//! A request for a file takes these steps, each of which has a module:
//!
//! ```text
//! serve -> attempts -> wait      holds the request, or gives a countdown or a side port instead
//!   |         '------> respond   opens the `file`, and makes the response's `head` and `body`
//!   '----> absent                if the address leads to no file
//! ```
//!
//! Addresses under `/.bdisk/` go to `reader` instead.

mod absent;
mod access_log;
mod attempts;
mod body;
mod brotli;
mod conditions;
mod countdown;
mod fetch;
mod file;
mod head;
mod inflated;
mod lookup;
mod notices;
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
use countdown::Countdowns;
pub(crate) use inflated::{Fault, Inflated};
pub(crate) use lookup::Site;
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
    pub(crate) async fn answer(self: Arc<Gateway>, request: Parts) -> Response {
        let received = SystemTime::now();
        if reader::is_for_readers(&request) {
            return Box::pin(self.views.answer(request)).await;
        }
        let response = match self.parse(purpose::target(&request)) {
            Ok(address) => match self.views.listed_folder(&request, &address) {
                Some(folder) => Box::pin(self.views.list_folder(folder)).await,
                None => serve::serve(&self.site, &request, address).await,
            },
            Err(fault @ BadTarget::TooLong) => text_response(StatusCode::URI_TOO_LONG, fault),
            Err(fault) => text_response(StatusCode::BAD_REQUEST, fault),
        };
        if let Some(log) = &self.access_log {
            log.write(received, &request, &response);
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
    pub(crate) async fn answer_on_side_port(self: Arc<Gateway>, request: Parts) -> Response {
        if let Some(response) = self.site.side_ports.probe(&request) {
            return response;
        }
        let mut response = self.clone().answer(request.clone()).await;
        self.site
            .side_ports
            .allow_own_origin(&request, &mut response);
        response
    }
}
