//! The response for a file: its status, its headers and its body.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use bdisk_daemon::http::{Response, STALL_TIMEOUT, response, set_header, text_response};
use bytes::Bytes;
use http_body_util::{BodyExt, Channel};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};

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

pub(super) async fn with_file(request: &Parts, file: SiteFile) -> Result<Response, Fault> {
    let (validators, size) = (&file.validators, file.size);
    let mut headers = vec![
        (header::ETAG, validators.tag.clone()),
        (header::CACHE_CONTROL, "no-cache".into()),
        (header::ACCEPT_RANGES, "bytes".into()),
    ];
    headers.extend(
        validators
            .modified
            .map(|date| (header::LAST_MODIFIED, httpdate::fmt_http_date(date))),
    );
    let range = validators
        .range(&request.headers)
        .map(|range| range.within(size));
    let (status, mut response) = match (validators.verdict(&request.headers), range) {
        (Some(status), _) => (status, response("")),
        (None, Some(None)) => {
            headers.push((header::CONTENT_RANGE, format!("bytes */{size}")));
            let status = StatusCode::RANGE_NOT_SATISFIABLE;
            (
                status,
                text_response(status, format!("The file has {size} bytes.")),
            )
        }
        (None, range) => {
            let part = range.flatten();
            let bytes = part.clone().unwrap_or(0..size);
            headers.push((header::CONTENT_TYPE, file.media_type.clone()));
            headers.extend(
                file.is_gzipped
                    .then(|| (header::CONTENT_ENCODING, "gzip".into())),
            );
            headers.push((
                header::CONTENT_LENGTH,
                (bytes.end - bytes.start).to_string(),
            ));
            headers.extend(part.as_ref().map(|part| {
                (
                    header::CONTENT_RANGE,
                    format!("bytes {}-{}/{size}", part.start, part.end - 1),
                )
            }));
            let status = if part.is_some() {
                StatusCode::PARTIAL_CONTENT
            } else {
                StatusCode::OK
            };
            let is_empty = request.method == Method::HEAD || bytes.is_empty();
            (
                status,
                if is_empty {
                    response("")
                } else {
                    body(file, bytes).await?
                },
            )
        }
    };
    *response.status_mut() = status;
    headers
        .into_iter()
        .for_each(|(name, value)| set_header(&mut response, name, &value));
    Ok(response)
}

/// A fault after the first chunk breaks the connection, so that no reader takes a part for the whole.
async fn body(mut file: SiteFile, mut bytes: Range<u64>) -> Result<Response, Fault> {
    let chunk = file.read(&mut bytes, chunk_len()).await?;
    if bytes.is_empty() {
        return Ok(response(chunk));
    }
    let (mut sender, body) = Channel::<Bytes, io::Error>::new(1);
    STREAMS.fetch_add(1, Ordering::Relaxed);
    tokio::spawn(async move {
        let mut chunk = Ok::<_, Fault>(chunk);
        let fault = loop {
            match chunk {
                Ok(chunk) => {
                    match tokio::time::timeout(STALL_TIMEOUT, sender.send_data(chunk)).await {
                        Ok(Ok(())) if bytes.is_empty() => break None,
                        Ok(Ok(())) => {}
                        _ => break Some(io::ErrorKind::TimedOut.into()),
                    }
                }
                Err(fault) => break Some(io::Error::other(fault)),
            }
            chunk = file.read(&mut bytes, chunk_len()).await;
        };
        STREAMS.fetch_sub(1, Ordering::Relaxed);
        if let Some(fault) = fault {
            sender.abort(fault);
        }
    });
    Ok(Response::new(body.boxed()))
}
