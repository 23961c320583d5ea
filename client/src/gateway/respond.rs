//! The response for a file: its status, its headers and its body.

use std::io;
use std::ops::Range;
use std::time::Duration;

use bdisk_daemon::http::{Response, response, set_header, text_response};
use bytes::Bytes;
use http_body_util::{BodyExt, Channel};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode, header};

use super::file::{Fault, SiteFile};

/// A reader that takes nothing for this long no longer keeps its pages on disk.
const STALL_TIMEOUT: Duration = Duration::from_secs(300);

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
async fn body(file: SiteFile, mut bytes: Range<u64>) -> Result<Response, Fault> {
    if !file.holds(&bytes) {
        return Err(Fault::Lost);
    }
    let mut chunk = file.read(&mut bytes).await?;
    if bytes.is_empty() {
        return Ok(response(chunk));
    }
    let (mut sender, body) = Channel::<Bytes, io::Error>::new(1);
    tokio::spawn(async move {
        while let Ok(Ok(())) = tokio::time::timeout(STALL_TIMEOUT, sender.send_data(chunk)).await {
            if bytes.is_empty() {
                return;
            }
            match file.read(&mut bytes).await {
                Ok(next) => chunk = next,
                Err(fault) => return sender.abort(io::Error::other(fault)),
            }
        }
        sender.abort(io::ErrorKind::TimedOut.into());
    });
    Ok(Response::new(body.boxed()))
}
