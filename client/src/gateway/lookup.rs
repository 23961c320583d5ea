//! What every step of answering a request for one of the site's files works with.

use std::sync::Arc;
use std::time::Duration;

use bdisk_daemon::http::{Response, text_response};
use bdisk_protocol::address::{Address, Names};
use hyper::StatusCode;
use hyper::http::request::Parts;
use mime_guess::Mime;

use super::connections::Connections;
use super::countdown::Countdowns;
use super::documents::Documents;
use super::inflated::Inflated;
use super::purpose::Purpose;
use super::side_ports::SidePorts;
use crate::shell::{Client, WaitingRequests};

/// The settings and state that all requests for the site's files share.
pub(crate) struct Site {
    pub(crate) client: Arc<Client>,
    pub(super) inflated: Arc<Inflated>,
    pub(super) countdowns: Countdowns,
    pub(super) documents: Documents,
    pub(super) connections: Connections,
    pub(super) side_ports: SidePorts,
    /// The value of `--max-wait`.
    pub(super) max_wait: Option<Duration>,
}

impl Site {
    /// How many requests are held or counted down to, and the oldest `max_listed` of them.
    pub(crate) fn waiting_requests(&self, max_listed: usize) -> WaitingRequests {
        let mut waiting = self.client.waiting_requests(max_listed);
        let countdowns = self.countdowns.waiting();
        waiting.count += countdowns.len();
        waiting.oldest.extend(countdowns);
        waiting.oldest.sort_by_key(|request| request.since);
        waiting.oldest.truncate(max_listed);
        waiting
    }

    /// The sub-path that the site was built for. It is empty for a site at the root.
    pub(super) fn base(&self) -> Vec<u8> {
        self.client.with(|receiver| {
            receiver
                .directories()
                .best()
                .map_or(Vec::new(), |directory| directory.base().into())
        })
    }

    /// Counts a request that has waited too long, and gives its response.
    pub(super) fn time_out(&self) -> Response {
        self.client.metrics.timeouts.inc();
        text_response(
            StatusCode::GATEWAY_TIMEOUT,
            "The file did not come over the air within --max-wait.",
        )
    }
}

/// Why a file is looked up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// The request names the file.
    Requested,
    /// The request has failed with this status, and the file is the site's document for that, such
    /// as `404.html`. It is sent whole, whatever the request's conditions and ranges.
    ErrorDocument(StatusCode),
}

/// One address that is looked up for an HTTP request.
pub(super) struct Lookup<'a> {
    pub(super) site: &'a Site,
    pub(super) request: &'a Parts,
    pub(super) address: Address,
    pub(super) purpose: Purpose,
    pub(super) role: Role,
}

impl Lookup<'_> {
    /// The file's type as its name suggests. The true one comes only with the file.
    pub(super) fn guessed_type(&self) -> Option<Mime> {
        mime_guess::from_path(&*String::from_utf8_lossy(self.address.file().as_bytes())).first()
    }
}
