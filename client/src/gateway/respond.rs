//! The response for a file: its status, its headers and its body.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use bdisk_daemon::http::{Response, STALL_TIMEOUT, response, set_header, text_response};
use bytes::Bytes;
use http_body_util::{BodyExt, Channel};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};
use tokio::sync::oneshot;

use super::brotli::Inflater;
use super::conditions::accepts;
use super::file::SiteFile;
use super::inflated::Fault;

/// How many bodies are being sent in chunks.
static STREAMS: AtomicUsize = AtomicUsize::new(0);

/// A reader that takes nothing ties up about three chunks, so they shrink in a crowd.
fn chunk_len() -> u64 {
    if STREAMS.load(Ordering::Relaxed) < 48 {
        128 << 10
    } else {
        8 << 10
    }
}

/// With an `error` status, the file is that error's page, and is sent whatever the conditions.
pub(super) async fn with_file(
    request: &Parts,
    mut file: SiteFile,
    error: Option<StatusCode>,
) -> Result<Response, Fault> {
    let inflates = file.encoding == Some("br") && !accepts(&request.headers, "br");
    let mut headers = vec![(header::CACHE_CONTROL, "no-cache".into())];
    headers.extend((file.encoding == Some("br")).then(|| (header::VARY, "Accept-Encoding".into())));
    if inflates {
        file.validators.tag.insert_str(1, "plain-");
    }
    let (validators, size, mut verdict, mut range) = (&file.validators, file.size, None, None);
    if error.is_none() {
        headers.push((header::ETAG, validators.tag.clone()));
        headers.push((
            header::ACCEPT_RANGES,
            if inflates { "none" } else { "bytes" }.into(),
        ));
        headers.extend(
            validators
                .modified
                .map(|date| (header::LAST_MODIFIED, httpdate::fmt_http_date(date))),
        );
        verdict = validators.verdict(&request.headers);
        range = validators
            .range(&request.headers)
            .filter(|_| !inflates)
            .map(|range| range.within(size));
    }
    let (status, bytes) = match (verdict, range) {
        (Some(status), _) => (status, None),
        (None, Some(None)) => {
            headers.push((header::CONTENT_RANGE, format!("bytes */{size}")));
            (StatusCode::RANGE_NOT_SATISFIABLE, None)
        }
        (None, Some(Some(bytes))) => {
            headers.push((
                header::CONTENT_RANGE,
                format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1),
            ));
            (StatusCode::PARTIAL_CONTENT, Some(bytes))
        }
        (None, None) => (error.unwrap_or(StatusCode::OK), Some(0..size)),
    };
    if let Some(bytes) = &bytes {
        headers.push((header::CONTENT_TYPE, file.media_type.clone()));
        if !inflates {
            headers.extend(
                file.encoding
                    .map(|encoding| (header::CONTENT_ENCODING, encoding.into())),
            );
            headers.push((
                header::CONTENT_LENGTH,
                (bytes.end - bytes.start).to_string(),
            ));
        }
    }
    let mut response =
        match bytes.filter(|bytes| request.method == Method::GET && !bytes.is_empty()) {
            Some(bytes) => {
                let inflater = if inflates {
                    Some(Inflater::new().await)
                } else {
                    None
                };
                Body {
                    file,
                    bytes,
                    inflater,
                }
                .into_response()
                .await?
            }
            None => {
                file.fetch.count(false);
                match status {
                    StatusCode::RANGE_NOT_SATISFIABLE => {
                        text_response(status, format!("The file has {size} bytes."))
                    }
                    _ => response(""),
                }
            }
        };
    *response.status_mut() = status;
    headers
        .into_iter()
        .for_each(|(name, value)| set_header(&mut response, name, &value));
    Ok(response)
}

/// What is left to send.
struct Body {
    file: SiteFile,
    bytes: Range<u64>,
    inflater: Option<Box<Inflater>>,
}

impl Body {
    fn is_done(&self) -> bool {
        self.inflater
            .as_ref()
            .map_or(self.bytes.is_empty(), |inflater| inflater.is_done)
    }

    /// Waits for the next piece to come over the air, if it has not.
    async fn next_chunk(&mut self) -> Result<Bytes, Fault> {
        let Some(inflater) = &mut self.inflater else {
            return self.file.read(&mut self.bytes, chunk_len()).await;
        };
        if inflater.needs_input && self.bytes.is_empty() {
            return Err(Fault::Encoding(io::ErrorKind::UnexpectedEof.into()));
        } else if inflater.needs_input {
            inflater.input = self.file.read(&mut self.bytes, chunk_len()).await?;
        }
        inflater.next_chunk().map_err(Fault::Encoding)
    }

    /// A fault after the first chunk breaks the connection, so that no reader takes a part for the whole.
    async fn into_response(mut self) -> Result<Response, Fault> {
        let chunk = self.next_chunk().await?;
        if self.is_done() {
            return Ok(response(chunk));
        }
        let (mut sender, body) = Channel::<Bytes, io::Error>::new(1);
        // It is dropped with the response, which ends a wait for a piece that nobody will read.
        let (reader, mut has_left) = oneshot::channel::<()>();
        STREAMS.fetch_add(1, Ordering::Relaxed);
        tokio::spawn(async move {
            let mut chunk = chunk;
            let fault = loop {
                match tokio::time::timeout(STALL_TIMEOUT, sender.send_data(chunk)).await {
                    Ok(Ok(())) if self.is_done() => break None,
                    Ok(Ok(())) => {}
                    _ => break Some(io::ErrorKind::TimedOut.into()),
                }
                chunk = tokio::select! {
                    next = self.next_chunk() => match next {
                        Ok(next) => next,
                        Err(fault) => break Some(io::Error::other(fault)),
                    },
                    _ = &mut has_left => break None,
                };
            };
            STREAMS.fetch_sub(1, Ordering::Relaxed);
            if let Some(fault) = fault {
                sender.abort(fault);
            }
        });
        let body = body.map_err(move |error| {
            let _ = &reader;
            error
        });
        Ok(Response::new(body.boxed()))
    }
}
