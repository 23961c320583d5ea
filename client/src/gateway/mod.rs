//! Serving the site over HTTP, holding each request until its file is there.

mod access_log;
mod conditions;
mod file;
mod inflated;
mod respond;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bdisk_daemon::http::{Response, set_header, text_response};
use bdisk_protocol::directory::Lookup;
use bdisk_protocol::{BadTarget, SitePath};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};

use crate::desk::{Answer, Part};
use crate::library::Library;
pub(crate) use access_log::AccessLog;
use file::{Fault, SiteFile};
use inflated::InflatedPages;

/// How often a request waits again for a page that turns out to be damaged on disk.
const ATTEMPTS: usize = 3;

pub(crate) struct Gateway {
    library: Arc<Library>,
    pages: Arc<InflatedPages>,
    max_wait: Option<Duration>,
    access_log: Option<AccessLog>,
}

impl Gateway {
    pub(crate) fn new(
        library: Arc<Library>,
        max_wait: Option<Duration>,
        access_log: Option<AccessLog>,
    ) -> Gateway {
        Gateway {
            pages: Arc::new(InflatedPages::new(library.clone())),
            library,
            max_wait,
            access_log,
        }
    }

    pub(crate) async fn answer(self: Arc<Gateway>, request: Parts) -> Response {
        let received = SystemTime::now();
        let response = match SitePath::from_target(request.uri.path().as_bytes()) {
            Ok(path) => self.fetch(&request, path).await,
            Err(fault @ BadTarget::TooLong) => text_response(StatusCode::URI_TOO_LONG, fault),
            Err(fault) => text_response(StatusCode::BAD_REQUEST, fault),
        };
        if let Some(log) = &self.access_log {
            log.write(received, &request, &response);
        }
        response
    }

    async fn fetch(&self, request: &Parts, path: SitePath) -> Response {
        let (started, metrics) = (Instant::now(), &self.library.metrics);
        let mut is_hit = true;
        for _ in 0..ATTEMPTS {
            let part = self.part_needed(request, &path);
            let mut open = self.library.request(path.clone(), part);
            is_hit &= open.is_hit;
            let answer = open.wait(self.max_wait).await;
            let wait = started.elapsed();
            let mut response = match answer {
                Some(Answer::Ready(located)) => {
                    let file =
                        SiteFile::open(self.pages.clone(), open, path.clone(), located, part).await;
                    let response = match file {
                        Ok(file) => respond::with_file(request, file).await,
                        Err(fault) => Err(fault),
                    };
                    match response {
                        Ok(mut response) => {
                            metrics.on_served(is_hit, wait);
                            set_header(
                                &mut response,
                                "x-cache",
                                if is_hit { "HIT" } else { "MISS" },
                            );
                            response
                        }
                        Err(Fault::Lost) => continue,
                        Err(Fault::NotInPage) => self.not_found(&path),
                        Err(fault) => text_response(StatusCode::INTERNAL_SERVER_ERROR, fault),
                    }
                }
                Some(Answer::Folder) => redirect_to_folder(request, &path),
                Some(Answer::NotFound) => self.not_found(&path),
                Some(Answer::NoRoom) => text_response(
                    StatusCode::INSUFFICIENT_STORAGE,
                    "There is no room to receive this file; raise --spool-size.",
                ),
                None => {
                    metrics.timeouts.inc();
                    text_response(
                        StatusCode::GATEWAY_TIMEOUT,
                        "The file did not come over the air within --max-wait.",
                    )
                }
            };
            set_header(
                &mut response,
                "server-timing",
                &format!("wait;dur={}", wait.as_millis()),
            );
            return response;
        }
        text_response(StatusCode::INTERNAL_SERVER_ERROR, Fault::Lost)
    }

    /// Spares a request for a large file the pieces that its response will not hold.
    fn part_needed(&self, request: &Parts, path: &SitePath) -> Part {
        let headers = &request.headers;
        if request.method == Method::HEAD {
            return Part::Head;
        }
        if headers.contains_key(header::IF_NONE_MATCH)
            && let Lookup::Found(located) = self.library.with_desk(|desk| desk.lookup(path))
            && located.pages.len() > 1
            && conditions::lists(
                headers,
                header::IF_NONE_MATCH,
                &file::tag_of_pieces(&located),
            )
        {
            return Part::Head;
        }
        conditions::range(headers)
            .filter(|_| !headers.contains_key(header::IF_RANGE))
            .map_or(Part::Whole, Part::Bytes)
    }

    fn not_found(&self, path: &SitePath) -> Response {
        self.library.metrics.not_found.inc();
        text_response(
            StatusCode::NOT_FOUND,
            format!("The broadcast has no file {}.", path.to_url_path()),
        )
    }
}

fn redirect_to_folder(request: &Parts, path: &SitePath) -> Response {
    let query = request
        .uri
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    let location = format!("{}/{query}", path.to_url_path());
    let mut response = text_response(StatusCode::MOVED_PERMANENTLY, &location);
    set_header(&mut response, header::LOCATION, &location);
    response
}
