//! Serving the site over HTTP, state each request until its file is there.

mod access_log;
mod conditions;
mod countdown;
mod file;
mod inflated;
mod notices;
mod respond;
mod scratch;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bdisk_daemon::http::{Response, set_header, text_response};
use bdisk_protocol::directory::Lookup;
use bdisk_protocol::{BadTarget, SitePath};
use hyper::header::HeaderName;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};

use crate::client::{Client, OpenRequest, patience};
use crate::receiver::{Answer, Extent};
pub(crate) use access_log::AccessLog;
use countdown::{Countdowns, is_navigation};
use file::SiteFile;
pub(crate) use inflated::{Fault, Inflated};

/// How often a request waits again for a page that turns out to be damaged, or not to be enough.
const ATTEMPTS: usize = 4;
const X_CACHE: HeaderName = HeaderName::from_static("x-cache");
const SERVER_TIMING: HeaderName = HeaderName::from_static("server-timing");
const LISTING_POLL: Duration = Duration::from_millis(100);

pub(crate) struct Gateway {
    client: Arc<Client>,
    inflated: Arc<Inflated>,
    countdowns: Countdowns,
    max_wait: Option<Duration>,
    access_log: Option<AccessLog>,
}

impl Gateway {
    pub(crate) fn new(
        client: Arc<Client>,
        inflated: Inflated,
        max_wait: Option<Duration>,
        access_log: Option<AccessLog>,
    ) -> Gateway {
        Gateway {
            inflated: Arc::new(inflated),
            countdowns: Countdowns::default(),
            client,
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

    async fn fetch(self: &Arc<Gateway>, request: &Parts, path: SitePath) -> Response {
        let (mut started, mut is_hit) = (Instant::now(), true);
        let (metrics, is_navigation) = (&self.client.metrics, is_navigation(request));
        let mut extent = self.extent_needed(request, &path);
        for _ in 0..ATTEMPTS {
            let mut open = OpenRequest::new(&self.client, path.clone(), extent);
            is_hit &= open.is_hit;
            if is_navigation {
                if let Some(countdown) =
                    Box::pin(self.countdowns.hold(request, &path, &open, &self.client)).await
                {
                    open.postpone();
                    return countdown;
                }
                if let Some(first_asked) = self.countdowns.finish(&path) {
                    (started, is_hit) = (first_asked, false);
                }
            }
            let answer = open.wait(self.max_wait).await;
            let wait = started.elapsed();
            let cache_state = match answer {
                Some(Answer::Stale(_)) => "STALE",
                _ if is_hit => "HIT",
                _ => "MISS",
            };
            let mut response = match answer {
                Some(Answer::Ready(located) | Answer::Stale(located)) => {
                    let response = match SiteFile::open(
                        (self.inflated.clone(), self.max_wait),
                        open,
                        path.clone(),
                        located,
                        extent,
                    )
                    .await
                    {
                        Ok(file)
                            if extent != Extent::Whole
                                && request.method == Method::GET
                                && file.is_in_pieces()
                                && file.validators.need_whole(&request.headers) =>
                        {
                            extent = Extent::Whole;
                            continue;
                        }
                        Ok(file) => respond::with_file(request, file).await,
                        Err(fault) => Err(fault),
                    };
                    match response {
                        Ok(mut response) => {
                            metrics.on_served(is_hit, wait);
                            set_header(&mut response, X_CACHE, cache_state);
                            response
                        }
                        Err(Fault::Lost) => continue,
                        Err(Fault::NotInPage) => self.not_found(&path, is_navigation),
                        Err(fault) => text_response(StatusCode::INTERNAL_SERVER_ERROR, fault),
                    }
                }
                Some(Answer::Folder) => redirect_to_folder(request, &path),
                Some(Answer::NotFound) if request.uri.path() == "/" => {
                    Box::pin(self.listing()).await
                }
                Some(Answer::NotFound) => self.not_found(&path, is_navigation),
                Some(Answer::NoRoom) => text_response(
                    StatusCode::INSUFFICIENT_STORAGE,
                    "There is no room to receive this file: the disk is full, or --spool-size is too small for the files being fetched.",
                ),
                None => self.timeout(),
            };
            set_header(
                &mut response,
                SERVER_TIMING,
                &format!("wait;dur={}", wait.as_millis()),
            );
            return response;
        }
        text_response(StatusCode::INTERNAL_SERVER_ERROR, Fault::Lost)
    }

    /// The names come with the last shard of the directory.
    async fn listing(&self) -> Response {
        let started = Instant::now();
        loop {
            match self
                .client
                .with(|receiver| notices::listing(receiver.directories()))
            {
                Some(listing) => return listing,
                None if started.elapsed() >= patience(&self.client, self.max_wait, &[]) => {
                    return self.timeout();
                }
                None => tokio::time::sleep(LISTING_POLL).await,
            }
        }
    }

    fn timeout(&self) -> Response {
        self.client.metrics.timeouts.inc();
        text_response(
            StatusCode::GATEWAY_TIMEOUT,
            "The file did not come over the air within --max-wait.",
        )
    }

    /// Spares a request for a large file the pieces that its response will not hold.
    fn extent_needed(&self, request: &Parts, path: &SitePath) -> Extent {
        if request.method == Method::HEAD {
            return Extent::Head;
        }
        conditions::extent_needed(&request.headers, || {
            match self
                .client
                .with(|receiver| receiver.directories().lookup(path))
            {
                Lookup::Found(located) if located.pages.len() > 1 => {
                    Some(file::tag_of_pieces(&located))
                }
                _ => None,
            }
        })
    }

    fn not_found(&self, path: &SitePath, is_navigation: bool) -> Response {
        self.client.metrics.not_found.inc();
        if is_navigation {
            return self
                .client
                .with(|receiver| notices::not_found(path, receiver.directories()));
        }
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
