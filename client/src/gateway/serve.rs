//! Answering a request for one of the site's addresses, from start to end.

use bdisk_daemon::http::{Response, set_header};
use bdisk_protocol::address::Address;
use hyper::header::HeaderName;
use hyper::http::request::Parts;

use super::absent;
use super::attempts::{self, Fetched, Found};
use super::lookup::{Lookup, Role, Site};
use super::purpose::Purpose;

const SERVER_TIMING: HeaderName = HeaderName::from_static("server-timing");

/// Sends the file that `address` leads to, once it is here, or says why there is none.
pub(super) async fn serve(
    site: &Site,
    request: &Parts,
    address: Address,
    purpose: Purpose,
) -> Response {
    let lookup = Lookup {
        site,
        request,
        address,
        purpose,
        role: Role::Requested,
    };
    match attempts::fetch(&lookup).await {
        Fetched::Abandoned(response) => response,
        Fetched::Finished { found, waited } => {
            let mut response = match found {
                Found::Response(response) => response,
                // Rare steps are boxed, so that the future of every hit need not have room for them.
                Found::NoFile(resolved) => Box::pin(absent::respond(&lookup, resolved)).await,
            };
            let timing = format!("wait;dur={}", waited.as_millis());
            set_header(&mut response, SERVER_TIMING, &timing);
            response
        }
    }
}
