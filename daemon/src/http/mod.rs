//! An HTTP/1.1 listener with limits, and a guard against DNS rebinding.

mod connection;
mod guard;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::StatusCode;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::sync::Semaphore;

use crate::log::Throttle;
use connection::Connection;
use guard::Guard;

/// How long a connection may take to send a request's head, or lie idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a reader may take nothing of a response.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(300);
/// Bounds a request's head, and what a slow reader makes us buffer.
const BUFFER_LEN: usize = 32 << 10;

/// Where a client serves its own pages. Only these take POST, and only from the same site.
pub const OWN_PAGES: &str = "/.bdisk/";

/// The cookie that tells one reader's browser from another's. It is never sent with a POST from another site.
pub const READER_COOKIE: &str = "bdisk-reader";

/// Whether a request says that it has come through a proxy.
pub fn is_proxied(request: &Parts) -> bool {
    let mut names = request.headers.keys().map(header::HeaderName::as_str);
    names.any(|name| {
        name.starts_with("x-forwarded-") || matches!(name, "forwarded" | "via" | "x-real-ip")
    })
}

/// The value of the request's cookie of this name.
pub fn cookie<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    let lines = request.headers.get_all(header::COOKIE).iter();
    // Other cookies may hold any bytes, so only the wanted one is read as text.
    let mut pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    let value = pairs.find_map(|pair| {
        pair.trim_ascii()
            .strip_prefix(name.as_bytes())?
            .strip_prefix(b"=")
    })?;
    str::from_utf8(value).ok()
}

/// A response with a body that may be streamed.
pub type Response = hyper::Response<BoxBody<Bytes, io::Error>>;

/// A 200 response that holds `body`.
pub fn response(body: impl Into<Bytes>) -> Response {
    Response::new(
        Full::new(body.into())
            .map_err(|never| match never {})
            .boxed(),
    )
}

/// A line of plain text that no cache may keep.
pub fn text_response(status: StatusCode, text: impl std::fmt::Display) -> Response {
    let mut response = response(format!("{text}\n"));
    *response.status_mut() = status;
    set_header(
        &mut response,
        header::CONTENT_TYPE,
        "text/plain; charset=utf-8",
    );
    set_header(&mut response, header::CACHE_CONTROL, "no-store");
    response
}

/// One of our own pages. `markup` starts with its title, and has all users' text escaped.
pub fn html_page(markup: impl std::fmt::Display) -> String {
    const HEAD: &str = concat!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n",
        "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n",
        "<link rel=\"icon\" href=\"data:,\">\n<style>\n",
        include_str!("../../web/style.css"),
        "</style>\n"
    );
    format!("{HEAD}{markup}")
}

/// The same as a response that no cache may keep.
pub fn html_response(status: StatusCode, markup: impl std::fmt::Display) -> Response {
    let mut response = text_response(status, html_page(markup));
    set_header(
        &mut response,
        header::CONTENT_TYPE,
        "text/html; charset=utf-8",
    );
    response
}

/// Sets a header. A value that a header cannot hold is left out.
pub fn set_header(response: &mut Response, name: impl header::IntoHeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        response.headers_mut().insert(name, value);
    }
}

/// Reads `127.0.0.1:8080`, `[::1]:8080` or `localhost:8080`.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let address = match text.strip_prefix("localhost:") {
        Some(port) => format!("127.0.0.1:{port}").parse().ok(),
        None => text.parse().ok(),
    };
    address.ok_or_else(|| "write an IP address and a port, such as 127.0.0.1:8080".into())
}

/// Raises the limit on open files as far as is allowed, and gives it.
#[allow(
    clippy::useless_conversion,
    reason = "a limit has 32 bits on 32-bit ARM"
)]
pub fn raise_open_file_limit() -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)
        .map_or(soft, |()| hard)
        .into()
}

/// A bound TCP port.
pub struct Listener {
    socket: std::net::TcpListener,
    address: SocketAddr,
    allowed_hosts: Vec<String>,
    takes_preflights: bool,
}

impl Listener {
    /// Binds the address that the user gave with `flag`.
    pub fn bind(
        address: SocketAddr,
        flag: &str,
        allowed_hosts: &[String],
    ) -> anyhow::Result<Listener> {
        let bind = || -> io::Result<Listener> {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            socket.set_nonblocking(true)?;
            socket.bind(&address.into())?;
            socket.listen(4096)?;
            let socket = std::net::TcpListener::from(socket);
            Ok(Listener {
                address: socket.local_addr()?,
                socket,
                allowed_hosts: allowed_hosts.to_vec(),
                takes_preflights: false,
            })
        };
        bind().with_context(|| {
            format!("cannot listen on {address} (choose another address with {flag})")
        })
    }

    /// Passes OPTIONS to the handler too. A browser asks so before a script's request may go to another port.
    pub fn taking_preflights(self) -> Listener {
        Listener {
            takes_preflights: true,
            ..self
        }
    }

    /// The address, with the port that the system chose if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Answers GET, HEAD and, under [`OWN_PAGES`], POST with `handler` for ever, on at most `connections` at once.
    ///
    /// A request's extensions hold the peer's address. If the peer hangs up, the handler's future
    /// is dropped.
    pub async fn serve<Answer>(
        self,
        connections: usize,
        handler: impl Fn(Parts) -> Answer + Send + Sync + 'static,
    ) where
        Answer: Future<Output = Response> + Send + 'static,
    {
        let guard = Guard {
            loopback: self.address.ip().is_loopback(),
            allowed_hosts: self.allowed_hosts,
            takes_preflights: self.takes_preflights,
        };
        let socket =
            tokio::net::TcpListener::from_std(self.socket).expect("the runtime has IO enabled");
        let shared = Arc::new((guard, handler));
        let places = Arc::new(Semaphore::new(connections));
        let mut throttle = Throttle::default();
        while let Ok(place) = places.clone().acquire_owned().await {
            let (stream, peer) = match socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    if throttle.allows() {
                        tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                    }
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                }
            };
            // Without the first, responses are merely slower. The second ends a connection whose
            // reader takes nothing, which would otherwise keep its place for ever.
            let _ = stream.set_nodelay(true);
            let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_TIMEOUT));
            let (shared, connection) = (shared.clone(), Connection::new(stream));
            let watched = connection.clone();
            let service = service_fn(move |request: hyper::Request<hyper::body::Incoming>| {
                let (guard, handler) = &*shared;
                let (mut request, _) = request.into_parts();
                request.extensions.insert(peer);
                let answer = guard
                    .refusal(&request)
                    .map_or_else(|| Ok(handler(request)), Err);
                let watched = watched.clone();
                async move {
                    let mut response = match answer {
                        Ok(answer) => tokio::select! {
                            biased;
                            response = answer => response,
                            error = watched.hang_up() => return Err(error),
                        },
                        Err(refusal) => refusal,
                    };
                    set_header(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
                    Ok(response)
                }
            });
            tokio::spawn(async move {
                let mut http = http1::Builder::new();
                http.timer(TokioTimer::new())
                    .header_read_timeout(HEAD_TIMEOUT);
                http.max_buf_size(BUFFER_LEN).max_header_size(BUFFER_LEN);
                http.half_close(true).title_case_headers(true);
                if let Err(error) = http
                    .serve_connection(TokioIo::new(connection), service)
                    .await
                {
                    tracing::debug!("a connection ended: {error}");
                }
                drop(place);
            });
        }
    }
}
