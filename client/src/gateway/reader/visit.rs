//! One reader's request for one of the views.

use std::sync::Arc;

use hyper::http::request::Parts;

use crate::gateway::cookie::Cookie;
use crate::gateway::headers::is_browser;
use crate::gateway::lookup::Site;
use crate::gateway::prefix::Prefix;
use crate::shell::Client;
use crate::store::wishes::ReaderId;

/// What every view is made from.
pub(super) struct Visit {
    pub(super) site: Arc<Site>,
    pub(super) prefix: Prefix,
    pub(super) cookie: Cookie,
    /// Whether the visitor has a list of its own, or will have once it has the cookie. A program has the shared one.
    pub(super) has_own_list: bool,
    /// With no signal, a view must not say that anything is on its way.
    pub(super) has_signal: bool,
    /// With a disk that refuses writes, a view must not say that anything will be kept.
    pub(super) has_disk_fault: bool,
    /// The targets on the visitor's list, which need no button.
    pub(super) wished: Vec<String>,
}

impl Visit {
    pub(super) fn new(site: Arc<Site>, request: &Parts) -> Visit {
        let cookie = Cookie::of(request);
        Visit {
            prefix: Prefix::of(request),
            has_own_list: cookie.reader().is_some() || is_browser(request),
            has_signal: site.client.with(|receiver| receiver.signal().is_heard()),
            has_disk_fault: site.client.disk_fault().is_some(),
            wished: site.client.wished_targets(cookie.reader()),
            cookie,
            site,
        }
    }

    pub(super) fn client(&self) -> &Client {
        &self.site.client
    }

    /// The heading for what has been asked for, while something keeps it from coming.
    pub(super) fn obstacle(&self) -> Option<&'static str> {
        if !self.has_signal {
            Some("Waiting for a signal")
        } else if self.has_disk_fault {
            Some("Waiting for room on the disk")
        } else {
            None
        }
    }

    pub(super) fn reader(&self) -> Option<&ReaderId> {
        self.cookie.reader()
    }
}
