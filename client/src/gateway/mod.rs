//! Serving the site over HTTP, holding each request until its file is there.

mod access_log;
mod brotli;
mod conditions;
mod countdown;
mod fetch;
mod file;
mod inflated;
mod notices;
mod reader;
mod respond;
mod scratch;
pub(crate) mod side_ports;
mod wishes;

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bdisk_daemon::http::{Response, set_header, text_response};
use bdisk_protocol::address::{Address, Names, Resolved, url_path};
use bdisk_protocol::{BadTarget, SitePath};
use hyper::header::HeaderName;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};

use crate::client::{Client, Reply, patience};
use crate::receiver::{Answer, Extent, Wanted};
pub(crate) use access_log::AccessLog;
use countdown::{Countdowns, is_navigation};
use fetch::Fetch;
use file::SiteFile;
pub(crate) use inflated::{Fault, Inflated};
use side_ports::SidePorts;
use wishes::Wishes;

/// How often a request waits again for a page that turns out to be damaged, or not to be enough.
const ATTEMPTS: usize = 4;
const X_CACHE: HeaderName = HeaderName::from_static("x-cache");
const SERVER_TIMING: HeaderName = HeaderName::from_static("server-timing");
const LISTING_POLL: Duration = Duration::from_millis(100);
/// How long a program waits for the site's own error page, before it gets a line of text instead.
const ERROR_PAGE_PATIENCE: Duration = Duration::from_secs(10);

/// Whether a browser fetches it for a page that it is showing.
fn is_for_a_page(request: &Parts) -> bool {
    let has = |name| request.headers.contains_key(name);
    (has("referer") || has("sec-fetch-dest")) && !is_navigation(request)
}

pub(crate) struct Gateway {
    pub(crate) client: Arc<Client>,
    inflated: Arc<Inflated>,
    wishes: Wishes,
    reader_turns: Arc<tokio::sync::Semaphore>,
    countdowns: Countdowns,
    max_wait: Option<Duration>,
    access_log: Option<AccessLog>,
    side_ports: SidePorts,
}

impl Gateway {
    pub(crate) fn new(
        client: Arc<Client>,
        inflated: Inflated,
        max_wait: Option<Duration>,
        access_log: Option<AccessLog>,
        side_ports: SidePorts,
    ) -> anyhow::Result<Gateway> {
        Ok(Gateway {
            wishes: Wishes::open(&client)?,
            reader_turns: tokio::sync::Semaphore::new(reader::AT_ONCE).into(),
            inflated: Arc::new(inflated),
            countdowns: Countdowns::default(),
            client,
            max_wait,
            access_log,
            side_ports,
        })
    }

    /// How many requests wait or are counted down to, and the oldest of them.
    pub(crate) fn waiting_requests(
        &self,
        most: usize,
    ) -> (usize, Vec<(SitePath, Instant, Option<Duration>)>) {
        let ((held, mut oldest), running) = (
            self.client.waiting_requests(most),
            self.countdowns.running(),
        );
        let count = held + running.len();
        oldest.extend(running);
        oldest.sort_by_key(|&(_, since, _)| since);
        oldest.truncate(most);
        (count, oldest)
    }

    pub(crate) async fn answer(self: Arc<Gateway>, request: Parts) -> Response {
        let received = SystemTime::now();
        let target = request
            .uri
            .path_and_query()
            .map_or("/", |target| target.as_str());
        if reader::is_for_readers(&request) {
            return Box::pin(self.answer_reader(request)).await;
        }
        let response = match self.parse(target) {
            Ok(address) => match self.listed_folder(&request, &address) {
                Some(folder) => Box::pin(self.clone().list_folder(folder)).await,
                None => self.fetch(&request, address, None).await,
            },
            Err(fault @ BadTarget::TooLong) => text_response(StatusCode::URI_TOO_LONG, fault),
            Err(fault) => text_response(StatusCode::BAD_REQUEST, fault),
        };
        if let Some(log) = &self.access_log {
            log.write(received, &request, &response);
        }
        response
    }

    /// Only an archive's key may climb above the root.
    fn parse(&self, target: &str) -> Result<Address, BadTarget> {
        Address::parse(target.as_bytes()).or_else(|fault| {
            let has_keys = self.client.with(|receiver| {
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

    pub(crate) async fn answer_on_side_port(self: Arc<Gateway>, request: Parts) -> Response {
        if let Some(response) = self.side_ports.probe(&request) {
            return response;
        }
        let mut response = self.clone().answer(request.clone()).await;
        self.side_ports.allow_own_origin(&request, &mut response);
        response
    }

    /// With an `error` status, `address` is that of the site's page for it.
    async fn fetch(
        &self,
        request: &Parts,
        address: Address,
        error: Option<StatusCode>,
    ) -> Response {
        let (mut started, mut is_hit) = (Instant::now(), true);
        let mut extent = if error.is_some() {
            Extent::Whole
        } else {
            self.extent_needed(request, &address)
        };
        for _ in 0..ATTEMPTS {
            let mut fetch = Fetch::new(&self.client, Wanted::new(address.clone(), extent));
            (fetch.started, fetch.is_hit) = (started, is_hit && fetch.is_hit);
            let reply = match self.wait(request, &address, &mut fetch, error).await {
                Ok(reply) => reply,
                Err(instead) => {
                    fetch.postpone();
                    return *instead;
                }
            };
            // An error's page is counted as the error.
            fetch.is_counted = error.is_some();
            (started, is_hit) = (fetch.started, fetch.is_hit);
            let wait = reply
                .as_ref()
                .map_or(started.elapsed(), |reply| reply.at - started);
            let mut response = match reply {
                None => self.timeout(),
                Some(reply) => match self
                    .respond(request, &address, (fetch, reply), extent, error)
                    .await
                {
                    Ok(response) => response,
                    Err(wider) => {
                        extent = wider;
                        continue;
                    }
                },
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

    /// Holds a request until its response can begin, or gives what it gets in place of a long wait.
    async fn wait(
        &self,
        request: &Parts,
        address: &Address,
        fetch: &mut Fetch,
        error: Option<StatusCode>,
    ) -> Result<Option<Reply>, Box<Response>> {
        let path = address.file();
        if is_navigation(request) {
            let countdown =
                Box::pin(self.countdowns.hold(request, path, fetch, &self.client)).await;
            if let Some(instead) = countdown.or_else(|| self.lead_to_base(request)) {
                return Err(instead.into());
            }
            if let Some(first_asked) = self.countdowns.finish(path) {
                (fetch.started, fetch.is_hit) = (first_asked, false);
            }
        }
        if fetch.is_hit || is_navigation(request) {
            return Ok(fetch.wait(self.max_wait).await);
        }
        if let Some(status) = error {
            let patience = if is_for_a_page(request) {
                Duration::ZERO
            } else {
                ERROR_PAGE_PATIENCE
            };
            let reply = fetch
                .wait(Some(patience.min(self.max_wait.unwrap_or(patience))))
                .await;
            return reply
                .map(Some)
                .ok_or_else(|| notices::absent(status, request).into());
        }
        // A browser that merely looks ahead must not tie up its connections for that.
        let purpose = request
            .headers
            .get("sec-purpose")
            .or(request.headers.get("purpose"));
        if purpose.is_some_and(|purpose| purpose.as_bytes().starts_with(b"prefetch")) {
            return Err(
                text_response(StatusCode::SERVICE_UNAVAILABLE, "It has not arrived yet.").into(),
            );
        }
        tokio::select! {
            biased;
            redirect = Box::pin(self.side_ports.redirect(request, path)) => Err(redirect.into()),
            reply = fetch.wait(self.max_wait) => Ok(reply),
        }
    }

    /// The response, or the extent to ask for again.
    async fn respond(
        &self,
        request: &Parts,
        address: &Address,
        (fetch, reply): (Fetch, Reply),
        extent: Extent,
        error: Option<StatusCode>,
    ) -> Result<Response, Extent> {
        let (cache_state, path, located) = match (reply.answer, reply.resolved) {
            (Answer::Ready(located), Resolved::File(path)) => {
                (if fetch.is_hit { "HIT" } else { "MISS" }, path, located)
            }
            (Answer::Stale(located), Resolved::File(path)) => ("STALE", path, located),
            (Answer::NoRoom, _) => {
                let advice = "There is no room to receive this file: the disk is full, or --spool-size is too small for the files being fetched.";
                return Ok(text_response(StatusCode::INSUFFICIENT_STORAGE, advice));
            }
            (_, resolved) => {
                return Ok(Box::pin(self.without_file(request, address, resolved, error)).await);
            }
        };
        let send = async {
            let mut file = SiteFile::open(
                (self.inflated.clone(), self.max_wait),
                fetch,
                path,
                located,
                extent,
            )
            .await?;
            if let Some(location) =
                bdisk_protocol::redirect::location(&file.media_type, file.start())
            {
                // Its target is in the same page.
                file.fetch.postpone();
                file.fetch.count(false);
                let mut response = redirect(StatusCode::FOUND, &location);
                set_header(&mut response, X_CACHE, cache_state);
                return Ok(Ok(response));
            }
            let needs_whole = request.method == Method::GET
                && file.is_in_pieces()
                && file.validators.need_whole(&request.headers);
            if needs_whole && extent != Extent::Whole {
                return Ok(Err(Extent::Whole));
            }
            let is_shown = is_navigation(request) && file.media_type.contains("html");
            let invitation = is_shown
                .then(|| self.side_ports.invitation(request, file.start()))
                .flatten();
            let mut response = respond::with_file(request, file, error).await?;
            set_header(&mut response, X_CACHE, cache_state);
            invitation
                .iter()
                .for_each(|link| set_header(&mut response, header::LINK, link));
            Ok(Ok(response))
        };
        match send.await {
            Ok(result) => result,
            Err(Fault::Lost) => Err(extent),
            Err(Fault::NotInPage) => Ok(Box::pin(self.without_file(
                request,
                address,
                Resolved::Absent(404, None),
                error,
            ))
            .await),
            Err(fault) => Ok(text_response(StatusCode::INTERNAL_SERVER_ERROR, fault)),
        }
    }

    async fn without_file(
        &self,
        request: &Parts,
        address: &Address,
        resolved: Resolved,
        error: Option<StatusCode>,
    ) -> Response {
        let status = |code| StatusCode::from_u16(code).unwrap_or(StatusCode::NOT_FOUND);
        match (error, resolved) {
            (Some(status), _) => notices::absent(status, request),
            (_, Resolved::Folder) => redirect(StatusCode::MOVED_PERMANENTLY, &address.with_slash()),
            (_, Resolved::Moved(code, location)) => redirect(status(code), &location),
            (_, Resolved::Absent(404, _))
                if address.name().is_empty() || address.name() == self.base() =>
            {
                self.listing().await
            }
            (_, Resolved::Absent(code, page)) => {
                self.client.metrics.not_found.inc();
                match page {
                    Some(page) => {
                        self.fetch_error_page(request, page.into(), status(code))
                            .await
                    }
                    None if is_navigation(request) && code == 404 => self.client.with(|receiver| {
                        notices::not_found(address.file(), receiver.directories())
                    }),
                    None => notices::absent(status(code), request),
                }
            }
            _ => text_response(
                StatusCode::LOOP_DETECTED,
                "The site's _redirects lead round in a circle from here.",
            ),
        }
    }

    /// Boxed, since it recurs.
    fn fetch_error_page<'a>(
        &'a self,
        request: &'a Parts,
        page: Address,
        status: StatusCode,
    ) -> Pin<Box<dyn Future<Output = Response> + Send + 'a>> {
        Box::pin(self.fetch(request, page, Some(status)))
    }

    fn base(&self) -> Vec<u8> {
        self.client.with(|receiver| {
            receiver
                .directories()
                .best()
                .map_or(Vec::new(), |directory| directory.base().into())
        })
    }

    /// Scripts that route by the address expect the site to be at its sub-path.
    fn lead_to_base(&self, request: &Parts) -> Option<Response> {
        let base = Some(request.uri.path())
            .filter(|&path| path == "/")
            .map(|_| self.base())
            .filter(|base| !base.is_empty())?;
        let query = request
            .uri
            .query()
            .map_or(String::new(), |query| format!("?{query}"));
        Some(redirect(
            StatusCode::FOUND,
            &format!("/{}{query}", url_path(&base).trim_start_matches('/')),
        ))
    }

    /// The names come with the last shard of the directory.
    async fn listing(&self) -> Response {
        let started = Instant::now();
        loop {
            match self
                .client
                .with(|receiver| notices::listing(receiver.directories()))
            {
                Some(listing) => return notices::page(StatusCode::OK, &listing),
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
    fn extent_needed(&self, request: &Parts, address: &Address) -> Extent {
        if request.method == Method::HEAD {
            return Extent::Head;
        }
        conditions::extent_needed(&request.headers, || {
            let (_, file) = self
                .client
                .with(|receiver| receiver.directories().resolve(address))?;
            Some(file::tag_of_pieces(
                &file.filter(|file| file.pages.len() > 1)?,
            ))
        })
    }
}

fn redirect(status: StatusCode, location: &str) -> Response {
    let mut response = text_response(status, location);
    set_header(&mut response, header::LOCATION, location);
    response
}
