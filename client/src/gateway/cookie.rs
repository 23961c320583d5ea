//! The cookie by which a browser has its own list of wishes, with no login.

use bdisk_daemon::http::{READER_COOKIE, Response, cookie, set_header};
use hyper::header;
use hyper::http::request::Parts;

use super::prefix::Prefix;
use crate::store::wishes::ReaderId;

/// The longest that browsers keep a cookie. Every visit to one of our pages renews it.
const LIFETIME_SECONDS: u64 = 400 * 86_400;

/// The reader that a request has named, if any.
pub(super) struct Cookie(Option<ReaderId>);

impl Cookie {
    pub(super) fn of(request: &Parts) -> Cookie {
        Cookie(cookie(request, READER_COOKIE).and_then(ReaderId::parse))
    }

    /// `None` for a program, and for a browser that is new here or refuses cookies.
    pub(super) fn reader(&self) -> Option<&ReaderId> {
        self.0.as_ref()
    }

    /// Renews the cookie with a response, or gives a new one.
    pub(super) fn give(&self, prefix: &Prefix, response: &mut Response) {
        let reader = self.0.clone().unwrap_or_else(ReaderId::random);
        let value = format!(
            "{READER_COOKIE}={reader}; Path={prefix}/; Max-Age={LIFETIME_SECONDS}; HttpOnly; SameSite=Lax"
        );
        set_header(response, header::SET_COOKIE, &value);
    }
}
